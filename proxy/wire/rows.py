"""Stepping over a run of rows. This loop is the proxy's whole cost for a large result or a COPY."""

from proxy.wire.frontend import COPY_DATA, LENGTH_LIMITS, read_header

_LONGEST = LENGTH_LIMITS[COPY_DATA]


def skip_rows(data: bytes, first: int, at: int, *, strict: bool = False) -> int:
    """The end of the run of messages like the one at `first`, which ends at `at`. It may lie beyond `data`.

    With `strict`, the run also ends at a message whose length PostgreSQL wouldn't accept.
    """
    kind = data[first]
    last = len(data) - 5
    while at <= last:
        found, length = read_header(data, at)
        if found != kind or (strict and not 4 <= length <= _LONGEST):
            break
        at += length + 1
    return at
