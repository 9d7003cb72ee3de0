"""The statements that the proxy carries out itself, as the grammar returns them."""

import re
from dataclasses import dataclass, field
from enum import Enum
from typing import ClassVar

from policy.accounts import IDS_PER_ACCOUNT
from policy.errors import SqlError
from policy.model import AccountStatus, Placement, fold
from policy.privileges import ObjectType, Privilege

_VERIFIER = re.compile(r"SCRAM-SHA-256\$[1-9]\d{0,8}:[A-Za-z0-9+/]+={0,2}\$[A-Za-z0-9+/]{43}=:[A-Za-z0-9+/]{43}=")


@dataclass(frozen=True, slots=True)
class Password:
    """A plain password, a ready SCRAM verifier, or empty for none. It is never shown."""

    text: str = field(repr=False)

    @property
    def plain(self) -> bool:
        return bool(self.text) and not _VERIFIER.fullmatch(self.text)


class Own(Enum):
    """CURRENT_USER, SESSION_USER or CURRENT_ROLE in place of a name."""

    USER = "CURRENT_USER"
    ROLE = "CURRENT_ROLE"


Name = str | Own


@dataclass(frozen=True, slots=True)
class Target:
    """An object or a level, as written. A part that is None is `*`."""

    type: ObjectType
    parts: tuple[str | None, ...]
    arguments: tuple[str, ...] | None = None
    schema_wide: bool = False
    """ALL ... IN SCHEMA: `parts` names a schema."""


@dataclass(frozen=True, kw_only=True)
class AdminStatement:
    TAG: ClassVar[str]
    redacted: str = field(default="", compare=False)
    """The text without passwords, comments or other literals."""

    @property
    def tag(self) -> str:
        return self.TAG


class SessionStatement(AdminStatement):
    """Changes the session, not the policy."""

    TAG = "SET"


@dataclass(frozen=True)
class SetRole(SessionStatement):
    name: str | None
    """None returns to the state at login."""
    local: bool = False
    reset: bool = field(default=False, compare=False)

    @property
    def tag(self) -> str:
        return "RESET" if self.reset else "SET"


@dataclass(frozen=True)
class SetSecondaryRole(SessionStatement):
    all: bool


@dataclass(frozen=True)
class Use(SessionStatement):
    TAG = "USE"
    database: str


class Change(AdminStatement):
    """Changes the policy. The properties say what `apply` must be given."""

    @property
    def accounts_named(self) -> tuple[str, ...]:
        return ()

    @property
    def ids_needed(self) -> int:
        return 0

    @property
    def passwords(self) -> tuple[str, ...]:
        return ()


def _plain(*passwords: Password | None) -> tuple[str, ...]:
    return tuple(password.text for password in passwords if password and password.plain)


@dataclass(frozen=True)
class Refused(Change):
    """A PostgreSQL form that has no equivalent. It fails when its turn comes, not when its script is read."""

    command: str
    error: SqlError

    @property
    def tag(self) -> str:
        return self.command


@dataclass(frozen=True)
class CreateAccount(Change):
    TAG = "CREATE ACCOUNT"
    name: str
    admin_name: str
    password: Password
    status: AccountStatus = AccountStatus.OPEN
    comment: str = ""
    if_not_exists: bool = False

    @property
    def accounts_named(self) -> tuple[str, ...]:
        return (fold(self.name),)

    @property
    def ids_needed(self) -> int:
        return IDS_PER_ACCOUNT

    @property
    def passwords(self) -> tuple[str, ...]:
        return _plain(self.password)


@dataclass(frozen=True)
class AlterAccount(Change):
    TAG = "ALTER ACCOUNT"
    name: str
    admin_name: str | None = None
    password: Password | None = None
    status: AccountStatus | None = None
    comment: str | None = None
    if_exists: bool = False

    @property
    def accounts_named(self) -> tuple[str, ...]:
        return (fold(self.name),)

    @property
    def passwords(self) -> tuple[str, ...]:
        return _plain(self.password)


@dataclass(frozen=True)
class CreateUsers(Change):
    TAG = "CREATE USER"
    users: tuple[tuple[str, Password], ...]
    default_role: Name | None = None
    in_roles: tuple[Name, ...] = ()
    locked: bool = False
    comment: str = ""
    if_not_exists: bool = False

    @property
    def ids_needed(self) -> int:
        return len(self.users)

    @property
    def passwords(self) -> tuple[str, ...]:
        return _plain(*(password for _, password in self.users))


@dataclass(frozen=True)
class AlterUser(Change):
    TAG = "ALTER USER"
    name: Name
    password: Password | None = None
    default_role: Name | None = None
    locked: bool | None = None
    observed: bool | None = None
    comment: str | None = None
    if_exists: bool = False

    @property
    def passwords(self) -> tuple[str, ...]:
        return _plain(self.password)


@dataclass(frozen=True)
class CreateRoles(Change):
    TAG = "CREATE ROLE"
    names: tuple[str, ...]
    in_roles: tuple[Name, ...] = ()
    if_not_exists: bool = False

    @property
    def ids_needed(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class CreateDatabase(Change):
    TAG = "CREATE DATABASE"
    name: str
    placement: Placement | None = None
    """None stands for the operator's default."""
    owner: Name | None = None
    if_not_exists: bool = False

    @property
    def ids_needed(self) -> int:
        return 1


@dataclass(frozen=True)
class Rename(Change):
    type: ObjectType
    name: str
    new_name: str
    if_exists: bool = False

    @property
    def tag(self) -> str:
        return f"ALTER {self.type}"


@dataclass(frozen=True)
class Drop(Change):
    type: ObjectType
    names: tuple[str, ...]
    if_exists: bool = False

    @property
    def tag(self) -> str:
        return f"DROP {self.type}"

    @property
    def accounts_named(self) -> tuple[str, ...]:
        return tuple(map(fold, self.names)) if self.type is ObjectType.ACCOUNT else ()


@dataclass(frozen=True)
class GrantPrivileges(Change):
    TAG = "GRANT"
    privileges: tuple[Privilege, ...]
    targets: tuple[Target, ...]
    roles: tuple[Name, ...]
    grant_option: bool = False


@dataclass(frozen=True)
class RevokePrivileges(Change):
    TAG = "REVOKE"
    privileges: tuple[Privilege, ...]
    targets: tuple[Target, ...]
    roles: tuple[Name, ...]
    option_only: bool = False
    cascade: bool = False
    if_exists: bool = False


@dataclass(frozen=True)
class GrantRoles(Change):
    TAG = "GRANT ROLE"
    roles: tuple[Name, ...]
    members: tuple[Name, ...]
    grant_option: bool = False


@dataclass(frozen=True)
class RevokeRoles(Change):
    TAG = "REVOKE ROLE"
    roles: tuple[Name, ...]
    members: tuple[Name, ...]
    option_only: bool = False
    cascade: bool = False
    if_exists: bool = False


@dataclass(frozen=True)
class GrantOwnership(Change):
    target: Target
    role: Name
    revoke_grants: bool = False
    if_exists: bool = False
    command: str = field(default="GRANT", compare=False)

    @property
    def tag(self) -> str:
        return self.command


class Show(AdminStatement):
    """Reports on the policy."""

    TAG = "SHOW"


@dataclass(frozen=True)
class ShowAccounts(Show):
    like: str | None = None


@dataclass(frozen=True)
class ShowUsers(Show):
    like: str | None = None


@dataclass(frozen=True)
class ShowRoles(Show):
    like: str | None = None


@dataclass(frozen=True)
class ShowDatabases(Show):
    like: str | None = None


@dataclass(frozen=True)
class ShowTables(Show):
    database: str | None = None
    like: str | None = None


@dataclass(frozen=True)
class ShowGrantsFor(Show):
    """What a user or a role holds."""

    name: Name = Own.USER
    role_only: bool = False


@dataclass(frozen=True)
class ShowGrantsOf(Show):
    """Who holds a role."""

    role: Name


@dataclass(frozen=True)
class ShowGrantsOn(Show):
    target: Target


@dataclass(frozen=True)
class ShowSuggestedGrants(Show):
    user: str


@dataclass(frozen=True)
class ShowRole(Show):
    """PostgreSQL's SHOW role, which upstream would give an upstream name."""


@dataclass(frozen=True)
class ShowSessions(Show):
    pass


@dataclass(frozen=True)
class ShowDenials(Show):
    pass


@dataclass(frozen=True)
class ExplainPrivileges(AdminStatement):
    TAG = "EXPLAIN"
    statement: str = field(repr=False)
    offset: int
    """The characters before `statement`, to add to the position of an error in it."""


class Immediate(AdminStatement):
    """DDL that a tenant's upstream role may not run. It goes through a function, in the client's transaction."""


@dataclass(frozen=True)
class CreateSchema(Immediate):
    TAG = "CREATE SCHEMA"
    name: str
    if_not_exists: bool = False
    owner: str | None = None


@dataclass(frozen=True)
class RenameSchema(Immediate):
    TAG = "ALTER SCHEMA"
    name: str
    new_name: str


@dataclass(frozen=True)
class CreateExtension(Immediate):
    TAG = "CREATE EXTENSION"
    name: str
    if_not_exists: bool = False
    schema: str | None = None
    cascade: bool = False


@dataclass(frozen=True)
class DropExtension(Immediate):
    TAG = "DROP EXTENSION"
    names: tuple[str, ...]
    if_exists: bool = False
    cascade: bool = False


@dataclass(frozen=True)
class CommentOnExtension(Immediate):
    TAG = "COMMENT"
    name: str
    comment: str | None


@dataclass(frozen=True)
class ConfirmOwner(Immediate):
    """OWNER TO for a kind of object that can't change hands. It succeeds if `owner` is the owner already."""

    kind: str
    schema: str | None
    name: str
    owner: Name

    @property
    def tag(self) -> str:
        return f"ALTER {self.kind}"
