"""A connection that a coroutine reads message by message, until a session takes its transport over."""

import asyncio
import contextlib
import ssl
from collections.abc import Callable
from typing import cast

from policy.errors import SqlError
from proxy.wire.messages import PROTOCOL_VIOLATION

_UNREAD_LIMIT = 1 << 16


class Stream(asyncio.Protocol):
    """Unlike asyncio's streams it can tell what has arrived unasked, and hand it over with the transport."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.unread = bytearray()
        self.lost = False
        self.on_unasked: Callable[[], None] | None = None
        """Called when data arrives, or the connection ends, while nobody is reading."""
        self._reader: asyncio.Future[None] | None = None
        self._paused = False

    @classmethod
    def taking_over(cls, transport: asyncio.Transport) -> "Stream":
        stream = cls()
        stream.transport = transport
        transport.set_protocol(stream)
        transport.resume_reading()
        return stream

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.unread += data
        if len(self.unread) > _UNREAD_LIMIT and not self._paused:
            self._paused = True
            self.transport.pause_reading()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._wake()

    @property
    def tls(self) -> ssl.SSLObject | None:
        return cast(ssl.SSLObject | None, self.transport.get_extra_info("ssl_object"))

    def write(self, data: bytes) -> None:
        if self.lost or self.transport.is_closing():
            raise ConnectionResetError("the connection is closed")
        self.transport.write(data)

    async def peek(self, size: int) -> bytes:
        while len(self.unread) < size:
            if self.lost:
                raise ConnectionResetError("the connection is closed")
            self._resume()
            self._reader = asyncio.get_running_loop().create_future()
            try:
                await self._reader
            finally:
                self._reader = None
        return bytes(self.unread[:size])

    async def read(self, size: int) -> bytes:
        data = await self.peek(size)
        del self.unread[:size]
        return data

    async def read_message(self, limit: int) -> tuple[bytes, bytes]:
        """The next message's type and body. The length is checked before the body is waited for."""
        length = int.from_bytes((await self.peek(5))[1:], "big")
        if not 4 <= length <= limit:
            raise SqlError(PROTOCOL_VIOLATION, "invalid message length")
        data = await self.read(1 + length)
        return data[:1], data[5:]

    async def wait_closed(self) -> None:
        with contextlib.suppress(ConnectionResetError):
            while True:
                await self.read(1)

    async def start_tls(self, context: ssl.SSLContext, *, server_hostname: str | None = None) -> None:
        """Shake hands, as the server unless a host name is given. What is unread counts as the handshake's start."""
        loop = asyncio.get_running_loop()
        if self.unread:
            # start_tls puts its own protocol on the transport at once, and resumes reading only after this callback.
            loop.call_soon(_feed, self.transport, self.hand_over())
        secured = await loop.start_tls(
            self.transport, self, context, server_side=server_hostname is None, server_hostname=server_hostname
        )
        if secured is None:
            raise ConnectionResetError("the connection is closed")
        self.transport = secured

    def hand_over(self) -> bytes:
        """Take what is unread, and leave the transport reading for its next protocol."""
        data = bytes(self.unread)
        self.unread.clear()
        self._resume()
        return data

    def _resume(self) -> None:
        if self._paused and not self.lost:
            self._paused = False
            self.transport.resume_reading()

    def _wake(self) -> None:
        if self._reader is None:
            if self.on_unasked is not None:
                self.on_unasked()
        elif not self._reader.done():
            self._reader.set_result(None)


def _feed(transport: asyncio.Transport, data: bytes) -> None:
    if transport.is_closing():
        return
    protocol = cast(asyncio.BufferedProtocol, transport.get_protocol())
    while data:
        buffer = memoryview(protocol.get_buffer(len(data)))
        size = min(len(buffer), len(data))
        buffer[:size] = data[:size]
        protocol.buffer_updated(size)
        data = data[size:]
