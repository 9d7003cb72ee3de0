"""The messages that a client sends after login: reading them as strictly as PostgreSQL does, and writing them."""

import struct
from collections.abc import Sequence

from policy.errors import SqlError
from proxy.wire.messages import message

QUERY, PARSE, BIND, DESCRIBE, EXECUTE, CLOSE, SYNC, FLUSH = b"QPBDECSH"
FUNCTION_CALL, COPY_DATA, COPY_DONE, COPY_FAIL, TERMINATE = b"FdcfX"
STATEMENT, PORTAL = b"SP"

_SMALL = 10_000
_LARGE = 0x3FFFFFFE
LENGTH_LIMITS = {
    **dict.fromkeys((QUERY, PARSE, BIND, FUNCTION_CALL, COPY_DATA), _LARGE),
    **dict.fromkeys((DESCRIBE, EXECUTE, CLOSE, SYNC, FLUSH, COPY_DONE, COPY_FAIL, TERMINATE), _SMALL),
}
"""PostgreSQL's own limits. A type that isn't here is a violation."""

_FIRST_USER_OID = 16384

NAME_BYTES = 63
"""PostgreSQL tells statements and portals apart by this much of their names."""

SYNC_MESSAGE = message(b"S", b"")
FLUSH_MESSAGE = message(b"H", b"")
TERMINATE_MESSAGE = message(b"X", b"")

read_header = struct.Struct("!BI").unpack_from
_pack_header = struct.Struct("!BI").pack


class Violation(SqlError):
    """The client broke the protocol, so its connection ends."""

    def __init__(self, reason: str = "invalid message format") -> None:
        super().__init__("08P01", reason)


def bad_header(kind: int) -> Violation:
    return Violation("invalid message length" if kind in LENGTH_LIMITS else f"invalid frontend message type {kind}")


def not_during_copy(kind: int) -> Violation:
    return Violation(f"unexpected message type 0x{kind:02X} during COPY from stdin")


def read_query(frame: bytes) -> bytes:
    if frame.find(0, 5) != len(frame) - 1:
        raise Violation
    return frame[5:-1]


def read_parse(frame: bytes) -> tuple[bytes, bytes, bytes]:
    """The statement's name, its text, and the parameter types as they were sent."""
    try:
        name, text, types = frame[5:].split(b"\0", 2)
    except ValueError:
        raise Violation from None
    if len(types) != 2 + 4 * int.from_bytes(types[:2]):
        raise Violation
    return name[:NAME_BYTES], text, types


def own_types(types: bytes) -> set[int]:
    """Those of a Parse's parameter types that aren't built in."""
    return {oid for oid in struct.unpack_from(f"!{len(types) // 4}I", types, 2) if oid >= _FIRST_USER_OID}


def read_bind(frame: bytes) -> tuple[bytes, bytes]:
    """The portal's name and the statement's. The start of the message is enough."""
    middle = frame.find(0, 5)
    end = frame.find(0, middle + 1)
    if middle < 0 or end < 0:
        raise Violation
    return frame[5:middle][:NAME_BYTES], frame[middle + 1 : end][:NAME_BYTES]


def binds_parameters(frame: bytes) -> bool:
    """Whether it is a Bind with parameters. One that is malformed may count as such."""
    if frame[0] != BIND:
        return False
    at = frame.find(0, frame.find(0, 5) + 1) + 1
    at += 2 + 2 * int.from_bytes(frame[at : at + 2])
    return frame[at : at + 2] != b"\0\0"


def read_result_formats(frame: bytes) -> tuple[int, ...]:
    """The result formats of a whole Bind."""
    try:
        at = frame.index(0, frame.index(0, 5) + 1) + 1
        at += 2 + 2 * struct.unpack_from("!H", frame, at)[0]
        (parameters,) = struct.unpack_from("!H", frame, at)
        at += 2
        for _ in range(parameters):
            at += 4 + max(0, struct.unpack_from("!i", frame, at)[0])
        (count,) = struct.unpack_from("!H", frame, at)
        return struct.unpack_from(f"!{count}h", frame, at + 2)
    except (ValueError, struct.error):
        raise Violation from None


def read_execute(frame: bytes) -> bytes:
    """The portal's name."""
    if frame.find(0, 5) != len(frame) - 5:
        raise Violation
    return frame[5:-5][:NAME_BYTES]


def read_row_limit(frame: bytes) -> int:
    """The most rows that an Execute asks for; 0 for all."""
    return max(0, int.from_bytes(frame[-4:], signed=True))


def read_target(frame: bytes) -> tuple[int, bytes]:
    """What a Describe or a Close is about: STATEMENT or PORTAL, and its name."""
    if frame.find(0, 6) != len(frame) - 1 or frame[5] not in (STATEMENT, PORTAL):
        raise Violation
    return frame[5], frame[6:-1][:NAME_BYTES]


def read_function(frame: bytes) -> int:
    """The OID that a FunctionCall names."""
    if len(frame) < 9:
        raise Violation
    return int.from_bytes(frame[5:9])


def query(text: bytes) -> bytes:
    return _pack_header(QUERY, len(text) + 5) + text + b"\0"


def parse(name: bytes, text: bytes, types: bytes = b"\0\0") -> bytes:
    return b"".join((_pack_header(PARSE, len(name) + len(text) + len(types) + 6), name, b"\0", text, b"\0", types))


def bind_binary(portal: bytes, statement: bytes, parameters: Sequence[bytes | None]) -> bytes:
    """A Bind with binary parameters and results, which no setting of the session can reinterpret."""
    binary = b"\0\1\0\1"
    head = portal + b"\0" + statement + b"\0" + binary
    return message(b"B", head + pack_values(parameters) + binary)


def pack_values(values: Sequence[bytes | None]) -> bytes:
    """A counted list of values, as Bind and DataRow carry them."""
    packed = (b"\xff\xff\xff\xff" if value is None else len(value).to_bytes(4) + value for value in values)
    return len(values).to_bytes(2) + b"".join(packed)


def execute(portal: bytes) -> bytes:
    return message(b"E", portal + b"\0\0\0\0\0")


def describe(kind: int, name: bytes) -> bytes:
    return message(b"D", bytes([kind]) + name + b"\0")


def close(kind: int, name: bytes) -> bytes:
    return message(b"C", bytes([kind]) + name + b"\0")
