"""Gets a session its upstream connection, from the pool or by logging in, and mends what would prevent that."""

import asyncio
import functools
import logging
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from policy.errors import SqlError
from policy.login import eviction
from policy.model import Actor
from proxy.naming import DATABASE_SETTING
from proxy.settings import Settings
from proxy.store import Store
from proxy.upstream.connection import UpstreamConnection, UpstreamError
from proxy.upstream.custom_settings import CustomSettings, Definitions
from proxy.upstream.endpoint import Endpoint, Security
from proxy.upstream.handshake import ForeignPassword, log_in
from proxy.upstream.pool import Pool, Purpose
from proxy.upstream.room import NoRoom, Room
from proxy.wire.messages import query
from proxy.wire.startup import MAX_PACKET, startup_packet

log = logging.getLogger(__name__)

TOO_MANY_CONNECTIONS = "53300"
CANNOT_CONNECT_NOW = "57P03"

_CONNECT_TIMEOUT = 10.0
_PAUSES = (0.0, 0.05, 0.25, 0.7)
"""Before each attempt. A backend takes a moment to leave, and a new role or database to be created."""
_POOL_SHARE = 4
"""A proxy's idle connections take at most this fraction of the upstream's max_connections: one in four."""
_MAKE_ROOM = "make_room"
_PROBE = query(
    "SET LOCAL statement_timeout = 0; SHOW max_connections;"
    "SELECT rolegate.login_altered(), rolegate_catalog.register_backend()"
)

# Values in the startup packet override what tenant code may have stored with ALTER ROLE, and RESET returns to them.
_DEFAULTS = {"backslash_quote": "safe_encoding"}
_PINNED = {"standard_conforming_strings": "on", "role": "none"}

# What an error at login says about its cause, by SQLSTATE or its class.
_CLIENT_OPTION = ("22", "42", "55P02", "0A000")
_ALTERED_ROLE = ("28P01", "42501", "58P01")
_NOT_CREATED_YET = ("28000", "3D000")
_LOCK_TABLE_FULL = "53200"


class Connector:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._settings = settings
        self._security = Security.from_options(store.dsn_options)
        self._pool = Pool(0, settings.pool_idle_timeout)
        self._connections: weakref.WeakSet[UpstreamConnection] = weakref.WeakSet()
        self._room = Room(store)
        self._custom_settings = CustomSettings(store, self._definitions_changed)
        self._asking: asyncio.Task[None] | None = None
        self._closed = False
        store.backends.held = lambda: {each.pid for each in self._connections if not each.transport.is_closing()}
        store.on_policy.append(self._policy_changed)
        store.peers.handle(_MAKE_ROOM, self._make_room)

    async def connect(self, actor: Actor, options: Mapping[str, str]) -> UpstreamConnection:
        """`options` are settings that have been checked, in upstream names. Raises SqlError."""
        naming = self._store.naming
        database = naming.upstream_database(actor.account.databases[actor.database])
        await self._store.watch(database)
        parameters = {
            **_DEFAULTS,
            **options,
            **_PINNED,
            DATABASE_SETTING: str(actor.database),
            "user": naming.user(actor.user),
            "database": database,
        }
        packet = startup_packet(parameters.items())
        if len(packet) > MAX_PACKET:
            raise SqlError("54000", "the startup options are too long")
        purpose = Purpose(actor.account.id, actor.user, actor.database, self._endpoint(), packet)
        definitions = self._custom_settings.now(actor.account.id)
        connection = await self._pool.take(purpose)
        if connection is None:
            try:
                async with asyncio.timeout(_CONNECT_TIMEOUT):
                    connection = await self._open(purpose, actor)
            except (OSError, UpstreamError, NoRoom) as error:
                raise _for_client(error) from error
        connection.on_release = functools.partial(self._take_back, purpose, definitions, database)
        return connection

    def close(self) -> None:
        self._closed = True
        self._pool.drop_where(lambda _: True)

    def _endpoint(self) -> Endpoint:
        host, port = self._store.address
        return Endpoint(host, port, self._security)

    async def _open(self, purpose: Purpose, actor: Actor) -> UpstreamConnection:
        failure: Exception = ConnectionError("the settings of the upstream role keep being altered")
        repaired = False
        for pause in _PAUSES:
            if pause:
                await asyncio.sleep(pause)
            try:
                if connection := await self._log_in(purpose, actor):
                    return connection
            except NoRoom as error:
                failure = error
                await self._ask_for_room()
                continue
            except ForeignPassword as error:
                failure = error
            except UpstreamError as error:
                failure = error
                if error.sqlstate == TOO_MANY_CONNECTIONS:
                    await self._ask_for_room()
                    continue
                if error.sqlstate in (*_NOT_CREATED_YET, _LOCK_TABLE_FULL):
                    continue
                if error.sqlstate not in _ALTERED_ROLE or (repaired and error.sqlstate.startswith(_CLIENT_OPTION)):
                    raise
            repaired = await self._repair(purpose.user)
        raise failure

    async def _log_in(self, purpose: Purpose, actor: Actor) -> UpstreamConnection | None:
        """None if the login brought settings of tenant code's making."""
        with ExitStack() as undo:
            async with self._room.for_one(actor):
                connection = await log_in(purpose.endpoint, purpose.packet, self._store.upstream_password(purpose.user))
                undo.callback(connection.terminate)
                self._connections.add(connection)
                connection.on_close = functools.partial(self._store.backends.end_soon, connection.pid, purpose.user)
                if not await self._is_intact(connection):
                    return None
            undo.pop_all()
        return connection

    async def _is_intact(self, connection: UpstreamConnection) -> bool:
        try:
            connection.stream.write(_PROBE)
            limit, altered = await connection.until_ready()
            share = min(self._settings.pool_size, int(limit) // _POOL_SHARE)
            self._pool.capacity = share and max(1, share // self._settings.workers)
        except UpstreamError as error:
            if error.sqlstate == _LOCK_TABLE_FULL:
                raise
            # A statement_timeout of a millisecond may strike before the check has lifted it.
            if error.sqlstate != "57014":
                raise ConnectionError(f"could not check the login: {error}") from error
            return False
        return altered == b"f"

    async def _repair(self, user: int) -> bool:
        """It may fail because another login is repairing the same role, so the next attempt is still worth making."""
        try:
            await self._store.repair_login(user)
        except Exception as error:
            log.warning("could not repair the upstream role of user %d: %s", user, error)
            return False
        return True

    async def _ask_for_room(self) -> None:
        """Logins that are refused together ask once."""
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(self._ask_peers_for_room())
        await asyncio.shield(self._asking)

    async def _ask_peers_for_room(self) -> None:
        try:
            await self._store.peers.ask(_MAKE_ROOM, {})
        except Exception as error:
            log.warning("could not ask the other workers to close their idle connections: %s", error)

    async def _make_room(self, _: dict[str, Any]) -> None:
        self._pool.drop_where(lambda _: True)

    def _take_back(
        self, purpose: Purpose, definitions: Definitions, database: str, connection: UpstreamConnection
    ) -> None:
        if self._closed or self._is_evicted(purpose) or purpose.endpoint != self._endpoint():
            connection.terminate()
        else:
            is_clean = functools.partial(self._custom_settings.none_since, definitions, purpose.account, database)
            self._pool.put(purpose, connection, is_clean)

    def _definitions_changed(self, account: int) -> None:
        self._pool.drop_where(lambda purpose: purpose.account == account)

    def _policy_changed(self, account: int) -> None:
        self._pool.drop_where(lambda purpose: purpose.account == account and self._is_evicted(purpose))

    def _is_evicted(self, purpose: Purpose) -> bool:
        return eviction(self._store.accounts.get(purpose.account), purpose.user, purpose.database) is not None


def _for_client(error: OSError | UpstreamError | NoRoom) -> SqlError:
    """Pass on what the client's own options caused. The rest may name upstream roles and hosts, so it is logged."""
    if isinstance(error, NoRoom):
        return SqlError(
            TOO_MANY_CONNECTIONS,
            "sorry, too many clients already: PostgreSQL's last connections are kept for others",
            hint="Close some of the account's sessions, or ask the operator to raise max_connections.",
        )
    if isinstance(error, UpstreamError):
        if error.sqlstate.startswith(_CLIENT_OPTION):
            return SqlError(error.sqlstate, str(error), detail=error.fields.get(b"D"), hint=error.fields.get(b"H"))
        if error.sqlstate == TOO_MANY_CONNECTIONS:
            return SqlError(TOO_MANY_CONNECTIONS, "sorry, too many clients already", detail="PostgreSQL is full.")
    log.warning("could not connect upstream: %s", str(error) or "timed out")
    return SqlError(CANNOT_CONNECT_NOW, "the upstream server is not available", hint="The proxy's log has the reason.")
