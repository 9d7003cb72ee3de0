"""Sending to a session's upstream connection, and waiting for the answers."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from policy.errors import SqlError
from proxy.session.relay import owed
from proxy.session.relay.owed import Audience, Exchange, Fate, Owed
from proxy.session.relay.replies import Replies
from proxy.wire import frontend

OWN_NAME = b"rolegate_" + secrets.token_hex(8).encode()
"""The proxy's statement and portal. They are named, so that the client's unnamed ones stay as they are."""
_CLOSE_OWN = frontend.close(frontend.PORTAL, OWN_NAME) + frontend.close(frontend.STATEMENT, OWN_NAME)

_REFUSAL_SQLSTATE = b"\0C22P02\0"
_REFUSAL = b"SELECT 'refused by Rolegate'::pg_catalog.int4"
"""Fails while it is parsed. PostgreSQL then aborts the transaction and skips to Sync by itself."""


UPSTREAM_LOST = SqlError("08006", "the connection to PostgreSQL was lost")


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
    def __init__(self, transport: asyncio.Transport, replies: Replies, pid: int) -> None:
        self.replies = replies
        self.pid = pid
        self.write: Callable[[bytes], None] = transport.write
        self.unsynced = False
        """Something was bound since the last Sync, so a Sync of the proxy's own would commit the client's work."""
        self.syncs = 0
        self._waiting: asyncio.Future[None] | None = None

    def send(self, frame: bytes, *expected: Owed) -> None:
        if self.replies.lost:
            raise Ended
        self.replies.owed.extend(expected)
        self.write(frame)

    def abandon(self) -> None:
        self.replies.lost = True
        self.write = lambda _: None
        if self._waiting and not self._waiting.done():
            self._waiting.set_exception(Ended())

    async def drain(self) -> None:
        """Wait until everything sent so far is answered."""
        if self.replies.owed:
            self.send(frontend.FLUSH_MESSAGE)
            drained = self._waiting = asyncio.get_running_loop().create_future()
            self.replies.on_drained = lambda: None if drained.done() else drained.set_result(None)
            await drained

    async def ask(self, *statements: Own, audience: Audience = Audience.PROXY) -> list[list[bytes | None]]:
        """Run the proxy's own statements in the client's transaction, and return their rows."""
        # An earlier one that failed is still there.
        frames = [_CLOSE_OWN]
        ends = [owed.CLOSED, owed.CLOSED]
        for statement in statements:
            frames += (
                frontend.parse(OWN_NAME, statement.text),
                frontend.bind_binary(OWN_NAME, OWN_NAME, statement.parameters),
                frontend.execute(OWN_NAME),
                _CLOSE_OWN,
            )
            ends += (owed.PARSED, owed.BOUND, owed.EXECUTED, owed.CLOSED, owed.CLOSED)
        if self.unsynced:
            frames.append(frontend.FLUSH_MESSAGE)
        else:
            frames.append(frontend.SYNC_MESSAGE)
            ends.append(owed.SYNCED)
        return (await self.exchange(b"".join(frames), [Owed(end) for end in ends], audience)).rows

    async def exchange(
        self, frames: bytes, expected: Sequence[Owed], audience: Audience, muted: bytes | None = None
    ) -> Exchange:
        """Send messages and wait for the last answer. `expected` must be the caller's own. Raises Failure."""
        finished = self._waiting = asyncio.get_running_loop().create_future()
        exchange = Exchange(audience, muted)
        for each in expected:
            each.exchange = exchange
            each.watched = True
            each.reads_rows |= audience is not Audience.CLIENT
        earlier = expected[-1].settled

        def finish(fate: Fate) -> None:
            if earlier:
                earlier(fate)
            if not finished.done():
                finished.set_result(None)

        expected[-1].settled = finish
        self.send(frames, *expected)
        await finished
        if exchange.error is not None:
            raise Failure(exchange.error)
        return exchange

    async def close(self, kind: int, name: bytes) -> None:
        """Close a statement or a portal of the client's without telling it."""
        await self.exchange(frontend.close(kind, name) + frontend.FLUSH_MESSAGE, [Owed(owed.CLOSED)], Audience.PROXY)

    async def expect_portal(self, portal: bytes) -> None:
        """Only PostgreSQL knows whether a portal is still there. Raises Failure if it isn't."""
        described = frontend.describe_portal(portal) + frontend.FLUSH_MESSAGE
        await self.exchange(described, [Owed(owed.DESCRIBED)], Audience.PROXY)

    async def rebind(self, portal: bytes, text: bytes) -> None:
        """Make a portal stand for `text`. Raises Failure."""
        frames = (
            frontend.close(frontend.PORTAL, portal),
            frontend.close(frontend.STATEMENT, OWN_NAME),
            frontend.parse(OWN_NAME, text),
            frontend.bind_binary(portal, OWN_NAME, ()),
            frontend.close(frontend.STATEMENT, OWN_NAME),
            frontend.FLUSH_MESSAGE,
        )
        ends = (owed.CLOSED, owed.CLOSED, owed.PARSED, owed.BOUND, owed.CLOSED)
        await self.exchange(b"".join(frames), [Owed(end) for end in ends], Audience.PROXY)

    async def query(self, text: bytes, audience: Audience = Audience.PROXY) -> Exchange:
        """Run a simple query. It ends the client's unnamed statement, so it serves only within the client's own."""
        self.unsynced = False
        return await self.exchange(frontend.query(text), [Owed(owed.QUERIED)], audience)

    async def abort(self, *, unnamed: bool) -> bytes | None:
        """Fail the transaction in the place of a refused message, and with it the unnamed statement if asked.

        Returns PostgreSQL's error if it had a reason of its own, such as a transaction that had already failed.
        """
        stand_in = frontend.parse(b"" if unnamed else OWN_NAME, _REFUSAL) + frontend.FLUSH_MESSAGE
        try:
            await self.exchange(stand_in, [Owed(owed.PARSED)], Audience.PROXY)
        except Failure as failure:
            return None if _REFUSAL_SQLSTATE in failure.frame else failure.frame
        raise AssertionError("PostgreSQL accepted the statement that stands in for a refusal")

    async def roll_back(self) -> None:
        """Undo the open transaction, explicit or not, and end the pipeline."""
        if not self.replies.skipping and not self.replies.failed:
            await self.abort(unnamed=False)
        await self.sync()
        if self.replies.in_block:
            await self.ask(Own(b"ROLLBACK"))

    async def sync(self) -> None:
        """End the pipeline without telling the client. Raises Failure if the commit fails."""
        self.replies.skipping = self.unsynced = False
        self.syncs += 1
        await self.exchange(frontend.SYNC_MESSAGE, [Owed(owed.SYNCED)], Audience.CLIENT)
