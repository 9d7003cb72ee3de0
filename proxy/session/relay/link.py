"""A session's upstream connection. Nothing else writes to it, so the transaction hears of each message."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from policy.errors import SqlError
from policy.sql import Effect
from proxy.session.relay import pending as replied
from proxy.session.relay.pending import EVENTS, Audience, Exchange, Pending
from proxy.session.relay.replies import UPSTREAM_LOST, Replies
from proxy.session.transaction import Pipeline, Transaction
from proxy.wire import backend, frontend

T = TypeVar("T")
Rows = list[list[bytes | None]]
_Message = tuple[bytes, frozenset[int]]

OWN_NAME = b"rolegate_" + secrets.token_hex(8).encode()
"""The proxy's statement and portal. They are named, so that the client's unnamed ones stay as they are."""
_CLOSE_OWN = [(frontend.close(kind, OWN_NAME), replied.CLOSED) for kind in (frontend.PORTAL, frontend.STATEMENT)]

_REFUSAL_SQLSTATE = b"\0C22P02\0"
_REFUSAL = b"SELECT 'refused by Rolegate'::pg_catalog.int4"
"""Fails while it is parsed. PostgreSQL then aborts the transaction and skips to Sync by itself."""


class Ended(Exception):
    """The session can't go on."""

    def __init__(self, reason: SqlError | None = None) -> None:
        self.reason = reason or UPSTREAM_LOST


class Failure(Exception):
    """PostgreSQL raised an error, which the client has yet to be given."""

    def __init__(self, frame: bytes) -> None:
        self.frame = frame


@dataclass(frozen=True, slots=True)
class Own:
    """A statement of the proxy's own, with binary parameters."""

    text: bytes
    parameters: Sequence[bytes | None] = ()


class Link:
    def __init__(self, transport: asyncio.Transport, replies: Replies, transaction: Transaction, pid: int) -> None:
        self.replies = replies
        self.pid = pid
        self.cancels = 0
        self._write = transport.write
        self._transaction = transaction
        self._out: list[bytes] = []
        self._work: asyncio.Future[Any] | None = None

    def forward(self, frame: bytes, pending: Pending) -> None:
        """For the gate alone. It leaves with the next `flush`."""
        self._transaction.sent(EVENTS[pending.ends])
        self.replies.pending.append(pending)
        self._out.append(frame)

    def stream(self, data: bytes) -> None:
        """For the framing alone: a Flush, COPY data, or the rest of a message that the gate has admitted."""
        self._out.append(data)

    def flush(self) -> None:
        if self._out and not self.replies.lost:
            self._write(b"".join(self._out))
        self._out.clear()

    async def drain(self) -> None:
        """Wait until everything sent so far is answered."""
        if self.replies.pending and not self.replies.lost:
            drained = asyncio.Event()
            self.when_drained(drained.set)
            await drained.wait()
        if self.replies.lost:
            raise Ended

    def when_drained(self, callback: Callable[[], None]) -> None:
        if backend.READY not in self.replies.pending[-1].ends:
            self._out.append(frontend.FLUSH_MESSAGE)
        self.replies.when_drained(callback)
        self.flush()

    async def finish(self, exchange: Exchange) -> None:
        await self.drain()
        if exchange.error is not None:
            raise Failure(exchange.error)

    async def cancellable(self, work: Awaitable[T]) -> T:
        """Wait for something other than PostgreSQL. `cancel` stops it, with the error that PostgreSQL would give."""
        task: asyncio.Future[T] = asyncio.ensure_future(work)
        self._work = task
        await asyncio.wait([task])
        self._work = None
        if task.cancelled():
            raise cancelled()
        return task.result()

    def cancel(self) -> None:
        self.cancels += 1
        self.stop_work()

    def stop_work(self) -> None:
        if self._work is not None:
            self._work.cancel()

    def start(self, script: bytes, failed: Callable[[], None]) -> None:
        """Run the session's first statements, without making the client's wait for them."""
        exchange = Exchange(Audience.PROXY)
        pending = Pending(replied.QUERIED, lambda _: failed() if exchange.error else None)
        self.forward(frontend.query(script), exchange.watching(pending))
        self.flush()

    async def ask(self, *statements: Own, audience: Audience = Audience.PROXY, muted: bytes | None = None) -> Rows:
        """Run the proxy's own statements, within the client's pipeline if it has one, and return their rows."""
        # An earlier one that failed is still there.
        messages = [*_CLOSE_OWN]
        for statement in statements:
            messages += (
                (frontend.parse(OWN_NAME, statement.text), replied.PARSED),
                (frontend.bind_binary(OWN_NAME, OWN_NAME, statement.parameters), replied.BOUND),
                (frontend.execute(OWN_NAME), replied.EXECUTED),
                *_CLOSE_OWN,
            )
        if self._transaction.pipeline is not Pipeline.WORKING:
            messages.append((frontend.SYNC_MESSAGE, replied.SYNCED))
        return (await self._exchange(*messages, audience=audience, muted=muted)).rows

    async def close(self, kind: int, name: bytes) -> None:
        """Close a statement or a portal of the client's without telling it."""
        await self._exchange((frontend.close(kind, name), replied.CLOSED))

    async def columns(self, kind: int, name: bytes) -> int | None:
        """How many a statement or a portal gives, if it gives rows. Raises Failure if it isn't there."""
        described = (await self._exchange((frontend.describe(kind, name), replied.DESCRIBED))).tag
        return int.from_bytes(described[5:7]) if described[0] == backend.ROW_DESCRIPTION else None

    async def rebind(self, portal: bytes, text: bytes) -> None:
        """Make a portal stand for `text`."""
        await self._exchange(
            (frontend.close(frontend.PORTAL, portal), replied.CLOSED),
            _CLOSE_OWN[1],
            (frontend.parse(OWN_NAME, text), replied.PARSED),
            (frontend.bind_binary(portal, OWN_NAME, ()), replied.BOUND),
            _CLOSE_OWN[1],
        )

    async def abort(self, *, unnamed: bool) -> bytes | None:
        """Fail the transaction in the place of a refused message, and with it the unnamed statement if asked.

        Returns PostgreSQL's error if it had a reason of its own, such as a transaction that had already failed.
        """
        try:
            await self._exchange((frontend.parse(b"" if unnamed else OWN_NAME, _REFUSAL), replied.PARSED))
        except Failure as failure:
            return None if _REFUSAL_SQLSTATE in failure.frame else failure.frame
        raise AssertionError("PostgreSQL accepted the statement that stands in for a refusal")

    async def recover(self) -> None:
        """End the pipeline after an error."""
        await self._exchange((frontend.SYNC_MESSAGE, replied.RECOVERED), audience=Audience.CLIENT)

    async def roll_back(self) -> None:
        """Undo the open transaction, explicit or not, and end the pipeline."""
        if self._transaction.can_commit:
            await self.abort(unnamed=False)
        await self.recover()
        if self._transaction.in_block:
            await self.ask(Own(b"ROLLBACK"))

    async def commit(self) -> None:
        """For the gate alone. It ends the pipeline, and a hidden block. Raises Failure if the commit fails."""
        ending = frontend.SYNC_MESSAGE, replied.SYNCED
        if self._transaction.hidden:
            self._transaction.runs(Effect.COMMIT)
            ending = frontend.query(b"COMMIT"), replied.QUERIED
        await self._exchange(ending, audience=Audience.CLIENT)

    async def _exchange(
        self, *messages: _Message, audience: Audience = Audience.PROXY, muted: bytes | None = None
    ) -> Exchange:
        exchange = Exchange(audience, muted)
        for frame, ends in messages:
            self.forward(frame, Pending(ends, None, None, None, audience is not Audience.CLIENT, exchange))
        await self.finish(exchange)
        return exchange


def cancelled() -> SqlError:
    return SqlError("57014", "canceling statement due to user request")
