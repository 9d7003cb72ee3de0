"""The packets that open a connection. They have a length and a code, but no type byte."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from proxy.wire.messages import PROTOCOL_VIOLATION, message

MAX_PACKET = 10_000
"""PostgreSQL's own limit, without the length word."""

MAJOR = 3
NEWEST_MINOR = 2
ALPN = "postgresql"
TLS_HANDSHAKE = b"\x16"
"""The first byte of a TLS ClientHello. No packet within the size limit starts with it."""

_CANCEL = 1234 << 16 | 5678
_MAX_CANCEL_KEY = 256
_EXTENSION_PREFIX = "_pq_."


class EncryptionRequest(IntEnum):
    SSL = 1234 << 16 | 5679
    GSS = 1234 << 16 | 5680


class Authentication(IntEnum):
    OK = 0
    CLEARTEXT = 3
    MD5 = 5
    SASL = 10
    SASL_CONTINUE = 11
    SASL_FINAL = 12


@dataclass(frozen=True, slots=True)
class CancelRequest:
    pid: int
    key: bytes


@dataclass(frozen=True, slots=True)
class Startup:
    minor: int
    parameters: tuple[tuple[str, str], ...]
    """In the order sent. The packet has no declared encoding, so bytes that are not UTF-8 are kept as surrogates."""
    extensions: tuple[str, ...]
    """The names of the protocol extensions asked for."""


def parse_packet(body: bytes) -> EncryptionRequest | CancelRequest | Startup:
    """Read what follows the length word."""
    code = int.from_bytes(body[:4], "big")
    if code == _CANCEL:
        if not 8 < len(body) <= 8 + _MAX_CANCEL_KEY:
            raise SqlError(PROTOCOL_VIOLATION, "invalid length of cancel request packet")
        return CancelRequest(int.from_bytes(body[4:8], "big"), body[8:])
    if code in (EncryptionRequest.SSL, EncryptionRequest.GSS):
        if len(body) != 4:
            raise SqlError(PROTOCOL_VIOLATION, "invalid length of startup packet")
        return EncryptionRequest(code)
    major, minor = divmod(code, 1 << 16)
    if major != MAJOR:
        raise SqlError(
            FEATURE_NOT_SUPPORTED,
            f"unsupported frontend protocol {major}.{minor}: server supports {MAJOR}.0 to {MAJOR}.{NEWEST_MINOR}",
        )
    words = body[4:].decode("utf-8", "surrogateescape").split("\0")
    names, values = words[:-2:2], words[1:-2:2]
    if words[-2:] != ["", ""] or len(words) % 2 or not all(names):
        raise SqlError(PROTOCOL_VIOLATION, "invalid startup packet layout: expected terminator as last byte")
    return Startup(
        minor,
        tuple(pair for pair in zip(names, values, strict=True) if not pair[0].startswith(_EXTENSION_PREFIX)),
        tuple(name for name in names if name.startswith(_EXTENSION_PREFIX)),
    )


def negotiation(startup: Startup) -> bytes:
    """NegotiateProtocolVersion, if the client asked for more than is spoken here."""
    if startup.minor <= NEWEST_MINOR and not startup.extensions:
        return b""
    version = MAJOR << 16 | min(startup.minor, NEWEST_MINOR)
    return message(b"v", _int32(version) + _int32(len(startup.extensions)) + _strings(startup.extensions))


def startup_packet(parameters: Iterable[tuple[str, str]]) -> bytes:
    return _packet(MAJOR << 16, _strings([word for pair in parameters for word in pair]) + b"\0")


def ssl_request() -> bytes:
    return _packet(EncryptionRequest.SSL, b"")


def cancel_request(pid: int, key: bytes) -> bytes:
    return _packet(_CANCEL, _int32(pid) + key)


def authentication(step: Authentication, data: bytes = b"") -> bytes:
    return message(b"R", _int32(step) + data)


def backend_key_data(pid: int, key: bytes) -> bytes:
    return message(b"K", _int32(pid) + key)


def _packet(code: int, body: bytes) -> bytes:
    return message(b"", _int32(code) + body)


def _int32(number: int) -> bytes:
    return number.to_bytes(4, "big")


def _strings(words: Sequence[str]) -> bytes:
    return b"".join(word.encode("utf-8", "surrogateescape") + b"\0" for word in words)
