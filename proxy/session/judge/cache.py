"""What a worker remembers between statements: catalog answers, and the plans that were allowed.

Nothing is ever corrected in place. When an account's policy or catalog changes, its whole cache is dropped.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from policy.decision import Decision
from policy.model import Actor
from policy.objects import CatalogObject, Known
from policy.privileges import ObjectType
from policy.sql import Resolution, Statement
from policy.sql.stencil import Stencil
from proxy.names import NameMap
from proxy.session.judge.plan import Plan

BUDGET_BYTES = 64 * 1024 * 1024
ENTRY_BYTES = 2048
"""About what a plan, a context or a catalog answer takes, besides its text."""
LARGEST_TEXT = 128 * 1024


@dataclass(slots=True, eq=False)
class Context:
    """Everything that a verdict depends on besides the text. Sessions that agree on it share their plans."""

    actor: Actor
    names: NameMap
    database: CatalogObject
    known: Known
    stamp: object = field(default_factory=object)
    """What its plans know it by. A cycle would keep a dropped cache until the next garbage collection."""
    shapes: dict[bytes, Plan] = field(default_factory=dict)
    texts: dict[bytes, Plan] = field(default_factory=dict)
    masks: dict[bytes, tuple[Stencil, Plan]] = field(default_factory=dict)
    """A short cut to some of the shapes."""
    allowed: dict[Statement, tuple[Resolution, Decision]] = field(default_factory=dict)
    """Many texts ask for the same things."""


@dataclass(slots=True, eq=False)
class AccountCache:
    catalogs: dict[tuple[int, str], Known] = field(default_factory=dict)
    """By database and search path."""
    contexts: dict[tuple[Actor, str, str], Context] = field(default_factory=dict)
    """By actor, search path and client encoding."""
    schemas: dict[str, str] = field(default_factory=dict)
    """The client's name for those of the account's upstream schemas that a message has named."""
    size: int = 0

    def known(self, database: int, path: str) -> Known:
        return self.catalogs.setdefault((database, path), {})

    def context(self, actor: Actor, path: str, codec: str, names: Callable[[], NameMap]) -> Context:
        context = self.contexts.get((actor, path, codec))
        if context is None:
            database = actor.account.databases[actor.database]
            described = CatalogObject(ObjectType.DATABASE, database.name, database.id, database.owner)
            context = Context(actor, names(), described, self.known(database.id, path))
            self.contexts[actor, path, codec] = context
        return context


class AccountCaches:
    """A cache for each account. Past the budget, the account that takes the most loses its own."""

    def __init__(self, dropped: Callable[[int], None]) -> None:
        self._dropped = dropped
        self._caches: dict[int, AccountCache] = defaultdict(AccountCache)
        self._size = 0

    def of(self, account: int) -> AccountCache:
        return self._caches[account]

    def accounts(self) -> list[int]:
        return list(self._caches)

    def charge(self, account: int, size: int) -> None:
        """Count what was put on the account's cache, or on a private one that goes when it does."""
        self.of(account).size += size
        self._size += size
        if self._size > BUDGET_BYTES:
            self.drop(max(self._caches, key=lambda each: self._caches[each].size))

    def drop(self, account: int) -> None:
        if (cache := self._caches.pop(account, None)) is not None:
            self._size -= cache.size
        self._dropped(account)
