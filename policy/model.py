"""An account's policy: its users, roles, databases and grants. Every value is immutable.

Accounts, users, roles and databases draw their ids from one sequence, so an id is never used twice. Schemas and what
is in them are not here: PostgreSQL's catalog records them and their owners (see `policy.objects`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from policy.privileges import ObjectType, Privilege

SYSTEM_ACCOUNT = "sys"
FIRST_DATABASE = "postgres"


def fold(name: str) -> str:
    """The form in which account, user and role names are compared."""
    return name.lower()


class AccountStatus(StrEnum):
    OPEN = "OPEN"
    SUSPENDED = "SUSPENDED"
    RESTRICTED = "RESTRICTED"


class Placement(StrEnum):
    SHARED = "SHARED"
    DEDICATED = "DEDICATED"
    ADOPTED = "ADOPTED"


@dataclass(frozen=True, slots=True)
class User:
    id: int
    name: str
    owner: int
    verifier: str = field(repr=False)
    """A SCRAM verifier, or empty for a user who has no password and so can't log in."""
    default_role: int | None = None
    locked: bool = False
    observed: bool = False
    comment: str = ""
    settings: tuple[tuple[int, str, str], ...] = ()
    """Database id, name and value of each setting that adoption took over from the upstream login."""


@dataclass(frozen=True, slots=True)
class Role:
    id: int
    name: str
    owner: int


@dataclass(frozen=True, slots=True)
class Database:
    id: int
    name: str
    owner: int
    placement: Placement = Placement.SHARED
    adopted_from: str | None = None
    """The name of the upstream database, if the placement is ADOPTED."""
    adopting: bool = False
    """Its objects are being handed over. Meanwhile a stronger owner may still run what the account could redefine."""
    whole: bool = False
    """It was adopted with no list of schemas."""


@dataclass(frozen=True, slots=True)
class Level:
    """What a grant covers. A field left out is a wildcard. `schema` and `object` are `CatalogObject.key` values.

    A grant on one object names no schema, so that it follows the object into another.
    """

    database: int | None = None
    schema: int | None = None
    object: int | None = None


@dataclass(frozen=True, slots=True)
class Grant:
    role: int
    privilege: Privilege
    type: ObjectType
    level: Level
    grantor: int
    grant_option: bool = False


@dataclass(frozen=True, slots=True)
class Membership:
    """`role` is granted to `member`, a user or a role."""

    role: int
    member: int
    grantor: int
    grant_option: bool = False


@dataclass(frozen=True, eq=False)
class Account:
    """One version of an account's policy. Compared by identity, so that it can key a cache."""

    id: int
    name: str
    admin_role: int
    public_role: int
    users: Mapping[int, User]
    roles: Mapping[int, Role]
    databases: Mapping[int, Database]
    grants: tuple[Grant, ...] = ()
    memberships: tuple[Membership, ...] = ()
    """Oldest first. Every user holds PUBLIC without an entry here."""
    status: AccountStatus = AccountStatus.OPEN
    comment: str = ""
    version: int = 0

    def user_named(self, name: str) -> User | None:
        found = self._principals.get(fold(name))
        return found if isinstance(found, User) else None

    def role_named(self, name: str) -> Role | None:
        found = self._principals.get(fold(name))
        return found if isinstance(found, Role) else None

    def database_named(self, name: str) -> Database | None:
        return next((database for database in self.databases.values() if database.name == name), None)

    def roles_of(self, member: int) -> tuple[int, ...]:
        """The roles granted directly to a user or a role, longest held first, without PUBLIC."""
        return self._granted.get(member, ())

    @cached_property
    def _principals(self) -> dict[str, User | Role]:
        everyone: list[User | Role] = [*self.users.values(), *self.roles.values()]
        return {fold(principal.name): principal for principal in everyone}

    @cached_property
    def _granted(self) -> dict[int, tuple[int, ...]]:
        granted: dict[int, dict[int, None]] = {}
        for membership in self.memberships:
            granted.setdefault(membership.member, {})[membership.role] = None
        return {member: tuple(roles) for member, roles in granted.items()}


@dataclass(frozen=True, slots=True)
class Actor:
    """Who runs a statement, and where."""

    account: Account
    user: int
    primary: int
    secondary: bool
    database: int
