"""The map from one session's schema names to upstream ones."""

from dataclasses import dataclass

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.model import Account, Database, Placement, User
from proxy.catalog.builtins import Builtins
from proxy.naming import (
    CATALOG_SCHEMA,
    EXTENSION_SCHEMA,
    INFORMATION_SCHEMA,
    NATIVE_SCHEMA,
    STORE_SCHEMA,
    Naming,
    upstream_schema,
)

OWN_SCHEMAS = frozenset(
    {
        STORE_SCHEMA,
        CATALOG_SCHEMA,
        INFORMATION_SCHEMA,
        NATIVE_SCHEMA,
        EXTENSION_SCHEMA,
        "rolegate_wall",
        "rolegate_anchor",
    }
)


def is_system_schema(name: str) -> bool:
    """Whether the schema is PostgreSQL's own, and so has one name everywhere."""
    return name in ("pg_catalog", "information_schema", "pg_toast") or name.startswith(("pg_temp", "pg_toast_temp"))


@dataclass(frozen=True, slots=True)
class NameMap:
    naming: Naming
    account: Account
    database: Database
    user: User
    builtins: Builtins
    crowded: bool = False
    """The database was adopted from an upstream database that others were adopted from too."""
    native: bool = False
    """The active roles may read PostgreSQL's own catalog in this database."""

    @property
    def shared(self) -> bool:
        return self.database.placement is Placement.SHARED

    def schema(self, name: str, database: Database | None = None) -> str:
        """The upstream name of a schema of `database`, by default the current one."""
        if is_system_schema(name):
            return name
        upstream = upstream_schema(database or self.database, name)
        if upstream in OWN_SCHEMAS:
            raise SqlError(INSUFFICIENT_PRIVILEGE, f"permission denied for schema {name}")
        return upstream

    def reaches(self, database: Database) -> bool:
        """Whether one upstream connection serves both the current database and `database`."""
        return self.naming.upstream_database(database) == self.naming.upstream_database(self.database)
