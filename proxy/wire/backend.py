"""The messages that PostgreSQL sends after login, and the results that the proxy gives in its place."""

import struct
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Protocol

from proxy.wire.frontend import pack_values
from proxy.wire.messages import message

PARSE_COMPLETE, BIND_COMPLETE, CLOSE_COMPLETE, ROW_DESCRIPTION, NO_DATA, DATA_ROW = b"123TnD"
COMMAND_COMPLETE, EMPTY_QUERY, PORTAL_SUSPENDED, READY, COPY_IN, COPY_DATA = b"CIsZGd"
ERROR, NOTICE, NOTIFICATION, PARAMETER_STATUS = b"ENAS"
FUNCTION_RESULT = ord("V")
IDLE, IN_BLOCK, FAILED = b"ITE"

PORTAL_SUSPENDED_MESSAGE = message(b"s", b"")

_TYPES = {"text": (25, -1), "bool": (16, 1), "int8": (20, 8), "timestamptz": (1184, 8)}
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


class Column(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def type(self) -> str: ...


def ready(status: int) -> bytes:
    return message(b"Z", bytes([status]))


def command_complete(tag: str) -> bytes:
    return message(b"C", tag.encode() + b"\0")


def row_description(columns: Sequence[Column]) -> bytes:
    fields = (
        column.name.encode() + b"\0" + struct.pack("!IhIhih", 0, 0, *_TYPES[column.type], -1, 0) for column in columns
    )
    return message(b"T", len(columns).to_bytes(2) + b"".join(fields))


def data_row(row: Sequence[object], formats: Sequence[int], codec: str) -> bytes:
    """`formats` is as in Bind: none for text, one for all columns, or one for each."""
    each = list(formats) if len(formats) > 1 else [formats[0] if formats else 0] * len(row)
    return message(b"D", pack_values([_encode(v, bool(f), codec) for v, f in zip(row, each, strict=True)]))


def _encode(value: object, binary: bool, codec: str) -> bytes | None:
    match value:
        case None:
            return None
        case bool():
            return bytes([value]) if binary else b"t" if value else b"f"
        case int():
            return value.to_bytes(8, signed=True) if binary else b"%d" % value
        case datetime() if binary:
            return ((value - _EPOCH) // timedelta(microseconds=1)).to_bytes(8, signed=True)
        case datetime():
            return value.astimezone(UTC).strftime("%Y-%m-%d %H:%M:%S.%f+00").encode()
    return str(value).encode(codec, "replace")


def read_row(frame: bytes) -> list[bytes | None]:
    values: list[bytes | None] = []
    at = 7
    for _ in range(int.from_bytes(frame[5:7])):
        size = int.from_bytes(frame[at : at + 4], signed=True)
        at += 4
        values.append(None if size < 0 else frame[at : at + size])
        at += max(size, 0)
    return values
