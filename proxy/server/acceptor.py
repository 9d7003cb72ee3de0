"""Taking clients from a port that other workers, and for a moment other proxies, accept on too."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress

log = logging.getLogger(__name__)

PAUSE_AFTER_FAILURE = 0.5


class Acceptor:
    """Takes one client for each turn of the loop, so that a busy worker leaves more of them to the others."""

    def __init__(self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        self._loop = asyncio.get_running_loop()
        self._listener = listener
        self._protocol = protocol
        self._arriving: set[asyncio.Task[None]] = set()
        self._paused: asyncio.TimerHandle | None = None
        listener.setblocking(False)
        self._resume()

    async def close(self) -> None:
        """Stop accepting. Return when every client that was accepted has its protocol."""
        if self._paused is not None:
            self._paused.cancel()
        self._loop.remove_reader(self._listener.fileno())
        self._listener.close()
        await asyncio.gather(*self._arriving)

    def _resume(self) -> None:
        self._loop.add_reader(self._listener.fileno(), self._accept)

    def _pause(self, seconds: float, then: Callable[[], None]) -> None:
        self._loop.remove_reader(self._listener.fileno())
        self._paused = self._loop.call_later(seconds, then)

    def _accept(self) -> None:
        try:
            client, _ = self._listener.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        except OSError as error:
            log.error("can't accept a connection: %s", error.strerror)
            self._pause(PAUSE_AFTER_FAILURE, self._resume)
            return
        task = self._loop.create_task(self._attach(client))
        self._arriving.add(task)
        task.add_done_callback(self._arriving.discard)

    async def _attach(self, client: socket.socket) -> None:
        with suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        try:
            await self._loop.connect_accepted_socket(self._protocol, client)
        except OSError:
            client.close()
