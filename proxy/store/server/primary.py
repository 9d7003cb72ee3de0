"""Finds the primary among the DSN's hosts, and opens administrative connections to it."""

import asyncio
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from proxy.runner import INIT
from proxy.store.errors import StartupError, reason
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
    "standard_conforming_strings": "on",
    "backslash_quote": "safe_encoding",
    "array_nulls": "on",
    "transform_null_equals": "off",
    "quote_all_identifiers": "off",
    "default_transaction_isolation": "read committed",
    "default_transaction_read_only": "off",
    "synchronous_commit": "on",
    "rolegate.wall": "on",  # The event triggers let this connection's DDL pass.
    "statement_timeout": "0",
    "lock_timeout": "5s",
    "idle_session_timeout": "0",
    "idle_in_transaction_session_timeout": "10s",
    "client_min_messages": "warning",
    "exit_on_error": "off",
    "jit": "off",
    "log_parameter_max_length_on_error": "0",
    # The server ends the connections of a proxy that vanished.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
}

# The same, for a role that may set them.
_PRIVILEGED = {
    "session_replication_role": "origin",
    # Verifiers and keys travel as parameters, and an error's detail or context may quote them.
    "log_parameter_max_length": "0",
    "log_error_verbosity": "terse",
}
_SET_PRIVILEGED = """
    SELECT name, set_config(name, value, false) FROM unnest($1::text[], $2::text[]) AS setting (name, value)
    WHERE has_parameter_privilege(name, 'SET')
"""

# Whoever owns one of these schemas chooses the code that the connection runs.
_SCHEMAS = """
    SELECT nspname, r.rolname, NOT rolsuper AND r.rolname <> session_user, r.rolcreaterole,
           EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = 'format')
    FROM pg_namespace n JOIN pg_roles r ON r.oid = nspowner
    WHERE nspname ~ '^rolegate(_(anchor|catalog|extensions|information|native|wall))?$' ORDER BY nspname
"""
_TIMELINE = "SELECT system_identifier, left(pg_walfile_name(pg_current_wal_lsn()), 8) FROM pg_control_system()"


@dataclass(frozen=True, slots=True)
class _Candidate:
    address: Address
    connection: Connection
    system: int
    timeline: int
    settings: dict[str, str]


class Primary:
    def __init__(self, dsn: Dsn) -> None:
        self.dsn = dsn
        self.address = dsn.addresses[0]
        self.name = f"rolegate store {secrets.token_hex(8)}"
        """The application_name by which other processes know this one's connections."""
        self.runner: str | None = None
        """For a superuser's DSN, the role as which its connections act."""
        self.is_elevated: Callable[[str], bool] = lambda database: False
        """Whether new connections to a database act as the superuser all the same."""
        self._timelines: dict[int, int] = {}
        self._pinned = {**_PINNED, "application_name": self.name}

    async def connect(self, database: str, address: Address | None = None) -> Connection:
        host, port = address or self.address
        role = "none" if self.runner is None or self.is_elevated(database) else self.runner
        connection: Connection = await asyncpg.connect(
            self.dsn.for_asyncpg,
            host=host,
            port=port,
            database=database,
            timeout=_CONNECT_TIMEOUT,
            server_settings={**self._pinned, "role": role},
        )
        try:
            # The runner can name any database, and code of its own there could take the superuser's rights back.
            if self.runner is not None and not await has_own_schemas(connection, database) and role != "none":
                raise asyncpg.InvalidSchemaNameError(f'Rolegate is not installed in database "{database}"')
        except BaseException:
            connection.terminate()
            raise
        return connection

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
        self._pinned |= chosen.settings
        if chosen.connection.get_server_version().major >= 17:
            self._pinned["transaction_timeout"] = "0"
        return chosen.connection

    async def _probe(self, address: Address, databases: tuple[str, ...]) -> _Candidate | str:
        """The host as a candidate, or why it is none."""
        connection = None
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                connection = await self._connect_to_any(address, databases)
                if await connection.fetchval("SELECT pg_is_in_recovery()"):
                    raise ConnectionError("it is a standby")
                settings = await connection.fetch(_SET_PRIVILEGED, list(_PRIVILEGED), list(_PRIVILEGED.values()))
                system, digits = (await connection.fetch(_TIMELINE))[0]
            # A primary that comes back after a failover lacks every change since.
            if int(digits, 16) < self._timelines.get(system, 0):
                raise ConnectionError("another server was promoted in its place")
            candidate = _Candidate(address, connection, system, int(digits, 16), {row[0]: row[1] for row in settings})
            connection = None
            return candidate
        except asyncpg.InsufficientPrivilegeError as error:
            return f"{address[0]}:{address[1]}: {reason(error)} (for an ordinary role, run {INIT})"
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


async def has_own_schemas(connection: Connection, database: str) -> bool:
    """Whether Rolegate is installed. Refuses schemas that neither a superuser nor the DSN's user has made."""
    rows = await connection.fetch(_SCHEMAS)
    for schema, owner, foreign, creates_roles, is_store in rows:
        if foreign and is_store and creates_roles:
            raise StartupError(f'role "{owner}" has installed Rolegate in database "{database}": connect as that role')
        if foreign or (schema == "rolegate" and not is_store):
            raise StartupError(f'database "{database}" has a schema "{schema}" that Rolegate did not make')
    return any(row[0] == "rolegate" for row in rows)


def _candidates(probes: list[asyncio.Task[_Candidate | str]]) -> list[_Candidate]:
    results = [probe.result() for probe in probes if probe.done() and not probe.cancelled()]
    return [result for result in results if isinstance(result, _Candidate)]
