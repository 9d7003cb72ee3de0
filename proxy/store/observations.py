"""What users in OBSERVE mode have needed. Counted in memory, and added to the store about once a second."""

import asyncio
import hashlib
import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import orjson

from policy.errors import SqlError
from policy.model import Actor
from policy.needs import Need
from policy.records import Observation, dump_need, load_need
from proxy.store.errors import UNREACHABLE
from proxy.store.server.pool import Pool
from proxy.store.workers.peers import Payload, Peers
from proxy.store.workers.replica import Replica

log = logging.getLogger(__name__)

MAX_PER_USER = 20_000
"""Different needs that are kept for one user. Those seen longest ago make room."""
_MAX_PENDING = 20_000
"""Different statements of one account, between two flushes."""
_FLUSH_EVERY = 1.0
_FLUSH = "flush observations"

_ADD = """
    INSERT INTO rolegate.observation AS o
    SELECT $1, n.user_id, n.digest, n.record, n.count, now()
    FROM unnest($2::bigint[], $3::bytea[], $4::json[], $5::bigint[]) AS n(user_id, digest, record, count)
    WHERE EXISTS (SELECT FROM rolegate.account WHERE id = $1 AND name IS NOT NULL)
    ORDER BY n.user_id, n.digest
    ON CONFLICT (account_id, user_id, digest) DO UPDATE SET count = o.count + excluded.count, last_seen = now()
"""
_READ = """
    SELECT record, count, last_seen FROM rolegate.observation WHERE account_id = $1 AND user_id = $2
    ORDER BY last_seen, digest
"""
_USERS = "SELECT account_id, user_id, count(*) FROM rolegate.observation GROUP BY 1, 2"
_TRIM = """
    DELETE FROM rolegate.observation WHERE (account_id, user_id, digest) IN (
        SELECT account_id, user_id, digest FROM rolegate.observation WHERE account_id = $1 AND user_id = $2
        ORDER BY last_seen DESC OFFSET $3)
"""


@dataclass(slots=True)
class _Sighting:
    needs: tuple[Need, ...]
    count: int


Counts = dict[tuple[int, int, bool, int, str | None], _Sighting]
"""By user, primary role, secondary roles, the identity of the needs, and the code. A cached statement brings the same
tuple each time, and hashing what is in it would cost more than the rest of the statement's way through the proxy."""


class Observations:
    def __init__(self, pool: Pool, peers: Peers) -> None:
        self._pool = pool
        self._peers = peers
        self._pending: dict[int, Counts] = {}
        self._flushing = asyncio.Lock()
        peers.handle(_FLUSH, self._flush_for_peer)

    def record(self, actor: Actor, needs: tuple[Need, ...], opaque: str | None) -> None:
        if not needs and not opaque:
            return
        counts = self._pending.setdefault(actor.account.id, {})
        key = (actor.user, actor.primary, actor.secondary, id(needs), opaque)
        if sighting := counts.get(key):
            sighting.count += 1
        elif len(counts) < _MAX_PENDING:
            counts[key] = _Sighting(needs, 1)

    async def fetch(self, account_id: int, user_id: int) -> list[Observation]:
        """Includes what any healthy worker has recorded up to now."""
        await self._peers.ask(_FLUSH, {})
        try:
            rows = await self._pool.fetch(_READ, account_id, user_id)
        except UNREACHABLE as error:
            raise SqlError("57P03", "the policy store is not available") from error
        return [_observation(orjson.loads(record), count, last_seen) for record, count, last_seen in rows]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_EVERY)
            try:
                await self._flush()
            except Exception:
                log.exception("could not store observations")

    async def close(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._flush(), 1)

    async def trim(self, replica: Replica) -> None:
        """Forget dropped users, and keep the others within bounds."""
        users = await self._pool.fetch(_USERS)
        await replica.refresh()  # After reading them, so that a missing user can't be a new one.
        for account_id, user_id, count in users:
            account = replica.accounts.get(account_id)
            if account is not None and user_id not in account.users:
                await self._pool.fetch(_TRIM, account_id, user_id, 0)
            elif count > MAX_PER_USER:
                await self._pool.fetch(_TRIM, account_id, user_id, MAX_PER_USER)

    async def _flush_for_peer(self, _: Payload) -> None:
        await self._flush()

    async def _flush(self) -> None:
        async with self._flushing:
            for account_id in list(self._pending):
                counts = self._pending.pop(account_id)
                try:
                    await self._add(account_id, counts)
                except (*UNREACHABLE, asyncio.CancelledError) as error:
                    for key, later in self._pending.get(account_id, {}).items():
                        counts.setdefault(key, _Sighting(later.needs, 0)).count += later.count
                    self._pending[account_id] = counts
                    if isinstance(error, asyncio.CancelledError):
                        raise
                    return

    async def _add(self, account_id: int, counts: Counts) -> None:
        records: Counter[tuple[int, bytes]] = Counter()
        for (user, primary, secondary, _, opaque), sighting in counts.items():
            seen: list[dict[str, Any]] = [{"need": dump_need(need)} for need in sighting.needs]
            for what in [*seen, {"opaque": opaque}] if opaque else seen:
                records[user, orjson.dumps({"primary": primary, "secondary": secondary, **what})] += sighting.count
        if records:
            rows = [(user, hashlib.sha256(text).digest(), text.decode(), n) for (user, text), n in records.items()]
            await self._pool.fetch(_ADD, account_id, *zip(*rows, strict=True))


def _observation(record: dict[str, Any], count: int, last_seen: datetime) -> Observation:
    need = load_need(record["need"]) if "need" in record else None
    return Observation(need, record.get("opaque"), count, last_seen, record["primary"], record["secondary"])
