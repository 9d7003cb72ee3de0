"""One connection to PostgreSQL, logged in as a user's own upstream role."""

import asyncio
import logging
import secrets
from collections.abc import Callable

from proxy.upstream.endpoint import Endpoint
from proxy.wire.messages import message, parse_fields
from proxy.wire.startup import cancel_request
from proxy.wire.stream import Stream

log = logging.getLogger(__name__)

MAX_MESSAGE = 1 << 20
_CANCEL_TIMEOUT = 5.0


class UpstreamError(Exception):
    """An ErrorResponse to something that the proxy itself sent. Its text may hold upstream names."""

    def __init__(self, body: bytes) -> None:
        self.fields = {code: value.decode("utf-8", "replace") for code, value in parse_fields(body).items()}
        self.sqlstate = self.fields.get(b"C", "XX000")
        super().__init__(self.fields.get(b"M", "unknown error"))


class UpstreamConnection:
    def __init__(self, endpoint: Endpoint, stream: Stream) -> None:
        self.endpoint = endpoint
        self.stream = stream
        """Reads the transport whenever no session does."""
        self.transport = stream.transport
        self.pid = 0
        self.parameters: dict[str, str] = {}
        """The values that PostgreSQL last reported, in upstream names."""
        self.turn = secrets.randbits(16)
        """Goes up with each session that this connection serves, so that their cancel keys differ."""
        self.on_release: Callable[[UpstreamConnection], None] | None = None
        self.on_close: Callable[[], None] | None = None
        """Called when the connection is dropped while its backend may be at work."""
        self._key = b""
        self._tls = stream.tls is not None
        self._cancelled = False

    async def cancel(self) -> None:
        """Cancel what is running. Returns once PostgreSQL has signalled the backend, and works after `close` too."""
        self._cancelled = True
        try:
            async with asyncio.timeout(_CANCEL_TIMEOUT):
                stream = await self.endpoint.open(tls=self._tls)
                try:
                    stream.write(cancel_request(self.pid, self._key))
                    await stream.wait_closed()
                finally:
                    stream.transport.abort()
        except OSError as error:
            log.warning("could not send a cancel request upstream: %s", str(error) or "timed out")

    def release(self) -> None:
        """Give the connection back. It must be outside a transaction, with no reply owed or half read."""
        on_release, self.on_release = self.on_release, None
        # A cancel request may still be on its way, and must not meet the next session's statement.
        if on_release is None or self._cancelled or self.transport.is_closing():
            self.close()
        else:
            self.stream = Stream.taking_over(self.transport)
            on_release(self)

    def close(self) -> None:
        """Drop the connection, in whatever state, and have its backend ended."""
        self.on_release = None
        if self.on_close is not None and not self.transport.is_closing():
            self.on_close()
        self.transport.abort()

    def terminate(self) -> None:
        """Close an idle connection in the way that leaves no complaint in PostgreSQL's log."""
        self.on_release = None
        if not self.transport.is_closing():
            self.transport.write(message(b"X"))
            self.transport.close()

    async def until_ready(self) -> list[bytes]:
        """Read up to an idle ReadyForQuery, and return the first value of each row on the way."""
        values: list[bytes] = []
        while True:
            type, body = await self.stream.read_message(MAX_MESSAGE)
            if type == b"Z":
                if body != b"I":
                    raise ConnectionError("the upstream connection is inside a transaction")
                return values
            if type == b"E":
                raise UpstreamError(body)
            if type == b"S":
                name, value, _ = body.decode("utf-8", "replace").split("\0")
                self.parameters[name] = value
            elif type == b"D":
                values.append(body[6 : 6 + int.from_bytes(body[2:6], "big")])
            elif type == b"K":
                self.pid, self._key = int.from_bytes(body[:4], "big"), body[4:]
