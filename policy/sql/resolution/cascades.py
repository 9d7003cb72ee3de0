"""What goes with a CASCADE. PostgreSQL's side of the same rule is in proxy/wall/sql/drops.sql."""

from collections.abc import Iterator

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.needs import Need
from policy.objects import Catalog, CatalogObject, Lookup, Sealed, Space, Via
from policy.privileges import ObjectType, Privilege
from policy.sql.asks import Cascade
from policy.sql.resolution.ledger import Ledger


def add_cascade(ledger: Ledger, cascade: Cascade) -> None:
    named = tuple(found for lookup in cascade.targets for found in ledger.find(lookup) if found.database is not None)
    for target in named:
        for need in dependents(ledger.catalog, target, named, cascade.part):
            ledger.needs[need if ledger.role is None else Need(need.privilege, need.object, of_role=ledger.role)] = None


def dependents(
    catalog: Catalog, target: CatalogObject, named: tuple[CatalogObject, ...], part: tuple[str, ...] = ()
) -> Iterator[Need]:
    """`named` is all that the statement drops by name."""
    root = target.database if target.type is ObjectType.DATABASE else target.oid
    kind = ObjectType.TABLE if part else target.type  # A composite type's attributes are a relation's.
    found = catalog.find_any(Lookup(Space.DEPENDENTS, str(root), None, target.database, (kind.value, *part)))
    if type(found) is Sealed:
        raise SqlError(
            INSUFFICIENT_PRIVILEGE,
            f'permission denied: dropping "{target.name}" would drop objects that are not the account\'s',
        )
    for dependent in found:
        link = dependent.link
        if link is not None and (link.via is Via.DEPENDENT or dependent.database != target.database):
            yield Need(Privilege(link.privileges[0]), dependent, cascade=named)
