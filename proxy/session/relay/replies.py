"""PostgreSQL's side of a session. Rows pass through undecoded, in one write for each read."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from policy.errors import SqlError
from proxy.session.relay.pending import DESCRIBED, NOTHING, PARSED, SYNCS, Audience, Outcome, Pending
from proxy.session.transaction import SYNCED, Block, Event
from proxy.wire import backend
from proxy.wire.backend import COPY_DATA, DATA_ROW, ERROR, IDLE, NOTICE, NOTIFICATION, PARAMETER_STATUS, READY
from proxy.wire.cutter import FIELD_BYTES, Cutter
from proxy.wire.frontend import read_header
from proxy.wire.rows import skip_rows

if TYPE_CHECKING:
    from proxy.session.session import Session

_INSPECTED = frozenset({ERROR, NOTICE, NOTIFICATION, PARAMETER_STATUS, backend.COPY_IN})
_EVENTFUL = _INSPECTED | {READY}
_STATUSES = {IDLE: Event.IDLE, backend.IN_BLOCK: Event.IN_BLOCK, backend.FAILED: Event.IN_FAILED_BLOCK}
_ENDINGS = {backend.ready(IDLE): Block.NONE, backend.ready(backend.IN_BLOCK): Block.OPEN}
_REWORDED = frozenset({ERROR, NOTICE, NOTIFICATION, PARAMETER_STATUS, DATA_ROW})
_CLOSING = frozenset({backend.COMMAND_COMPLETE, backend.EMPTY_QUERY, backend.PORTAL_SUSPENDED})
UPSTREAM_LOST = SqlError("08006", "the connection to PostgreSQL was lost")
LARGEST_READ_WHOLE = 16 * 1024 * 1024

# PostgreSQL writes 8 kB at a time. In a long result it is cheaper to let a few pieces gather than to wake for each.
_LONG_STREAK = 32
_LARGE_READ = 128 * 1024
_GATHER_SECONDS = 0.001


class Replies(asyncio.Protocol):
    def __init__(self, transport: asyncio.Transport, session: "Session", write: Callable[[bytes], None]) -> None:
        self.write = write
        self.pending: deque[Pending] = deque()
        self.copying = False
        self.lost = False
        self._fatal = False
        """PostgreSQL has told the client why the connection ends."""
        self._transport = transport
        self._transaction = session.transaction
        self._session = session
        self._on_idle: Callable[[], None] | None = None
        self._on_drained: Callable[[], None] | None = None
        self._cutter: Cutter | None = None
        self._held = bytearray()
        self._wanted = 0
        self._passing = 0
        self._streak = 0
        """How many reads have ended within a row since nothing was pending."""
        self._pauses = 0
        self._rewording: asyncio.Future[bytes] | None = None

    @property
    def between_messages(self) -> bool:
        """Whether the client has had whole messages only."""
        return not self._passing

    @property
    def at_rest(self) -> bool:
        """Whether no transaction is open, and nothing is pending or half read."""
        idle = self._transaction.pipeline is SYNCED and not self._transaction.in_block
        return idle and not (self.pending or self._held or self._cutter or self._passing or self._pauses)

    @property
    def paused(self) -> bool:
        return self._pauses > 0

    def when_idle(self, callback: Callable[[], None]) -> None:
        """Call it once, at the next ReadyForQuery that leaves nothing pending and no transaction open."""
        self._on_idle = callback

    def when_drained(self, callback: Callable[[], None]) -> None:
        """Call it once, when nothing is pending or the connection is lost."""
        self._on_drained = callback

    def end_copy(self) -> None:
        self.copying = False

    def mute(self) -> None:
        """The client has gone."""
        self.write = lambda _: None

    def abandon(self) -> None:
        self.lost = True
        self.pending.clear()
        self._drained()

    def pause(self) -> None:
        self._pauses += 1
        if self._pauses == 1 and not self._transport.is_closing():
            self._transport.pause_reading()

    def resume(self) -> None:
        self._pauses -= 1
        if not self._pauses and not self._transport.is_closing():
            self._transport.resume_reading()

    def pause_writing(self) -> None:
        self._session.requests.hold()

    def resume_writing(self) -> None:
        self._session.requests.release()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._session.end(None if self._fatal else UPSTREAM_LOST)
        self._drained()

    def data_received(self, data: bytes) -> None:
        """Most reads are the whole of one uneventful answer, which is passed on with the least work."""
        queue = self.pending
        block = _ENDINGS.get(data[-6:])
        if block is None or self._wanted or self._passing or self._on_idle or self._on_drained:
            return self._take(data)
        at, last = 0, len(data) - 6
        while at < last:
            kind, length = read_header(data, at)
            if kind in _EVENTFUL:
                return self._take(data)
            at += length + 1
        if at != last or not 0 < len(queue) <= 2:
            return self._take(data)
        first, final = queue[0], queue[-1]
        if READY not in final.ends or final.exchange or final.reads_rows or final.on_outcome:
            return self._take(data)
        if len(queue) == 2:
            if first.ends is not PARSED or first.exchange:
                return self._take(data)
            if first.on_outcome:
                first.on_outcome(Outcome.DONE)
        queue.clear()
        self._streak = 0
        if block is not self._transaction.block:
            self._transaction.move(_STATUSES[data[-1]])
        return self.write(data)

    def _take(self, data: bytes) -> None:
        if self._cutter:
            if not (data := self._cutter.feed(data)):
                return
            self._cutter = None
        if self._wanted:
            self._held += data
            if len(self._held) < self._wanted or self._rewording:
                return
            data = bytes(self._held)
            self._held.clear()
            self._wanted = 0
        queue = self.pending
        head = queue[0] if queue else NOTHING
        end = len(data)
        at = self._passing
        start = 0
        out = b""
        wanted = 5
        while at + 5 <= end:
            kind, length = read_header(data, at)
            stop = at + length + 1
            if (kind == DATA_ROW or kind == COPY_DATA) and not head.reads_rows:  # noqa: SIM109 (a tuple is slower)
                at = stop if end - stop < 256 else skip_rows(data, at, stop)
                continue
            if stop > end and kind != backend.FUNCTION_RESULT:
                wanted = length + 1
                break
            if head.exchange or head.reads_rows or kind in _INSPECTED:
                out += data[start:at]
                start = stop
                replacement = self._inspect(kind, data[at:stop], head)
                if isinstance(replacement, bytes):
                    out += replacement
                else:
                    self._wait_for(replacement, kind, head)
                    at = stop
                    break
                if kind == ERROR:
                    self._fail(head)
                    head = queue[0] if queue else NOTHING
            if kind in head.ends:
                queue.popleft()
                if kind == READY:
                    self._transaction.move(_STATUSES[data[at + 5]])
                    if self._on_idle and data[at + 5] == IDLE and not queue:
                        on_idle, self._on_idle = self._on_idle, None
                        on_idle()
                if head.on_outcome:
                    head.on_outcome(Outcome.DONE)
                head = queue[0] if queue else NOTHING
            at = stop
        if at >= end and not self._rewording:
            self._passing = at - end
        else:
            self._passing = 0
            self._held += data[at:]
            self._wanted = wanted
            data = data[:at]
        if start:
            data = out + data[start:]
        if data:
            self.write(data)
        self._streak = self._streak + bool(self._passing) if queue else 0
        if self._passing and self._streak > _LONG_STREAK and end < _LARGE_READ:
            self.pause()
            asyncio.get_running_loop().call_later(_GATHER_SECONDS, self.resume)
        if self._wanted > FIELD_BYTES and not self._rewording:
            self._hold_less()
        if self._on_drained and not queue and not self._rewording:
            self._drained()

    def _hold_less(self) -> None:
        """The start of a large message is held."""
        kind, length = read_header(self._held)
        if kind in (ERROR, NOTICE):
            self._cutter, self._wanted = Cutter(kind, length), 1
            self._cutter.feed(bytes(self._held[5:]))
            self._held.clear()
        elif length > LARGEST_READ_WHOLE:
            self._session.reply_too_large()

    def _drained(self) -> None:
        on_drained, self._on_drained = self._on_drained, None
        if on_drained:
            on_drained()

    def _inspect(self, kind: int, frame: bytes, head: Pending) -> bytes | Awaitable[bytes]:
        exchange = head.exchange
        if kind == backend.COPY_IN:
            self.copying = True
            asyncio.get_running_loop().call_soon(self._session.requests.go_on)
        if exchange is not None and kind not in (NOTIFICATION, PARAMETER_STATUS, ERROR):
            if kind == READY:
                return b""
            if kind in _CLOSING or (head.ends is DESCRIBED and kind != NOTICE):
                exchange.tag = frame
                return b""
            if kind == NOTICE:
                if exchange.audience is Audience.PROXY or (exchange.muted and b"\0C" + exchange.muted in frame):
                    return b""
            elif exchange.audience is not Audience.CLIENT:
                if kind == DATA_ROW:
                    exchange.rows.append(backend.read_row(frame))
                return b""
        if kind not in _REWORDED:
            return frame
        reworded = self._session.wording.reword(frame, head)
        return self._deliver(reworded, kind, head) if isinstance(reworded, bytes) else reworded

    def _deliver(self, frame: bytes, kind: int, head: Pending) -> bytes:
        """An exchange keeps its error back, unless the connection is about to end with it."""
        if kind == ERROR and b"\0VERROR\0" not in frame:
            self._fatal = True
        elif kind == ERROR and head.exchange is not None:
            head.exchange.error = frame
            return b""
        return frame

    def _wait_for(self, rewording: Awaitable[bytes], kind: int, head: Pending) -> None:
        """Hold everything behind a reply whose wording needs a look-up."""

        def go_on(done: asyncio.Future[bytes]) -> None:
            self._rewording = None
            self.resume()
            if done.cancelled():
                return
            self.write(self._deliver(done.result(), kind, head))
            if kind == ERROR:
                self._fail(head)
            self._wanted = len(self._held)
            self._take(b"")

        self.pause()
        self._rewording = asyncio.ensure_future(rewording)
        self._rewording.add_done_callback(go_on)

    def _fail(self, head: Pending) -> None:
        self.copying = False
        self._transaction.move(Event.ERROR)
        if head is NOTHING or READY in head.ends:
            return
        outcome = Outcome.FAILED
        while self.pending and self.pending[0].ends not in SYNCS:
            if on_outcome := self.pending.popleft().on_outcome:
                on_outcome(outcome)
            outcome = Outcome.SKIPPED
        if not self.pending:
            self._transaction.skip()
