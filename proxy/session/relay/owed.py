"""What PostgreSQL owes for each message that it was sent.

It answers in order. Each message is settled by one kind of reply, or by an error. After an error in the extended
protocol it skips everything up to the next Sync.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING

from proxy.wire import backend

if TYPE_CHECKING:
    from proxy.session.judge.outline import Outline

PARSED = frozenset({backend.PARSE_COMPLETE})
BOUND = frozenset({backend.BIND_COMPLETE})
CLOSED = frozenset({backend.CLOSE_COMPLETE})
DESCRIBED = frozenset({backend.ROW_DESCRIPTION, backend.NO_DATA})
EXECUTED = frozenset({backend.COMMAND_COMPLETE, backend.EMPTY_QUERY, backend.PORTAL_SUSPENDED})
QUERIED = frozenset({backend.READY})
SYNCED = frozenset({backend.READY, 0})
"""Settled like a query, but an object of its own: it also ends the skipping."""


class Fate(Enum):
    DONE = auto()
    FAILED = auto()
    SKIPPED = auto()


class Audience(Enum):
    """Who gets the rows and notices of an exchange."""

    PROXY = auto()
    PROXY_WITH_NOTICES = auto()
    CLIENT = auto()


@dataclass(slots=True)
class Exchange:
    """Messages whose outcome the proxy waits for. The error or the closing tag is kept back, for it to pass on."""

    audience: Audience
    muted: bytes | None = None
    """The SQLSTATE of a notice that the client must not get."""
    rows: list[list[bytes | None]] = field(default_factory=list)
    tag: bytes = b""
    error: bytes | None = None


@dataclass(slots=True)
class Owed:
    ends: frozenset[int]
    settled: Callable[[Fate], None] | None = None
    exchange: Exchange | None = None
    watched: bool = False
    """Replies other than rows need a look."""
    reads_rows: bool = False
    outline: "Outline | None" = None
    source: bytes | None = None
    """The client's text, where the plan was made for another text of the same shape."""


NOTHING = Owed(frozenset())
SYNC = Owed(SYNCED)
DESCRIPTION = Owed(DESCRIBED)
CONTINUATION = Owed(EXECUTED)
