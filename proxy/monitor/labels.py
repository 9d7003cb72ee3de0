"""The values that labels can take. Each set is fixed or capped, so that no client can make series at will."""

from collections.abc import Iterable
from enum import StrEnum, auto

from policy.model import Account
from policy.needs import Need
from policy.privileges import PRIVILEGES, ObjectType, Privilege
from policy.wording import granted_on
from proxy.monitor.cells import Cells

OTHER = "#other"
"""Stands for the accounts or roles past the caps. No real name has a `#`."""
ROLES_PER_ACCOUNT = 100

DECISIONS = ("allow", "deny", "would_deny")
COMMANDS = (
    *("SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "COPY", "TRUNCATE"),
    *("CREATE", "ALTER", "DROP", "GRANT", "REVOKE", "SET", "SHOW", "DO", "CALL", "OTHER"),
)
LOGIN_RESULTS = ("ok", "failed", "refused", "limited", "unavailable")
ORIGINS = ("statement", "procedural")
LATENCY_BOUNDS = (1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 5e-3, 0.025, 0.1, 1.0)

NO_PRIVILEGE = ("NONE", "STATEMENT")
"""A statement that no grant would allow."""
LACKS = (
    *((privilege.value, kind.value) for kind, privileges in PRIVILEGES.items() for privilege in privileges),
    *((Privilege.OWNERSHIP.value, kind.value) for kind in ObjectType if kind is not ObjectType.ACCOUNT),
    (Privilege.ALL.value, ObjectType.DATABASE.value),
    NO_PRIVILEGE,
)

# The values of the cells ("account", name) and ("role", account, name).
GONE, PRESENT, OBSERVING = 0, 1, 2


class Limit(StrEnum):
    """What keeps one account's excess from the others. docs/limits.md gives each."""

    STATEMENT_SIZE = auto()
    PARSER_MEMORY = auto()
    PREPARED_STATEMENTS = auto()
    ACCOUNT_MEMORY = auto()
    REPLY_SIZE = auto()
    CONNECTIONS = auto()
    LOCK_TABLE = auto()


def command_label(command: str) -> str:
    verb = command.partition(" ")[0]
    return verb if verb in COMMANDS else "OTHER"


def lack_labels(need: Need) -> tuple[str, str]:
    """The privilege and the object type, as GRANT would name them."""
    return need.privilege.value, granted_on(need.privilege, need.object).value


class Roster:
    """The accounts and roles that have labels of their own. It is kept in cells, so that scrapes can show zeros."""

    def __init__(self, cells: Cells, limit: int) -> None:
        self._cells = cells
        self._limit = limit
        self._names: dict[int, str] = {}
        self._roles: dict[str, set[str]] = {}
        self._unlabelled: set[str] = set()

    def account(self, name: str) -> str:
        if name in self._roles:
            return name
        if name in self._unlabelled:
            return OTHER
        # The last sessions of a dropped account must not bring its label back.
        return name if ("account", name) in self._cells else self._admit(name)

    def role(self, account: str, name: str) -> str:
        return name if name in self._roles.get(account, ()) else OTHER

    def load(self, accounts: Iterable[Account]) -> None:
        """Start from the whole policy. The cells may be those of an earlier worker."""
        for account in sorted(accounts, key=lambda account: account.id):
            self.update(account.id, account)
        for key in self._cells.values():
            if key[0] in ("account", "role") and key[1] != OTHER:
                roles = self._roles.get(key[1])
                if roles is None or (key[0] == "role" and key[2] not in roles):
                    self._cells[key].count = GONE

    def update(self, account_id: int, account: Account | None) -> None:
        if account is None:
            self._dismiss(self._names.pop(account_id, ""))
            return
        name = self._names[account_id] = account.name
        if name in self._roles or (name not in self._unlabelled and self._admit(name) != OTHER):
            roles = [role.name for _, role in sorted(account.roles.items())]
            observing = any(user.observed for user in account.users.values())
            listed = roles[:ROLES_PER_ACCOUNT] + [OTHER] * (len(roles) > ROLES_PER_ACCOUNT)
            self._set_roles(name, listed, OBSERVING if observing else PRESENT)

    def _admit(self, name: str) -> str:
        if len(self._roles) >= self._limit or self._cells.crowded:
            self._unlabelled.add(name)
            name = OTHER
            self._cells["role", OTHER, OTHER].count = OBSERVING
        else:
            self._roles[name] = set()
        self._cells["account", name].count = PRESENT
        return name

    def _dismiss(self, name: str) -> None:
        # A new account of the same name may have been heard of first.
        if name in self._names.values():
            return
        self._unlabelled.discard(name)
        if name in self._roles:
            self._set_roles(name, [], GONE)
            del self._roles[name]
            self._cells["account", name].count = GONE

    def _set_roles(self, account: str, names: list[str], state: int) -> None:
        for gone in self._roles[account].difference(names):
            self._cells["role", account, gone].count = GONE
        kept = [name for name in names if ("role", account, name) in self._cells or not self._cells.crowded]
        for name in kept:
            self._cells["role", account, name].count = state
        self._roles[account] = set(kept)
