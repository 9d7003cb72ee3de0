"""The client's side of a session: framing its messages as PostgreSQL does, and handing each one on in order."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from typing import TYPE_CHECKING

from policy.errors import SqlError
from proxy.session.judge.cache import LARGEST_TEXT
from proxy.session.relay.link import Ended
from proxy.session.transaction import SKIPPING
from proxy.wire import frontend
from proxy.wire.frontend import BIND, COPY_DATA, FLUSH, LENGTH_LIMITS, PARSE, QUERY, SYNC, Violation, read_header
from proxy.wire.rows import skip_rows

if TYPE_CHECKING:
    from proxy.session.fast import FastPath
    from proxy.session.session import Session

log = logging.getLogger(__name__)

WHOLE_BYTES = 64 * 1024
"""A Bind or a FunctionCall is judged by this much of its start, and the rest streams through."""
_BACKLOG_BYTES = 256 * 1024
_MOST_PENDING = 2000
"""Past this many unanswered messages, the next waits for their answers."""
_STREAMED = frozenset({BIND, frontend.FUNCTION_CALL})
_COPYING = frozenset({COPY_DATA, frontend.COPY_DONE, frontend.COPY_FAIL})
_RUN = frontend.execute(b"") + frontend.SYNC_MESSAGE
_RUN_ENDINGS = (_RUN, frontend.describe(frontend.PORTAL, b"") + _RUN)
"""What drivers send behind a Bind, to run the unnamed portal to its end."""

Slow = Coroutine[None, None, bool]


class Requests(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport, session: "Session", fast: "FastPath") -> None:
        self.task: asyncio.Task[None] | None = None
        """The slow path at work. Until it is done, only COPY data goes on."""
        self._transport = transport
        self._session = session
        self._transaction, self._link, self._replies = session.transaction, session.link, session.link.replies
        self._lease = session.services.store.lease
        self._run = fast.run
        self._fast = {QUERY: fast.query, PARSE: fast.parse, BIND: fast.bind, SYNC: fast.sync}
        self._fast |= {frontend.DESCRIBE: fast.describe, frontend.EXECUTE: fast.execute, frontend.CLOSE: fast.close}
        self._held = bytearray()
        self._wanted = 0
        self._rest = 0
        """How much of the current message is still to come, to be passed on or dropped unread."""
        self._dropping = False
        self._holds = 0
        self._reading = True
        self._over = False
        self._gone = False

    @property
    def at_rest(self) -> bool:
        return self._replies.at_rest and not (self.task or self._rest)

    def hold(self) -> None:
        self._holds += 1

    def release(self) -> None:
        self._holds -= 1
        self.go_on()

    def stop(self) -> None:
        self._over = True
        self._held.clear()
        self.hold()

    def go_on(self) -> None:
        if self._held:
            self.data_received(b"")
        if self._gone and not self._blocked():
            self._session.client_lost(False)
        if not self._reading and not self._blocked() and not self._transport.is_closing():
            self._reading = True
            self._transport.resume_reading()

    def pause_writing(self) -> None:
        self._session.client_full(True)

    def resume_writing(self) -> None:
        self._session.client_full(False)

    def connection_lost(self, exc: Exception | None) -> None:
        self._gone = True
        self._session.client_lost(self._over or self._held.endswith(frontend.TERMINATE_MESSAGE))

    def _blocked(self) -> bool:
        return bool(self._holds or (self.task and not self._replies.copying))

    def data_received(self, data: bytes) -> None:
        if self._held or self._holds or self.task:
            if self._over:
                return
            self._held += data
            if self._blocked():
                # Reading goes on for a while, so that a client that vanishes is noticed.
                if len(self._held) > _BACKLOG_BYTES and self._reading and not self._transport.is_closing():
                    self._reading = False
                    self._transport.pause_reading()
                return
            if len(self._held) < self._wanted:
                return
            data = bytes(self._held)
            self._held.clear()
            self._wanted = 0
        if time.monotonic() >= self._lease.until:
            self._transaction.forget(policy=True)
        try:
            if len(data) < 5 or self._rest or self.task or self._transaction.pipeline is SKIPPING:
                self._pass_on(data)
            else:
                self._round_trip(data)
            self._link.flush()
        except Violation as violation:
            self._link.flush()
            self.stop()
            self._session.client_left(violation)
        except Exception:
            self._crash()

    def _round_trip(self, data: bytes) -> None:
        """Most reads are a lone Query, or a Bind that is run and synced, perhaps with its Parse."""
        kind, length = read_header(data)
        if (kind == QUERY and length + 1 == len(data)) or (kind == PARSE and 4 <= length < len(data) - 6):
            frame, data = data[: length + 1], data[length + 1 :]
            if not self._fast[kind](frame):
                self._held += data
                self._begin(self._session.slow.handle(frame))
                return
            if not data:
                return
            kind, length = read_header(data)
        if not (kind == BIND and length > 5 and data[length + 1 :] in _RUN_ENDINGS and self._run(data)):
            self._pass_on(data)

    def _pass_on(self, data: bytes) -> None:
        replies, fast, end = self._replies, self._fast, len(data)
        at = min(self._rest, end)
        self._rest -= at
        if at and not self._dropping:
            self._link.stream(data[:at])
        slow = None
        while at + 5 <= end and not (slow or self._over):
            kind, length = read_header(data, at)
            stop = at + length + 1
            if not 4 <= length <= LENGTH_LIMITS.get(kind, 0):
                raise frontend.bad_header(kind)
            if kind == COPY_DATA:
                stop = skip_rows(data, at, stop, strict=True)
                self._dropping = not replies.copying
                if replies.copying:
                    self._link.stream(data[at:stop])
            elif self.task and not replies.copying:
                break
            elif len(replies.pending) > _MOST_PENDING and length <= LARGEST_TEXT and not self.task:
                slow, stop = self._session.slow.handle(frontend.FLUSH_MESSAGE), at
            elif stop > end and not (kind in _STREAMED and end - at >= WHOLE_BYTES):
                if kind in (QUERY, PARSE) and replies.copying:
                    raise frontend.not_during_copy(kind)
                refusal = self._session.expect(length) if kind in (QUERY, PARSE) and length > LARGEST_TEXT else None
                if refusal is None:
                    self._wanted = min(length + 1, WHOLE_BYTES) if kind in _STREAMED else length + 1
                    break
                slow = self._session.slow.handle(data[at : at + 5], refusal)
            elif kind in (QUERY, PARSE) and length > LARGEST_TEXT and not self.task:
                slow = self._session.slow.handle(data[at:stop])
            elif self.task or self._transaction.pipeline is SKIPPING or kind not in fast:
                slow = self._unusual(kind, data[at:stop])
            elif fast[kind](data[at:stop]):
                self._dropping = False
            else:
                slow = self._session.slow.handle(data[at:stop])
            at = stop
        if at > end:
            self._rest = at - end
        elif at < end and not self._over:
            self._held += data[at:]
        if slow:
            self._begin(slow)
        elif self._over:
            self._link.flush()
            self._session.client_left(None)

    def _unusual(self, kind: int, frame: bytes) -> Slow | None:
        """A message during COPY or after an error, or one that has no fast handler."""
        replies = self._replies
        self._dropping = True
        if kind == frontend.TERMINATE:
            self.stop()
        elif kind in _COPYING:
            if replies.copying:
                replies.end_copy()
                self._link.stream(frame + frontend.FLUSH_MESSAGE)
        elif replies.copying:
            # PostgreSQL ignores these two during COPY. Held back, they can't be answered if the COPY fails first.
            if kind not in (SYNC, FLUSH):
                raise frontend.not_during_copy(kind)
        elif kind == FLUSH:
            self._link.stream(frame)
        elif kind == SYNC:
            return None if self._fast[SYNC](frame) else self._session.slow.handle(frame)
        elif self._transaction.pipeline is not SKIPPING:
            return self._session.slow.handle(frame)
        return None

    def _begin(self, slow: Slow) -> None:
        self.task = asyncio.get_running_loop().create_task(self._attend(slow))

    async def _attend(self, slow: Slow) -> None:
        try:
            streaming = self._rest
            forwarded = await slow
            if streaming:
                self._dropping = not forwarded
        except Ended as ended:
            self._session.end(ended.reason)
        except Violation as violation:
            self._session.end(violation)
        except Exception:
            self._crash()
        finally:
            self.task = None
        self._session.attended()
        self.go_on()

    def _crash(self) -> None:
        log.exception("a session ended on an internal error")
        self._session.end(SqlError("XX000", "internal error in Rolegate; see its log"))
