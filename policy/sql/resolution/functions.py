"""What calling a function needs, and what its body may go on to do."""

from policy.needs import Need
from policy.objects import CatalogObject, Lookup, Space
from policy.privileges import Privilege
from policy.sql.asks import Call, Code, Fields
from policy.sql.builtins import QUERY_FUNCTIONS, SYSTEM_COLUMNS
from policy.sql.resolution.bodies import read_body
from policy.sql.resolution.ledger import Ledger
from policy.sql.statement import UNSEEN_CODE, Effect, Statement


def add_call(ledger: Ledger, call: Call) -> None:
    found = ledger.find(call.function)
    if not found and ledger.in_code and call.function not in ledger.catalog.missing:
        ledger.unseen(f"{ledger.code}, which calls {call.function.name} on a search path of its own")
    _add_one_of(ledger, [function for function in found if _fits(function, call.arguments)], call.deferred)


def add_fields(ledger: Ledger, fields: Fields) -> None:
    columns = fields.names if fields.tables else frozenset()
    for lookup in fields.tables:
        for relation in ledger.find(lookup):
            columns &= relation.columns
    if len(columns) == len(fields.names):
        return
    for name in sorted(fields.names - columns - (SYSTEM_COLUMNS if fields.tables else frozenset())):
        found = [each for each in ledger.catalog.find_any(Lookup(Space.FUNCTION, name)) if _fits(each, 1)]
        if fields.row:
            found = [each for each in found if each.database is None or each.traits.takes_row]
        _add_one_of(ledger, found, fields.deferred, certain=len(fields.tables) == 1)


def _add_one_of(ledger: Ledger, candidates: list[CatalogObject], deferred: bool, *, certain: bool = True) -> None:
    own = [function for function in candidates if function.database is not None]
    if not own:
        return
    if deferred:
        ledger.opaque = ledger.opaque or (None if ledger.in_code else f"function {own[0].name}")
        return
    for function in own:
        add_function(ledger, function, named=True, checked=False)
    # Choosing among overloads takes the arguments' types. Any of them will do here, and PostgreSQL checks the one.
    if certain and len(own) == len(candidates) and not any(function.temporary for function in own):
        ledger.needs[Need(Privilege.EXECUTE, own[0], of_role=ledger.role, overloads=tuple(own[1:]))] = None


def _fits(function: CatalogObject, arguments: int | None) -> bool:
    fewest, most = function.traits.fewest_arguments, function.traits.most_arguments
    return arguments is None or (fewest <= arguments and (most is None or arguments <= most))


def add_function(ledger: Ledger, function: CatalogObject, *, named: bool, checked: bool = True) -> None:
    """`named` is for a call in the statement or in a view, as against one that a table's definition makes."""
    what = f"function {function.name}"
    if function.database is None:
        if function.name in QUERY_FUNCTIONS:
            ledger.unseen(f"a call of {function.name}")
        elif function.name == "set_config":
            ledger.effects |= Effect.SETTINGS
        return
    if checked:
        ledger.need(Privilege.EXECUTE, function)
    if named and not ledger.in_code:
        ledger.opaque = ledger.opaque or what
        ledger.calls = True
    role = ledger.role if function.traits.invoker else function.owner
    if function.kind != "a" and ledger.first_time((function.oid, role)):
        ledger.behind.append((Code(function.traits.language, function.traits.source), role, what))


def add_body(ledger: Ledger, language: str, source: str, what: str, role: int | None) -> None:
    if not ledger.in_code:
        ledger.behind.append((Code(language, source), role, what))
        return
    body = read_body(language, source)
    if body.unseen:
        ledger.unseen(f"{body.unseen} in {what}")
    ledger.behind += [(statement, role, what) for statement in body.statements]


def add_effects(ledger: Ledger, statement: Statement) -> None:
    """Take on the effects of one statement in a body."""
    ledger.effects |= statement.effects & UNSEEN_CODE
    ledger.grows |= statement.grows
    if statement.opaque and statement.command not in ("CALL", "DO"):
        ledger.unseen(f"{statement.opaque} in {ledger.code}")
