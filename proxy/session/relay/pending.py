"""The reply that is pending for each message that PostgreSQL was sent.

It answers in order. Each message is ended by one kind of reply, or by an error. After an error in the extended protocol
it skips everything up to the next Sync.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from policy.sql import Effect
from proxy.parsing.compiler import Sql
from proxy.session.transaction import Event
from proxy.wire import backend

# The replies that end each kind of message. A 0 or a 1 only tells two kinds apart.
PARSED = frozenset({backend.PARSE_COMPLETE})
BOUND = frozenset({backend.BIND_COMPLETE})
BOUND_FOR_LATER = BOUND | {0}
"""The statement will be bound again when it runs."""
CLOSED = frozenset({backend.CLOSE_COMPLETE})
DESCRIBED = frozenset({backend.ROW_DESCRIPTION, backend.NO_DATA})
EXECUTED = frozenset({backend.COMMAND_COMPLETE, backend.EMPTY_QUERY, backend.PORTAL_SUSPENDED})
QUERIED = frozenset({backend.READY})
SYNCED = QUERIED | {0}
RECOVERED = QUERIED | {1}

EVENTS = {
    **dict.fromkeys((PARSED, BOUND_FOR_LATER, CLOSED, DESCRIBED), Event.PREPARE),
    **dict.fromkeys((BOUND, EXECUTED), Event.WORK),
    QUERIED: Event.QUERY,
    SYNCED: Event.SYNC,
    RECOVERED: Event.RECOVER,
}
RUNS = frozenset({EXECUTED, QUERIED, SYNCED})
SYNCS = frozenset({SYNCED, RECOVERED})


class Outcome(Enum):
    DONE = auto()
    FAILED = auto()
    SKIPPED = auto()


class Audience(Enum):
    """Who gets the rows and notices of an exchange."""

    PROXY = auto()
    PROXY_WITH_NOTICES = auto()
    CLIENT = auto()


@dataclass(slots=True)
class Outline:
    """As much of a plan as the wording of replies needs. The plan itself would make a cycle, and keep a huge text."""

    parts: Sequence[Sql]
    effects: Effect
    procedural: bool
    translated: bool
    other_literals: bool = False
    """The text that was sent may have had other literals than `parts`."""
    blind: bool = False
    """It runs on borrowed rights, and its error could quote a row that the user may not read."""


@dataclass(slots=True, eq=False)
class Pending:
    ends: frozenset[int]
    on_outcome: Callable[[Outcome], None] | None = None
    outline: Outline | None = None
    source: bytes | None = None
    """The client's text, where the plan was made for another text of the same shape."""
    reads_rows: bool = False
    exchange: "Exchange | None" = None
    charge: object = None
    """Keeps a long text counted until it is answered."""


@dataclass(slots=True)
class Exchange:
    """Messages whose outcome the proxy waits for. The error or the closing tag is kept back, for it to pass on."""

    audience: Audience
    muted: bytes | None = None
    """The SQLSTATE of a notice that the client must not get."""
    rows: list[list[bytes | None]] = field(default_factory=list)
    tag: bytes = b""
    error: bytes | None = None

    def watching(self, pending: Pending) -> Pending:
        return replace(pending, exchange=self, reads_rows=pending.reads_rows or self.audience is not Audience.CLIENT)


NOTHING = Pending(frozenset())
SYNC = Pending(SYNCED)
DESCRIPTION = Pending(DESCRIBED)
"""Of a portal. That of a statement may analyse it again, and so run code."""
CONTINUATION = Pending(EXECUTED)
