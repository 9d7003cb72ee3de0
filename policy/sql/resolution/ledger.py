"""The needs found so far."""

from collections.abc import Hashable

from policy.errors import INSUFFICIENT_PRIVILEGE, UNDEFINED_OBJECT, SqlError
from policy.needs import Need
from policy.objects import Catalog, CatalogObject, Lookup, Sealed, Space
from policy.privileges import Privilege
from policy.sql.asks import Code
from policy.sql.statement import UNSEEN_CODE, Effect, Statement

_MISSING = {
    Space.RELATION: ("42P01", "relation"),
    Space.FUNCTION: ("42883", "function"),
    Space.SIGNATURE: ("42883", "function"),
    Space.OPERATOR: ("42883", "operator"),
    Space.TYPE: (UNDEFINED_OBJECT, "type"),
    Space.SCHEMA: ("3F000", "schema"),
}


class Ledger:
    effects = Effect.NONE
    calls = False
    """The statement itself calls a tenant's function."""
    in_code = False
    """This ledger is for the code behind the statement."""
    code = ""
    """Names the code at hand."""
    role: int | None = None
    """Whose rights the code at hand runs with, if not the session's."""

    def __init__(self, catalog: Catalog, database: CatalogObject, opaque: str | None, grows: bool) -> None:
        self.catalog = catalog
        self.database = database
        self.opaque = opaque
        self.grows = grows
        self.needs: dict[Need, None] = {}
        self.behind: list[tuple[Statement | Code | CatalogObject, int | None, str]] = []
        """Code still to go through, each with its `role` and `code`."""
        self._seen: set[Hashable] = set()

    def find(self, lookup: Lookup) -> tuple[CatalogObject, ...]:
        """What doesn't exist needs nothing: PostgreSQL will report it."""
        found = self.catalog.find(lookup)
        if type(found) is Sealed:
            if not lookup.name or lookup.schema == "":
                raise SqlError("3F000", "no schema has been selected to create in")
            raise does_not_exist(lookup)
        return found

    def need(self, privilege: Privilege, target: CatalogObject, *others: Privilege, of_role: int | None = None) -> None:
        if target.database is None:
            raise read_only(target)
        # A temporary object that the login itself owns has no role to ask about.
        if not target.temporary or target.owner is not None:
            self.needs[Need(privilege, target, others, of_role=of_role or self.role)] = None

    def first_time(self, key: Hashable) -> bool:
        if key in self._seen:
            return False
        self._seen.add(key)
        return True

    def unseen(self, what: str) -> None:
        self.opaque = self.opaque or what
        self.effects |= UNSEEN_CODE


def does_not_exist(lookup: Lookup) -> SqlError:
    sqlstate, noun = _MISSING[lookup.space]
    name = f"{lookup.schema}.{lookup.name}" if lookup.schema else lookup.name
    return SqlError(sqlstate, f'{noun} "{name}" does not exist')


def read_only(target: CatalogObject) -> SqlError:
    return SqlError(
        INSUFFICIENT_PRIVILEGE,
        f'permission denied: {target.type.lower()} "{target.name}" is built in or shared, and no role may change it',
    )
