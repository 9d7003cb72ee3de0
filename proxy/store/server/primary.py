"""Finds the primary among the DSN's hosts, and opens administrative connections to it."""

import asyncio
import secrets
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from proxy.store.errors import reason
from proxy.store.server.dsn import Address, Dsn

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

_CONNECT_TIMEOUT = 4.0
_STRAGGLERS = 0.3
"""Once a primary has answered, how long the other hosts have to show that they were promoted over it."""

# Sent at connect, so that they override whatever is stored for the role or the database, and RESET returns to them.
_PINNED = {
    "search_path": "pg_catalog, pg_temp",
    "role": "none",
    "standard_conforming_strings": "on",
    "backslash_quote": "safe_encoding",
    "array_nulls": "on",
    "transform_null_equals": "off",
    "quote_all_identifiers": "off",
    "default_transaction_isolation": "read committed",
    "default_transaction_read_only": "off",
    "synchronous_commit": "on",
    "session_replication_role": "origin",
    "statement_timeout": "0",
    "lock_timeout": "5s",
    "idle_session_timeout": "0",
    "idle_in_transaction_session_timeout": "10s",
    "client_min_messages": "warning",
    "exit_on_error": "off",
    "jit": "off",
    # Verifiers and keys travel as parameters, and an error's detail or context may quote them.
    "log_parameter_max_length": "0",
    "log_parameter_max_length_on_error": "0",
    "log_error_verbosity": "terse",
    # The server ends the connections of a proxy that vanished.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
}

_IDENTIFY = """
    SELECT pg_is_in_recovery() AS standby, current_setting('is_superuser')::boolean AS superuser, session_user AS name
"""
_TIMELINE = "SELECT system_identifier, left(pg_walfile_name(pg_current_wal_lsn()), 8) FROM pg_control_system()"


@dataclass(frozen=True, slots=True)
class _Candidate:
    address: Address
    connection: Connection
    system: int
    timeline: int


class Primary:
    def __init__(self, dsn: Dsn) -> None:
        self.dsn = dsn
        self.address = dsn.addresses[0]
        self.name = f"rolegate store {secrets.token_hex(8)}"
        """The application_name by which other processes know this one's connections."""
        self._timelines: dict[int, int] = {}
        self._pinned = {**_PINNED, "application_name": self.name}

    async def connect(self, database: str, address: Address | None = None) -> Connection:
        host, port = address or self.address
        return await asyncpg.connect(
            self.dsn.for_asyncpg,
            host=host,
            port=port,
            database=database,
            timeout=_CONNECT_TIMEOUT,
            server_settings=self._pinned,
        )

    async def find(self, *databases: str) -> Connection:
        """Point `address` at the primary, and return a connection to the first of `databases` that exists there."""
        probes = [asyncio.create_task(self._probe(address, databases)) for address in self.dsn.addresses]
        chosen = None
        try:
            waiting = set(probes)
            while waiting and not _candidates(probes):
                _, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            if waiting:
                await asyncio.wait(waiting, timeout=_STRAGGLERS)
            chosen = max(_candidates(probes), key=lambda candidate: candidate.timeline, default=None)
            if chosen is None:
                raise ConnectionError("; ".join(str(probe.result()) for probe in probes))
        finally:
            for candidate in _candidates(probes):
                if candidate is not chosen:
                    candidate.connection.terminate()
            for probe in probes:
                probe.cancel()
        self.address = chosen.address
        self._timelines[chosen.system] = chosen.timeline
        if chosen.connection.get_server_version().major >= 17:
            self._pinned["transaction_timeout"] = "0"
        return chosen.connection

    async def _probe(self, address: Address, databases: tuple[str, ...]) -> _Candidate | str:
        """The host as a candidate, or why it is none."""
        connection = None
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                connection = await self._connect_to_any(address, databases)
                standby, superuser, user = (await connection.fetch(_IDENTIFY))[0]
                if standby:
                    raise ConnectionError("it is a standby")
                if not superuser:
                    raise asyncpg.InsufficientPrivilegeError(user)
                system, digits = (await connection.fetch(_TIMELINE))[0]
            # A primary that comes back after a failover lacks every change since.
            if int(digits, 16) < self._timelines.get(system, 0):
                raise ConnectionError("another server was promoted in its place")
            candidate = _Candidate(address, connection, system, int(digits, 16))
            connection = None
            return candidate
        except asyncpg.InsufficientPrivilegeError:
            return f"{address[0]}:{address[1]}: the DSN's user must be a superuser"
        except (OSError, ValueError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError) as e:
            return f"{address[0]}:{address[1]}: {reason(e)}"
        finally:
            if connection is not None:
                connection.terminate()

    async def _connect_to_any(self, address: Address, databases: tuple[str, ...]) -> Connection:
        for database in databases[:-1]:
            try:
                return await self.connect(database, address)
            except asyncpg.InvalidCatalogNameError:
                continue
        return await self.connect(databases[-1], address)


def _candidates(probes: list[asyncio.Task[_Candidate | str]]) -> list[_Candidate]:
    results = [probe.result() for probe in probes if probe.done() and not probe.cancelled()]
    return [result for result in results if isinstance(result, _Candidate)]
