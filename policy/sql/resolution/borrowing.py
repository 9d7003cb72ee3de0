"""A statement that could reach tenant code borrows no owner's rights: it takes control of what it changes."""

from policy.needs import Need
from policy.objects import CatalogObject, Lookup, Space
from policy.privileges import BORROWING, ObjectType, Privilege
from policy.sql.resolution.ledger import Ledger
from policy.sql.statement import Borrowing, Depth

_DEPTHS = {depth: (depth.name.lower(),) for depth in Depth}


def add_control(ledger: Ledger, form: Borrowing | None) -> None:
    """Call it when all the other needs are known."""
    borrowing = [need for need in ledger.needs if need.privilege in BORROWING and not need.cascade]
    if borrowing and (obstacle := _obstacle(ledger, form, {need.object.oid for need in borrowing})):
        for need in borrowing:
            ledger.needs[Need(Privilege.ALL, need.object, of_role=need.of_role, obstacle=obstacle)] = None


def _obstacle(ledger: Ledger, form: Borrowing | None, targets: set[int]) -> str | None:
    if ledger.in_code:
        return "it is in procedural code"
    if form is None:
        return "it is not of a form that is known to run no code"
    relations = [each for _, lookup in form.places for each in ledger.find(lookup) if lookup.space is Space.RELATION]
    only_indexes = bool(relations) and all(each.kind in ("i", "I") for each in relations)
    # Everything is asked before anything is looked at, so that one round trip answers it all.
    found = [
        ledger.catalog.find_any(lookup._replace(arguments=(*(lookup.arguments or ()), str(target))))
        for lookup in form.code
        if not (only_indexes and lookup.arguments == ("children",))
        for target in sorted(targets)
    ]
    for relation in relations:
        if relation.database is not None or relation.schema_key is not None:
            table = relation.parent if relation.parent and relation.kind in ("i", "I") else relation
            found.insert(0, ledger.catalog.find_any(Lookup(Space.CODE, str(table.oid), arguments=_DEPTHS[form.depth])))
    opaque = f"it could run {ledger.opaque}" if ledger.opaque and form.places else None
    return next((_reason(answer[0]) for answer in found if answer), opaque)


def _reason(found: CatalogObject) -> str:
    if found.type is ObjectType.TABLE and not found.name:
        return "it would reach the tables that inherit from it, which have columns of their own"
    if found.type is ObjectType.TABLE:
        return f"a check, a computed index or a sequence rests on column {found.name}"
    if found.type is ObjectType.TYPE:
        return f"a role that doesn't control the table could add code to {found.name}"
    return f"it could run function {found.name}" if found.name else "it could run a function"
