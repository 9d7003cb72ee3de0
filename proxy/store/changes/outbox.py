"""The outbox: how a policy change commits together with a client's transaction.

The change crosses the client's own connection, where tenant code can have PostgreSQL echo parameters. So it is
encrypted, and its token is good for one ticket, one backend and one minute.
"""

import hashlib
import logging
import os
import struct
from collections.abc import Sequence
from uuid import UUID

import asyncpg
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from proxy.store.keys import Keys
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool

log = logging.getLogger(__name__)

WRITE = "SELECT rolegate.write_outbox($1::pg_catalog.bytea, $2::pg_catalog.bytea, $3::pg_catalog.bytea)"
_TOKEN_SECONDS = 60
_NONCE = 12

_END_COMMIT = """
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 2 AND classid = rolegate.ticket_lock($1)::oid AND objid = pid::oid
"""
# A row outlasts its token, or the ticket could be used again. It also outlasts its claim, however old.
_PURGE = "DELETE FROM rolegate.outbox WHERE written_at < $1::timestamptz - interval '2 min' AND ticket <> ALL ($2)"


class Outbox:
    def __init__(self, pool: Pool, keys: Keys) -> None:
        self._pool = pool
        self._token_keys = keys.token
        self._cipher = AESGCM(keys.derive("outbox"))

    def parameters(self, ticket: UUID, granted: int, backend: int, change: bytes) -> tuple[bytes, bytes, bytes]:
        """The parameters of `WRITE`. `granted` is the server's time, in seconds."""
        terms = struct.pack("!16sqi", ticket.bytes, granted + _TOKEN_SECONDS, backend)
        nonce = os.urandom(_NONCE)
        sealed = nonce + self._cipher.encrypt(nonce, change, ticket.bytes)
        inner, outer = self._token_keys
        return terms, sealed, hashlib.sha256(outer + hashlib.sha256(inner + terms + sealed).digest()).digest()

    async def close(self, ticket: UUID, databases: Sequence[str], grace: float) -> bytes | None:
        """The change that committed under the ticket. After None, none ever will.

        A commit that is still in flight gets `grace` seconds. Then its backend is ended, which decides it either way.
        """
        for database in databases:
            if sealed := await self._close_in(database, ticket, grace):
                return self._cipher.decrypt(sealed[:_NONCE], sealed[_NONCE:], ticket.bytes)
        return None

    async def purge(self, database: str) -> None:
        now, claimed = (await self._pool.fetch("SELECT now(), ARRAY(SELECT ticket FROM rolegate.claim)"))[0]
        await self._pool.fetch(_PURGE, now, claimed, database=database)

    async def _close_in(self, database: str, ticket: UUID, grace: float) -> bytes | None:
        async for waited in attempts(grace + 5, longest=0.1):
            try:
                sealed: bytes | None = await self._pool.value(
                    "SELECT rolegate.close_outbox($1)", ticket, database=database
                )
                return sealed
            except (asyncpg.InvalidCatalogNameError, asyncpg.InvalidSchemaNameError):
                return None  # The database was dropped or released, or is not made yet.
            except asyncpg.LockNotAvailableError:
                if waited >= grace and await self._pool.fetch(_END_COMMIT, ticket):
                    log.warning("ended a client's session, whose policy change was too slow to commit")
        raise TimeoutError("a policy change is still committing")
