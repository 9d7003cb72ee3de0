"""A worker: one event loop that accepts clients from the shared port. The supervisor runs this module."""

import asyncio
import ctypes
import gc
import logging
import os
import signal
import socket
import sys
import time
from contextlib import suppress

import uvloop

from proxy.login.certificates import CertificateError
from proxy.login.door import FrontDoor
from proxy.monitor import Limit, Recorder, health
from proxy.monitor.audit import AuditFeed
from proxy.monitor.cells import Cells
from proxy.server import start_logging
from proxy.server.acceptor import Acceptor
from proxy.server.orders import Channel, Drain, Reload, Start, Started
from proxy.session import Sessions
from proxy.store import StartupError, Store
from proxy.upstream.lock_table import LockWatch

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.5
CLOSE_SECONDS = 3.0
_PR_SET_PDEATHSIG = 1


class Worker:
    def __init__(self, channel: Channel, start: Start) -> None:
        self._channel = channel
        self._start = start
        self._settings = start.settings
        self._cells = Cells(start.cells)
        self._listener = _adopt(start.listener)
        self._door: FrontDoor | None = None
        self._stop: asyncio.Future[Drain] = asyncio.Future()
        self._hurry = asyncio.Event()

    async def run(self) -> int:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._drain, Drain(self._settings.drain_timeout))
        obeying = asyncio.create_task(self._obey())
        try:
            store = await self._open_store()
            if store is not None:
                try:
                    await self._serve(store)
                finally:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(store.close(), CLOSE_SECONDS)
        except (StartupError, CertificateError) as error:
            self._channel.send(Started(str(error)))
            await asyncio.sleep(0)
            return 1
        finally:
            obeying.cancel()
        return 0

    async def _open_store(self) -> Store | None:
        settings = self._settings
        assert settings.upstream is not None
        reported = ""
        while not self._stop.done():
            try:
                return await Store.open(
                    settings.upstream, root_password=None, home=settings.home_database, visiting=True, home_only=True
                )
            except StartupError as error:
                if not self._start.patient:
                    raise
                if str(error) != reported:
                    log.warning("%s; trying again", reported := str(error))
                await asyncio.wait([self._stop], timeout=RETRY_SECONDS)
        return None

    async def _serve(self, store: Store) -> None:
        settings, audit = self._settings, await self._open_audit()
        recorder = Recorder(
            self._cells, audit, audit_allowed=settings.audit_allowed, labelled_accounts=settings.metrics_accounts
        )
        sessions = Sessions(store, settings, recorder)
        self._door = door = FrontDoor(store, settings, recorder, sessions.start, self._start.shared_directory)
        await store.start()
        recorder.policy_loaded(store.accounts.values())
        store.on_policy.append(lambda account: recorder.policy_changed(account, store.accounts.get(account)))
        # What was loaded so far lasts for good, and need not be scanned by each collection.
        gc.freeze()
        # The default of 700 would set off a collection every few new statements, whose plans all live on.
        gc.set_threshold(5000)

        lock_watch = LockWatch(store, lambda pid, reason: sessions.stop(pid, reason, Limit.LOCK_TABLE))
        watching = asyncio.create_task(lock_watch.run())
        acceptor = Acceptor(self._listener, door.protocol)
        self._beat(store)
        self._channel.send(Started())
        drain = await self._stop

        await acceptor.close()
        finishing = asyncio.create_task(self._finish(drain, door, sessions, recorder))
        hurrying = asyncio.create_task(self._hurry.wait())
        await asyncio.wait([finishing, hurrying], return_when=asyncio.FIRST_COMPLETED)
        hurrying.cancel()
        watching.cancel()
        door.close()
        if finishing.cancel():
            await sessions.drain(0)
        else:
            finishing.result()
        if audit is not None:
            await audit.flush(1)

    async def _finish(self, drain: Drain, door: FrontDoor, sessions: Sessions, recorder: Recorder) -> None:
        began = time.monotonic()
        with suppress(TimeoutError):
            await asyncio.wait_for(door.finish_logins(), drain.seconds)
        while recorder.open_sessions and time.monotonic() < began + min(drain.linger, drain.seconds):
            await asyncio.sleep(0.05)
        await sessions.drain(max(0, began + drain.seconds - time.monotonic()))

    async def _open_audit(self) -> AuditFeed | None:
        if self._start.audit is None:
            return None
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_unix_connection(asyncio.Protocol, sock=_adopt(self._start.audit))
        return AuditFeed(transport, self._cells)

    def _beat(self, store: Store) -> None:
        asyncio.get_running_loop().call_later(health.BEAT_SECONDS, self._beat, store)
        ready_until = store.lease_until if store.ready else 0
        health.beat(self._cells, ready_until=ready_until, policy_age=store.policy_age, upstream_up=store.upstream_up)

    async def _obey(self) -> None:
        while order := await self._channel.receive():
            if isinstance(order, Drain):
                self._drain(order)
            elif isinstance(order, Reload) and self._door is not None:
                self._door.reload_certificates()
        # The supervisor was killed. Holding on to the port would keep its replacement from starting.
        os._exit(1)

    def _drain(self, drain: Drain) -> None:
        if not self._stop.done():
            self._stop.set_result(drain)
        elif not drain.seconds:
            self._hurry.set()


def _adopt(descriptor: int) -> socket.socket:
    os.set_inheritable(descriptor, False)
    return socket.socket(fileno=descriptor)


async def _main(descriptor: int) -> int:
    channel = Channel(*await asyncio.open_unix_connection(sock=_adopt(descriptor)))
    start = await channel.receive()
    return await Worker(channel, start).run() if isinstance(start, Start) else 1


if __name__ == "__main__":
    # The supervisor passes these on as orders.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # A worker that is stopped or busy would not see the channel close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    start_logging()
    sys.exit(uvloop.run(_main(int(sys.argv[1]))))
