"""The front door: takes a client from its first byte to its first ReadyForQuery, and hands it to a session."""

import asyncio
import functools
import logging
import resource
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from policy.errors import SqlError
from policy.login import admit, switch_role
from policy.model import Account, Actor, User
from policy.sql.settings import codec_for
from proxy.login.admission import Admission, Cancellable
from proxy.login.cancel import CancelKeys
from proxy.login.certificates import CertificateError, Certificates, load_certificates
from proxy.login.lobby import Lobby
from proxy.login.negotiation import negotiate
from proxy.login.options import Options, read_options
from proxy.login.origins import is_loopback, origin_of
from proxy.login.parameters import client_parameter
from proxy.login.password import INVALID_PASSWORD, Claim, check_password
from proxy.login.scram import INVALID_AUTHORIZATION
from proxy.login.seats import Seats
from proxy.login.throttle import Throttle
from proxy.monitor import Limit, Recorder
from proxy.names import NameMap, upstream_setting
from proxy.settings import Settings
from proxy.store import Store
from proxy.upstream.connection import UpstreamConnection
from proxy.upstream.connector import CANNOT_CONNECT_NOW, TOO_MANY_CONNECTIONS, Connector
from proxy.upstream.endpoint import keep_alive
from proxy.wire.messages import error_response, message, parameter_status
from proxy.wire.startup import CancelRequest, Startup, backend_key_data, negotiation
from proxy.wire.stream import Stream

log = logging.getLogger(__name__)

_LEASE_WAIT = 2.0
_LOBBY_SIZE = 1024
_LONGEST_THROTTLE = 3.0
_READY = message(b"Z", b"I")
_RESULTS = {INVALID_PASSWORD: "failed", TOO_MANY_CONNECTIONS: "limited", CANNOT_CONNECT_NOW: "unavailable"}


class _Visitor(Stream):
    """A client that is logging in."""

    def __init__(self, on_arrival: Callable[["_Visitor"], asyncio.Task[None]]) -> None:
        super().__init__()
        self._on_arrival = on_arrival
        self.address = ""
        self.account: Account | None = None
        self.user: User | None = None
        """These two are for the record, and are set even if the password turns out wrong."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        peer = transport.get_extra_info("peername")
        if not peer:  # reset before it was accepted
            self.transport.abort()
            return
        self.address = peer[0]
        keep_alive(transport)
        self.login = self._on_arrival(self)


@dataclass(frozen=True, slots=True)
class _Request:
    """What a client asked for, once it has proved its password."""

    claim: Claim
    user: User
    database: str
    options: Options
    minor: int


class FrontDoor:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        recorder: Recorder,
        start_session: Callable[[Admission], Cancellable],
        shared_directory: Path | None = None,
    ) -> None:
        """Workers that are given the same directory share their limits on connections."""
        self._store = store
        self._settings = settings
        self._recorder = recorder
        self._start_session = start_session
        self._certificates = self._load_certificates()
        self._connector = Connector(store, settings)
        self._cancel_keys = CancelKeys(store)
        self._seats = Seats(shared_directory, settings.max_connections, settings.max_account_connections)
        self._throttle = Throttle(longest_wait=min(_LONGEST_THROTTLE, settings.login_timeout / 2))
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._lobby = Lobby(min(_LOBBY_SIZE, descriptors // 4) if descriptors > 0 else _LOBBY_SIZE)
        self._logins: set[asyncio.Task[None]] = set()

    def protocol(self) -> asyncio.Protocol:
        return _Visitor(self._receive)

    def reload_certificates(self) -> None:
        """New connections get the new certificate. If it can't be used, the old one stays."""
        try:
            self._certificates = self._load_certificates()
        except CertificateError as error:
            log.error("%s; keeping the certificate that is in use", error)

    async def finish_logins(self) -> None:
        """Wait for the logins and cancel requests in progress. The time limit on each bounds the wait."""
        while self._logins:
            await asyncio.wait(self._logins)

    def close(self) -> None:
        for login in self._logins:
            login.cancel()
        self._connector.close()

    def _load_certificates(self) -> Certificates | None:
        if self._settings.tls_cert is None or self._settings.tls_key is None:
            return None
        return load_certificates(self._settings.tls_cert, self._settings.tls_key)

    def _receive(self, client: _Visitor) -> asyncio.Task[None]:
        login = asyncio.get_running_loop().create_task(self._serve(client))
        self._logins.add(login)
        self._lobby.enter(origin_of(client.address), login)
        login.add_done_callback(functools.partial(self._forget, client))
        return login

    def _forget(self, client: _Visitor, login: asyncio.Task[None]) -> None:
        self._logins.remove(login)
        self._lobby.leave(origin_of(client.address), login)
        if login.cancelled():
            client.transport.abort()

    async def _serve(self, client: _Visitor) -> None:
        certificates = self._certificates
        try:
            async with asyncio.timeout(self._settings.login_timeout):
                packet = await negotiate(client, certificates)
                if isinstance(packet, CancelRequest):
                    await self._cancel_keys.cancel(packet)
                    client.transport.close()
                else:
                    await self._log_in(client, packet, certificates.binding if certificates and client.tls else None)
        except SqlError as error:
            _turn_away(client, error)
        except OSError:
            # It hung up, failed its handshake or ran out of time. PostgreSQL says nothing then either.
            client.transport.abort()
        except Exception:
            log.exception("a login from %s failed unexpectedly", client.address)
            _turn_away(client, SqlError("XX000", "internal error during login"))

    async def _log_in(self, client: _Visitor, startup: Startup, binding: bytes | None) -> None:
        try:
            request = await self._authenticate(client, startup, binding)
            self._lobby.leave(origin_of(client.address), client.login)
            await self._let_in(client, request)
        except SqlError as error:
            self._record(_RESULTS.get(error.sqlstate, "refused"), client)
            raise
        self._record("ok", client)

    async def _authenticate(self, client: _Visitor, startup: Startup, binding: bytes | None) -> _Request:
        if reply := negotiation(startup):
            client.write(reply)
        fields = dict(startup.parameters)
        if not fields.get("user"):
            raise SqlError(INVALID_AUTHORIZATION, "no PostgreSQL user name specified in startup packet")
        if client.tls is None and not self._settings.allow_plaintext and not is_loopback(client.address):
            raise SqlError(INVALID_AUTHORIZATION, "connections from other hosts must use TLS")
        await self._need_lease()

        claim = Claim.of(_printable(fields["user"]), self._settings.default_account)
        client.account, client.user = claim.look_up(self._store)
        acceptance = await check_password(client, claim, client.user, self._store.login_secret, binding)
        await self._throttle.judge(origin_of(client.address), claim.name, right=acceptance is not None)
        if acceptance is None or client.user is None:
            raise claim.refusal()
        client.write(acceptance)
        database = _printable(fields.get("database", "")) or claim.text
        return _Request(claim, client.user, database, read_options(startup.parameters), startup.minor)

    async def _let_in(self, client: _Visitor, request: _Request) -> None:
        with ExitStack() as undo:
            first = self._actor_for(request)
            leave_seat = self._seats.take(first.account)
            undo.callback(leave_seat)
            upstream = await self._connect(request, first)
            undo.callback(upstream.close)

            # The policy may have moved meanwhile. From here on nothing waits, so the session misses no change.
            await self._need_lease()
            actor = self._actor_for(request)
            if actor.database != first.database or upstream.stream.lost or upstream.stream.unread:
                raise SqlError(CANNOT_CONNECT_NOW, "the upstream connection was lost during login")
            key = self._cancel_keys.issue(upstream, request.minor)
            client.write(_parameters(upstream, actor) + backend_key_data(key.pid, key.key) + _READY)

            ending = ExitStack()
            ending.callback(leave_seat)
            session = self._start_session(
                Admission(
                    actor,
                    client.transport,
                    client.hand_over(),
                    client.address,
                    upstream,
                    request.options.settings_for(first)["search_path"],
                    ending.close,
                )
            )
            undo.pop_all()
            # What was pending may already have ended the session.
            if not client.transport.is_closing():
                ending.callback(self._cancel_keys.register(key, session))

    def _actor_for(self, request: _Request) -> Actor:
        claim = request.claim
        account, user = claim.look_up(self._store)
        if account is None or user is None or (user.id, user.verifier) != (request.user.id, request.user.verifier):
            raise claim.refusal()
        actor = admit(account, user, claim.role, request.database, claim.text)
        return actor if request.options.role is None else switch_role(actor, request.options.role)

    async def _connect(self, request: _Request, actor: Actor) -> UpstreamConnection:
        account, store = actor.account, self._store
        names = NameMap(
            store.naming, account, account.databases[actor.database], account.users[actor.user], store.builtins
        )
        settings = request.options.settings_for(actor).items()
        return await self._connector.connect(
            actor, {name: upstream_setting(name, value, names) for name, value in settings}
        )

    async def _need_lease(self) -> None:
        if time.monotonic() >= self._store.lease_until and not await self._store.wait_for_lease(_LEASE_WAIT):
            raise SqlError(CANNOT_CONNECT_NOW, "the proxy can't reach its policy store, so it lets nobody in")

    def _record(self, result: str, client: _Visitor) -> None:
        account, user = client.account, client.user
        if result == "limited" and account is not None:
            self._recorder.limit_reached(account.name, Limit.CONNECTIONS)
        self._recorder.login(result, account.name if account else None, user.name if user else None, client.address)


def _parameters(upstream: UpstreamConnection, actor: Actor) -> bytes:
    codec = codec_for(upstream.parameters["client_encoding"])
    shown = ((name, client_parameter(name, value, actor)) for name, value in upstream.parameters.items())
    return b"".join(parameter_status(name, value, codec) for name, value in shown if value is not None)


def _turn_away(client: Stream, error: SqlError) -> None:
    if not client.transport.is_closing():
        client.transport.write(error_response(error, "FATAL"))
        client.transport.close()


def _printable(text: str) -> str:
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
