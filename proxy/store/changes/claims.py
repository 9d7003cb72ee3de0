"""Locks that nobody can sit on.

A claim is a row in a queue, not a PostgreSQL lock, so it outlives its holder and tells the next one what to finish.
Taking one away is always safe. A policy change is decided by closing its outbox ticket, and a holder of the wall loses
its connections.
"""

import asyncio
import logging
import uuid
import weakref
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field

from proxy.store.changes.outbox import Outbox
from proxy.store.errors import UNREACHABLE, ClaimLost
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool

log = logging.getLogger(__name__)

_HEARTBEAT = 1.0
_TAKEOVER_GRACE = 1.0
# The holder's connections may be a superuser's, which act as the runner but can't be ended by it.
_EVICT = "SELECT set_config('role', 'none', true), rolegate.evict($1)"
_UNFLUSHED = "set_config('synchronous_commit', 'off', true)"


@dataclass(slots=True, eq=False)
class Claim:
    ticket: uuid.UUID = field(default_factory=uuid.uuid4)
    granted: int = 0
    """The server's time, in seconds."""
    release: bool = True
    """False once the claim has ended in another way, or must stay until its outbox has been read."""


class Claims:
    def __init__(self, pool: Pool, outbox: Outbox) -> None:
        self._pool = pool
        self._outbox = outbox
        self._held: set[Claim] = set()
        self._turns: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()

    @asynccontextmanager
    async def hold(self, names: Sequence[str], outboxes: Sequence[str] | None) -> AsyncIterator[Claim]:
        """Wait for the names, in order of arrival. `outboxes` is None for a claim on the wall."""
        async with AsyncExitStack() as stack, AsyncExitStack() as waiting:
            # Only the first of this process's waiters asks PostgreSQL. It needn't while the holder is here too, unless
            # that is a client's commit, which tenant code can make as slow as it likes.
            for name in sorted(set(names)):
                await waiting.enter_async_context(self._turns.setdefault(f"after {name}", asyncio.Lock()))
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if outboxes is None else _HEARTBEAT):
                        await stack.enter_async_context(self._turns.setdefault(name, asyncio.Lock()))
            claim = Claim()
            heartbeat = asyncio.create_task(self._keep_alive(claim))
            self._held.add(claim)
            try:
                await self._wait_for_turn(claim, names, outboxes)
                await waiting.aclose()
                yield claim
            finally:
                heartbeat.cancel()
                self._held.discard(claim)
                if claim.release:
                    with suppress(*UNREACHABLE):  # Without its heartbeat, it is soon taken away.
                        await self._delete(claim.ticket)

    async def confirm(self, claim: Claim) -> None:
        """Show a sign of life. Raises ClaimLost if that comes too late."""
        touch = f"UPDATE rolegate.claim SET seen_at = clock_timestamp() WHERE ticket = $1 RETURNING {_UNFLUSHED}"
        if not await self._pool.fetch(touch, claim.ticket):
            raise ClaimLost("the lock on the account was taken away")

    async def settle(self, ticket: uuid.UUID, outboxes: Sequence[str], grace: float) -> bool:
        """End a claim on the policy, writing its change if that committed. Any number of processes may, at once."""
        change = await self._outbox.close(ticket, outboxes, grace)
        if change is None:
            await self._delete(ticket)
            return False
        if await self.write(ticket, change) == "stale":
            log.error("discarded a committed policy change, because the store has moved on from the version it changed")
            return False
        return True

    async def write(self, ticket: uuid.UUID, change: bytes) -> str:
        return str(await self._pool.value("SELECT rolegate.write_change($1, $2)", ticket, change.decode()))

    async def abandoned(self) -> list[tuple[uuid.UUID, list[str] | None]]:
        rows = await self._pool.fetch("SELECT ticket, outboxes FROM rolegate.claim c WHERE rolegate.is_abandoned(c)")
        # This process may have stalled, but it knows that it is alive. Nor could it close its own connections.
        own = {claim.ticket for claim in self._held}
        return [(ticket, outboxes) for ticket, outboxes in rows if ticket not in own]

    async def take_away(self, ticket: uuid.UUID, outboxes: Sequence[str] | None) -> None:
        if outboxes is None:
            await self._pool.fetch(_EVICT, ticket)
        elif await self.settle(ticket, outboxes, _TAKEOVER_GRACE):
            log.info("finished a policy change that its worker left behind")

    async def _wait_for_turn(self, claim: Claim, names: Sequence[str], outboxes: Sequence[str] | None) -> None:
        joining = True
        async for _ in attempts(float("inf"), longest=0.025):
            rows = await self._pool.fetch(
                "SELECT * FROM rolegate.take_turn($1, $2, $3, $4, $5)",
                *(claim.ticket, names, self._pool.primary.name, outboxes, joining),
            )
            joining = not rows
            if joining:
                claim.ticket = uuid.uuid4()  # It was taken away while it waited, and the old ticket is closed.
            elif rows[0]["ticket"] == claim.ticket:
                claim.granted = rows[0]["epoch"]
                return
            elif rows[0]["overdue"]:
                await self.take_away(rows[0]["ticket"], rows[0]["outboxes"])

    async def _keep_alive(self, claim: Claim) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT)
            with suppress(*UNREACHABLE):
                await self.confirm(claim)

    async def _delete(self, ticket: uuid.UUID) -> None:
        await self._pool.fetch(f"DELETE FROM rolegate.claim WHERE ticket = $1 RETURNING {_UNFLUSHED}", ticket)
