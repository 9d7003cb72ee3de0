"""`rolegate serve`: check everything that can be checked, start the upstream, and hand over to the supervisor."""

import asyncio
import ipaddress
import signal
from contextlib import ExitStack, closing
from dataclasses import replace

from policy.model import SYSTEM_ACCOUNT
from proxy.cli.options import UsageError
from proxy.cli.welcome import Welcome
from proxy.embedded import Embedded
from proxy.login.certificates import load_certificates
from proxy.monitor.audit import AuditFile
from proxy.server import ServerError
from proxy.server.ports import Ports, address_of, resolve_listen
from proxy.server.supervisor import Companion, Supervisor
from proxy.settings import Settings
from proxy.store import Store
from proxy.upgrade import rebuild

ADMINISTRATIVE_CONNECTIONS = 30
"""Room in the embedded server for each worker's own connections."""


def serve(settings: Settings, once_serving: Companion | None = None) -> None:
    """Return when the proxy has stopped. `once_serving` takes the place of the welcome."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    _check_transport_security(settings)
    with ExitStack() as stack:
        ports = stack.enter_context(closing(Ports.open(settings)))
        settings = replace(settings, listen=address_of(ports.clients), metrics_listen=address_of(ports.metrics))
        audit = _open_audit(settings.audit_log)
        welcome, embedded = Welcome(settings), None
        if settings.upstream is None:
            room = settings.max_connections + settings.pool_size + ADMINISTRATIVE_CONNECTIONS * (settings.workers + 1)
            embedded = stack.enter_context(Embedded(settings.data_dir, room))
            settings = replace(settings, upstream=embedded.dsn)
        asyncio.run(_install(settings, welcome))

        async def announce(_: Supervisor) -> None:
            welcome.announce()

        supervisor = Supervisor(replace(settings, root_password=None), ports, audit, embedded)
        try:
            asyncio.run(supervisor.run(once_serving or announce))
        finally:
            # `make` passes on a signal that the terminal has already sent here. What is left is short.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)


async def _install(settings: Settings, welcome: Welcome) -> None:
    assert settings.upstream is not None
    await rebuild(settings.upstream, settings.home_database)
    store = await Store.open(
        settings.upstream,
        root_password=settings.root_password,
        extensions=settings.extensions,
        home=settings.home_database,
    )
    try:
        system = store.account_named(SYSTEM_ACCOUNT)
        welcome.learn_root(system.user_named("root") if system else None, store.generated_root_password)
    finally:
        await store.close()


def _check_transport_security(settings: Settings) -> None:
    if settings.tls_cert is not None and settings.tls_key is not None:
        load_certificates(settings.tls_cert, settings.tls_key)
    elif not settings.allow_plaintext and not ipaddress.ip_address(resolve_listen(settings).host).is_loopback:
        raise UsageError(f"{settings.listen} is beyond loopback: give --tls-cert and --tls-key, or --allow-plaintext")


def _open_audit(path: str | None) -> AuditFile | None:
    try:
        return None if path is None else AuditFile(path)
    except OSError as error:
        raise ServerError(f"can't open the audit log {path}: {error.strerror}") from error
