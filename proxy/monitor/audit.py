"""The audit log. Workers send lines over a socket, and threads of the supervisor write them.

A slow disk holds up those threads, then fills the socket, then the worker's buffer. Past that, lines are dropped
and counted; a query never waits.
"""

import asyncio
import json
import logging
import os
import socket
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from functools import lru_cache

from proxy.monitor.cells import Cells

log = logging.getLogger(__name__)

STANDARD_OUTPUT = "-"
BUFFER_BYTES = 4 * 1024 * 1024
BATCH_SECONDS = 0.02


def entry(event: str, decision: str, fields: Mapping[str, object]) -> bytes:
    """A line, less its start, which holds the time."""
    # All but ASCII is escaped, so no name can break a line or steer the terminal that shows it.
    return json.dumps({"event": event, "decision": decision, **fields})[1:].encode() + b"\n"


class AuditFeed:
    """A worker's end."""

    def __init__(self, transport: asyncio.WriteTransport, cells: Cells) -> None:
        self._transport = transport
        self._sent = cells["audit_sent",]
        self._lost = cells["audit_lost",]
        self._batch = bytearray()

    def write(self, entry: bytes) -> None:
        self.write_soon(entry)
        self._send()

    def write_soon(self, entry: bytes) -> None:
        """For lines that come with every statement, which share a system call."""
        if self._transport.is_closing() or self._transport.get_write_buffer_size() + len(self._batch) > BUFFER_BYTES:
            self._lost.count += 1
            return
        if not self._batch:
            asyncio.get_running_loop().call_later(BATCH_SECONDS, self._send)
        second, micro = divmod(time.time_ns() // 1000, 1_000_000)
        self._batch += b'{"time": "%b.%06dZ", %b' % (_utc(second), micro, entry)
        self._sent.count += 1

    async def flush(self, seconds: float) -> None:
        self._send()
        deadline = time.monotonic() + seconds
        while self._transport.get_write_buffer_size() and time.monotonic() < deadline:
            await asyncio.sleep(0.01)

    def _send(self) -> None:
        if self._batch and not self._transport.is_closing():
            self._transport.write(bytes(self._batch))
        self._batch.clear()


@lru_cache(maxsize=1)
def _utc(second: int) -> bytes:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second)).encode()


class AuditFile:
    """The supervisor's end."""

    def __init__(self, path: str) -> None:
        self.lost = 0
        self._path = path
        self._descriptor = os.dup(1) if path == STANDARD_OUTPUT else self._open()
        self._writing = threading.Lock()
        self._torn = self._failing = False
        self._threads: list[threading.Thread] = []

    def reopen(self) -> None:
        if self._path == STANDARD_OUTPUT:
            return
        try:
            fresh = self._open()
        except OSError as error:
            log.error("can't reopen the audit log %s: %s; keeping the file that is open", self._path, error.strerror)
            return
        os.dup2(fresh, self._descriptor, inheritable=False)
        os.close(fresh)

    def attach(self, feed: socket.socket) -> Future[int]:
        """Copy a worker's lines. When it ends, put in the future how many it sent: the rest were lost with it."""
        sent: Future[int] = Future()
        thread = threading.Thread(target=self._copy, args=(feed, sent), name="audit", daemon=True)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        thread.start()
        return sent

    def finish(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        if any(thread.is_alive() for thread in self._threads):
            log.error("the audit log %s is stalled; its last lines are lost", self._path)

    def _open(self) -> int:
        # O_NONBLOCK makes a pipe without a reader an error, where it would be a hang.
        descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
        os.set_blocking(descriptor, True)
        return descriptor

    def _copy(self, feed: socket.socket, sent: Future[int]) -> None:
        received, rest = 0, b""
        with feed:
            while chunk := feed.recv(256 * 1024):
                lines, newline, rest = (rest + chunk).rpartition(b"\n")
                if newline:
                    received += lines.count(b"\n") + 1
                    self._write(lines + newline)
        missing = sent.result() - received
        with self._writing:
            self.lost += max(0, missing)

    def _write(self, lines: bytes) -> None:
        with self._writing:
            try:
                # A line that a full disk cut short must not swallow the next one.
                if self._torn and os.fstat(self._descriptor).st_size:
                    os.write(self._descriptor, b"\n")
                self._torn = False
                while lines:
                    written = os.write(self._descriptor, lines)
                    self._torn = not lines.endswith(b"\n", 0, written)
                    lines = lines[written:]
                self._failing = False
            except OSError as error:
                self.lost += lines.count(b"\n")
                if not self._failing:
                    log.error("can't write to the audit log %s: %s; lines are being lost", self._path, error.strerror)
                self._failing = True
