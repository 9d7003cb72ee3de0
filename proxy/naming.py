"""The names under which accounts' roles, schemas and databases exist upstream. Stored data depends on them."""

import hashlib
from dataclasses import dataclass

from policy.model import Actor, Database, Placement

STORE_SCHEMA = "rolegate"
CATALOG_SCHEMA = "rolegate_catalog"
INFORMATION_SCHEMA = "rolegate_information"
NATIVE_SCHEMA = "rolegate_native"
EXTENSION_SCHEMA = "rolegate_extensions"

# Session state lives in upstream settings, so that PostgreSQL itself undoes it on rollback.
ROLE_SETTING = "rolegate.role"
"""The primary role's id, then any flags, separated by spaces."""
DATABASE_SETTING = "rolegate.database"
"""The current database's id."""


def upstream_schema(database: Database, name: str) -> str:
    """A schema's upstream name. It is computed, so a schema can be named before it exists."""
    if database.placement is not Placement.SHARED:
        return name
    return f"rg_{database.id}_{hashlib.sha256(name.encode()).hexdigest()[:16]}"


@dataclass(frozen=True, slots=True)
class Naming:
    """Roles and databases are cluster-wide, so their names carry a prefix that is unique to the installation."""

    prefix: str
    home: str
    """The upstream database that holds the policy store and the shared schemas."""

    def upstream_database(self, database: Database) -> str:
        if database.placement is Placement.SHARED:
            return self.home
        return database.adopted_from or f"{self.prefix}_db{database.id}"

    def user(self, user: int) -> str:
        """The login. It holds all of the user's roles."""
        return f"{self.prefix}_u{user}"

    def user_of(self, login: str) -> int | None:
        """The user whose login an upstream role is, if it is one."""
        digits = login.removeprefix(f"{self.prefix}_u")
        return int(digits) if digits != login and digits.isdecimal() else None

    def role(self, role: int) -> str:
        return f"{self.prefix}_r{role}"

    def owner(self, role: int, database: int) -> str:
        """Owns what the role owns in the database."""
        return f"{self.prefix}_o{role}_{database}"

    def schema_owner(self, database: int) -> str:
        return f"{self.prefix}_d{database}"

    def catalog_reader(self, database: int) -> str:
        """May read PostgreSQL's own catalog in a database of the account's own."""
        return f"{self.prefix}_c{database}"

    def borrower(self, user: int) -> str:
        """What a session becomes for one statement that alters or indexes another role's table."""
        return f"{self.prefix}_b{user}"

    def steward(self, account: int) -> str:
        """Carries out Rolegate's own statements on the account's objects."""
        return f"{self.prefix}_k{account}"

    def service(self, name: str) -> str:
        """One of the roles that serve every account. See `proxy.trust.roles`."""
        return f"{self.prefix}_{name}"

    def session_role(self, actor: Actor) -> str:
        """The value of the upstream `role` setting while `actor` is at work."""
        if actor.secondary or actor.account.users[actor.user].observed:
            return "none"
        return self.role(actor.primary)
