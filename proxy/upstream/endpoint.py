"""Reaching the upstream server, over TCP or a Unix socket, with libpq's meaning of `sslmode`."""

import asyncio
import os
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from proxy.wire.startup import ALPN, ssl_request
from proxy.wire.stream import Stream

# For each sslmode, whether the first attempt asks for TLS, and the second if the server rejects the first.
_ATTEMPTS = {
    "disable": (False,),
    "allow": (False, True),
    "prefer": (True, False),
    "require": (True,),
    "verify-ca": (True,),
    "verify-full": (True,),
}
_TLS_VERSIONS = {"TLSv1.2": ssl.TLSVersion.TLSv1_2, "TLSv1.3": ssl.TLSVersion.TLSv1_3}


@dataclass(frozen=True, slots=True)
class Security:
    """The TLS options of the upstream DSN."""

    mode: str
    context: ssl.SSLContext | None
    channel_binding: str = "prefer"

    @classmethod
    def from_options(cls, options: Mapping[str, str]) -> "Security":
        """Read the certificate files. An option that the DSN lacks comes from libpq's environment variable."""

        def option(name: str) -> str | None:
            return options.get(name) or os.environ.get("PG" + name.replace("_", "").upper())

        def file(name: str, default: str) -> str | None:
            fallback = os.path.expanduser(Path("~", ".postgresql", default))
            return option(name) or (fallback if os.path.exists(fallback) else None)

        roots = file("sslrootcert", "root.crt")
        mode = option("sslmode") or ("verify-full" if roots == "system" else "prefer")
        if mode not in _ATTEMPTS:
            raise ValueError(f'invalid sslmode "{mode}": use one of {", ".join(_ATTEMPTS)}')
        channel_binding = option("channel_binding") or "prefer"
        if mode == "disable":
            return cls(mode, None, channel_binding)

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.set_alpn_protocols([ALPN])
        context.minimum_version = _TLS_VERSIONS.get(option("ssl_min_protocol_version") or "", ssl.TLSVersion.TLSv1_2)
        context.check_hostname = mode == "verify-full"
        if roots is None and mode.startswith("verify"):
            raise ValueError(f"sslmode={mode} needs sslrootcert")
        if roots is None or mode in ("allow", "prefer"):
            context.verify_mode = ssl.CERT_NONE
        elif roots == "system":
            context.load_default_certs()
        else:
            context.load_verify_locations(roots)
            if revoked := file("sslcrl", "root.crl"):
                context.load_verify_locations(revoked)
                context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
        if certificate := file("sslcert", "postgresql.crt"):
            context.load_cert_chain(certificate, file("sslkey", "postgresql.key"), options.get("sslpassword", ""))
        return cls(mode, context, channel_binding)


@dataclass(frozen=True, slots=True)
class Endpoint:
    host: str
    """A host name or address, or the directory of a Unix socket."""
    port: int
    security: Security

    @property
    def attempts(self) -> tuple[bool, ...]:
        """The values of `tls` to try `open` with."""
        return (False,) if self.host.startswith("/") else _ATTEMPTS[self.security.mode]

    async def open(self, *, tls: bool) -> Stream:
        """A connection that is ready for a startup packet or a cancel request."""
        loop = asyncio.get_running_loop()
        if self.host.startswith("/"):
            path = self.host if ".s.PGSQL." in self.host else f"{self.host}/.s.PGSQL.{self.port}"
            return (await loop.create_unix_connection(Stream, path))[1]
        transport, stream = await loop.create_connection(Stream, self.host, self.port)
        try:
            keep_alive(transport)
            if tls:
                await self._secure(stream)
        except BaseException:
            transport.abort()
            raise
        return stream

    async def _secure(self, stream: Stream) -> None:
        assert self.security.context is not None
        stream.write(ssl_request())
        answer = await stream.read(1)
        if answer not in (b"S", b"N") or stream.unread:
            raise ConnectionError("the server sent an invalid answer to the request for TLS")
        if answer == b"S":
            await stream.start_tls(self.security.context, server_hostname=self.host)
        elif False not in self.attempts:
            raise ConnectionError(f"the server has no TLS, and sslmode is {self.security.mode}")


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """Have the kernel notice, within about a minute, a TCP peer that went away without a word."""
    peer = transport.get_extra_info("socket")
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 30), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            peer.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
