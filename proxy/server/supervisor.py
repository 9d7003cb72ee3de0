"""The process that the operator starts. It serves no session: it keeps the workers, the metrics and the audit log."""

import asyncio
import logging
import resource
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from proxy.embedded import Embedded, EmbeddedError
from proxy.monitor.audit import AuditFile
from proxy.monitor.endpoints import Endpoints
from proxy.monitor.health import Health
from proxy.monitor.metrics import Snapshot
from proxy.server import ServerError
from proxy.server.folder import shared_folder
from proxy.server.orders import Drain, Reload
from proxy.server.ports import Ports
from proxy.server.slot import Slot
from proxy.settings import Settings

log = logging.getLogger(__name__)

TAKEOVER_LINGER = 5.0
"""After a takeover, clients that have only just connected get this long to do their work and leave."""
KILL_AFTER = 6.0
"""How long past the deadline of a drain a worker may take to end."""

Companion = Callable[["Supervisor"], Coroutine[Any, Any, None]]


class Supervisor:
    def __init__(self, settings: Settings, ports: Ports, audit: AuditFile | None, embedded: Embedded | None) -> None:
        self.settings = settings
        self._ports = ports
        self._audit = audit
        self._embedded = embedded
        self._slots: list[Slot] = []
        self._endpoints = Endpoints(ports.metrics, self.snapshot, self._obstacle)
        self._stopping = asyncio.Event()
        self._serving = False

    async def run(self, once_serving: Companion) -> None:
        """Serve until a signal, a successor or `stop` ends it. `once_serving` runs meanwhile."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self.stop, Drain(self.settings.drain_timeout))
        loop.add_signal_handler(signal.SIGINT, self.stop, Drain(0))
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        _raise_descriptor_limit()
        with shared_folder() as directory:
            for number in range(self.settings.workers):
                self._slots.append(Slot(number, self.settings, self._ports.clients, self._audit, directory))
            workers = asyncio.gather(*(slot.keep_filled() for slot in self._slots))
            try:
                await self._serve(once_serving)
            except BaseException:
                self.stop(Drain(0))
                raise
            finally:
                self._ports.stop_listening()
                await workers
                self._endpoints.stop()
                if self._audit is not None:
                    self._audit.finish(2)

    def stop(self, drain: Drain) -> None:
        if self._serving and drain.seconds:
            log.info("draining: open transactions have %g s to end", drain.seconds)
        self._serving = False
        self._stopping.set()
        for slot in self._slots:
            slot.send(drain)
            asyncio.get_running_loop().call_later(drain.seconds + KILL_AFTER, slot.kill)

    def snapshot(self) -> Snapshot:
        values = [slot.cells.values() for slot in self._slots]
        restarts = sum(slot.restarts for slot in self._slots)
        return Snapshot(values, self._health(), restarts, self._audit.lost if self._audit else 0)

    async def _serve(self, once_serving: Companion) -> None:
        if self._ports.predecessor is None:
            self._endpoints.start()
        for slot in self._slots:
            started = await slot.started
            if self._stopping.is_set():
                return
            if started.error:
                raise ServerError(started.error)
        self._serving = True
        if self._ports.predecessor is not None:
            self._endpoints.start()
            self._ports.relieve_predecessor()
        duties = [asyncio.create_task(duty) for duty in (once_serving(self), self._hand_over(), self._keep_embedded())]
        for duty in duties:
            duty.add_done_callback(self._stop_if_failed)
        await self._stopping.wait()
        for duty in duties:
            duty.cancel()
        for outcome in await asyncio.gather(*duties, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome

    def _stop_if_failed(self, duty: asyncio.Task[None]) -> None:
        if not duty.cancelled() and duty.exception() is not None:
            self.stop(Drain(0))

    async def _hand_over(self) -> None:
        await self._ports.await_successor()
        log.info("a new proxy has taken over the port")
        await asyncio.to_thread(self._endpoints.stop)
        self.stop(Drain(self.settings.drain_timeout, TAKEOVER_LINGER))

    async def _keep_embedded(self) -> None:
        while self._embedded is not None:
            await asyncio.sleep(1)
            try:
                if await asyncio.to_thread(self._embedded.revive):
                    log.warning("the embedded PostgreSQL had stopped, and was started again")
            except (EmbeddedError, OSError) as error:
                log.error("%s", error)

    def _reload(self) -> None:
        if self._audit is not None:
            asyncio.get_running_loop().run_in_executor(None, self._audit.reopen)
        for slot in self._slots:
            slot.send(Reload())

    def _health(self) -> Health:
        return Health.of([slot.cells for slot in self._slots])

    def _obstacle(self) -> str | None:
        if not self._serving:
            return "draining" if self._stopping.is_set() else "starting"
        return self._health().obstacle


def _raise_descriptor_limit() -> None:
    """A session takes two descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
