"""The place of one worker, which is filled again whenever the worker ends."""

import asyncio
import logging
import os
import signal
import socket
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from proxy.monitor import health
from proxy.monitor.audit import AuditFile
from proxy.monitor.cells import Cells
from proxy.server.orders import Channel, Drain, Order, Start, Started
from proxy.settings import Settings

log = logging.getLogger(__name__)

SHORTEST_LIFE = 1.0
"""A worker that keeps failing is started once in this many seconds."""


class Slot:
    def __init__(
        self, number: int, settings: Settings, listener: socket.socket, audit: AuditFile | None, directory: Path
    ) -> None:
        self._settings = settings
        self._listener = listener
        self._audit = audit
        self._directory = directory
        self._cells_path = directory / f"cells-{number}"
        self._channel: Channel | None = None
        self._process: asyncio.subprocess.Process | None = None
        self._drain: Drain | None = None
        self.cells = Cells(self._cells_path)
        self.restarts = 0
        self.started: asyncio.Future[Started] = asyncio.Future()
        """How the first worker's start went."""

    async def keep_filled(self) -> None:
        """Return when a worker has drained, or the first one has failed to start."""
        while self._drain is None:
            born = time.monotonic()
            try:
                ending = await self._run_worker()
            except OSError as error:
                ending = f"could not be started: {error}"
            if not self.started.done():
                self.started.set_result(Started(f"a worker {ending}"))
            if self.started.result().error or self._drain is not None:
                return
            log.error("a worker %s; starting another", ending)
            self.restarts += 1
            await asyncio.sleep(max(0, born + SHORTEST_LIFE - time.monotonic()))

    def send(self, order: Order) -> None:
        if isinstance(order, Drain):
            self._drain = order
        if self._channel is not None:
            self._channel.send(order)

    def kill(self) -> None:
        if self._process is not None and self._process.returncode is None:
            with suppress(ProcessLookupError):
                self._process.kill()

    async def _run_worker(self) -> str:
        with ExitStack() as afterwards:
            afterwards.callback(health.bury, self.cells)
            with ExitStack() as theirs:
                ours, their_channel = socket.socketpair()
                afterwards.enter_context(ours)
                descriptors = [theirs.enter_context(their_channel).fileno(), self._listener.fileno()]
                feed = None
                if self._audit is not None:
                    our_feed, their_feed = socket.socketpair()
                    descriptors.append(feed := theirs.enter_context(their_feed).fileno())
                    sent = self._audit.attach(our_feed)
                    afterwards.callback(lambda: sent.set_result(self.cells.read("audit_sent")))
                # -P: a folder called `proxy` or `policy` where the operator happens to stand must not be imported.
                self._process = process = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", "-m", "proxy.server.worker", str(descriptors[0])),
                    stdin=asyncio.subprocess.DEVNULL,
                    pass_fds=descriptors,
                    env={name: value for name, value in os.environ.items() if not name.startswith("ROLEGATE_")},
                    start_new_session=True,
                )
            self._channel = channel = Channel(*await asyncio.open_unix_connection(sock=ours))
            afterwards.callback(channel.close)
            patient = self.started.done()
            channel.send(Start(self._settings, descriptors[1], feed, self._cells_path, self._directory, patient))
            if self._drain is not None:
                channel.send(self._drain)
            if isinstance(reply := await channel.receive(), Started):
                if not patient:
                    self.started.set_result(reply)
                elif reply.error:
                    log.error("%s", reply.error)
            status = await process.wait()
        # Whatever the worker started ends with it.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
        return f"(process {process.pid}) {how}"
