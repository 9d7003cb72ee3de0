"""A statement while it is being analysed, and the ways in which analysis refuses one."""

from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, SqlError
from policy.objects import Lookup, Space
from policy.privileges import Privilege
from policy.sql.asks import Act, Action, Ask, Create
from policy.sql.statement import Borrowing, Effect, Statement
from policy.sql.tree import TOO_COMPLEX, Node

_MAX_SEARCH_STEPS = 2_000_000


class Draft:
    command = ""
    effects = prepared_effects = Effect.NONE
    opaque: str | None = None
    prepared_name: str | None = None
    savepoint_name: str | None = None
    grows = reads_literals = custom_settings = False
    deferred = False
    """The expressions at hand are only stored, and checked against whoever makes them run."""
    _steps = 0

    def __init__(self) -> None:
        self.asks: dict[Ask, None] = {}

    def ask(self, ask: Ask) -> None:
        self.asks[ask] = None

    def act(self, action: Action, target: Lookup | None) -> None:
        self.asks[Act(action, target)] = None

    def spend(self, steps: int) -> None:
        """Bound the search for names through nested scopes, which could otherwise take quadratic time."""
        self._steps += steps
        if self._steps > _MAX_SEARCH_STEPS:
            raise SqlError(TOO_COMPLEX, "statement has too many names in nested scopes")

    def finish(self, borrowing: Borrowing | None) -> Statement:
        return Statement(
            self.command,
            self.effects,
            tuple(self.asks),
            self.opaque,
            self.grows,
            self.reads_literals,
            self.prepared_name,
            self.savepoint_name,
            self.prepared_effects,
            borrowing,
            self.custom_settings,
        )


def relation(range_var: Node) -> Lookup:
    return Lookup(Space.RELATION, range_var["relname"], range_var.get("schemaname"))


def named(space: Space, parts: list[str]) -> Lookup:
    return Lookup(space, parts[-1], parts[-2] if len(parts) > 1 else None)


def creation(privilege: Privilege, range_var: Node) -> Create:
    return Create(privilege, range_var.get("schemaname"), range_var.get("relpersistence") == "t")


def options(nodes: list[Node]) -> list[tuple[str, Node]]:
    """The names and values in a list of DefElem. An option without a value has `{}`."""
    return [(node["DefElem"]["defname"], node["DefElem"].get("arg", {})) for node in nodes]


def server_only(what: str) -> SqlError:
    return SqlError(INSUFFICIENT_PRIVILEGE, f"permission denied: no role has access to {what}")


def unsupported(what: str, hint: str | None = None) -> SqlError:
    return SqlError(FEATURE_NOT_SUPPORTED, f"{what} is not supported", hint=hint)


def not_understood(what: str) -> SqlError:
    return SqlError(INSUFFICIENT_PRIVILEGE, f"permission denied: Rolegate does not know what {what} needs")


def check_tablespace(name: str | None) -> None:
    if name not in (None, "pg_default"):
        raise server_only("tablespaces")
