"""Reading one option's value, which is text from a flag or the environment, or any TOML value from the file.

Each reader raises ValueError with what it expected.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path

from policy.model import Placement
from proxy.settings import Address

_TRUTHS = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off"), False)
_SIZE_UNITS = {"": 1, "b": 1, "kb": 1024, "mb": 1024**2, "gb": 1024**3}
_TIME_UNITS = {"": 1, "ms": 0.001, "s": 1, "min": 60}


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("a string that is not empty")
    return value


def name(value: object) -> str:
    found = text(value).strip()
    if not found.isprintable() or len(found.encode()) > 63:
        raise ValueError("a name of at most 63 bytes")
    return found


def names(value: object) -> tuple[str, ...]:
    """A list, or one string with commas."""
    if isinstance(value, str):
        value = [part for part in value.split(",") if part.strip()]
    if not isinstance(value, list):
        raise ValueError("a list of names")
    return tuple(map(name, value))


def placement(value: object) -> Placement:
    if not isinstance(value, str) or value.lower() not in ("shared", "dedicated"):
        raise ValueError("shared or dedicated")
    return Placement(value.upper())


def path(value: object) -> Path:
    try:
        return Path(text(value)).expanduser()
    except RuntimeError:
        raise ValueError("a path") from None


def switch(value: object) -> bool:
    found = _TRUTHS.get(str(value).strip().lower())
    if found is None:
        raise ValueError("true or false")
    return found


def count(least: int, most: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        digits = str(value).strip()
        if not re.fullmatch("[0-9]{1,12}", digits) or not least <= int(digits) <= most:
            raise ValueError(f"a whole number from {least} to {most}")
        return int(digits)

    return read


def seconds(least: float) -> Callable[[object], float]:
    def read(value: object) -> float:
        match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) *(ms|s|min|)", str(value).strip())
        found = float(match[1]) * _TIME_UNITS[match[2]] if match else math.nan
        if not least <= found <= 86400:
            raise ValueError(f"a time from {least:g} to 86400 seconds, such as 30, 2.5 or 5min")
        return found

    return read


def size_between(least: str, most: str) -> Callable[[object], int]:
    def read(value: object) -> int:
        if not _bytes(least) <= (found := _bytes(value)) <= _bytes(most):
            raise ValueError(f"a size from {least} to {most}, such as 536870912 or 512MB")
        return found

    return read


size = size_between("1kB", "1GB")


def _bytes(value: object) -> int:
    match = re.fullmatch(r"([0-9]{1,12}) *([kmg]?b|)", str(value).strip().lower())
    return int(match[1]) * _SIZE_UNITS[match[2]] if match else 0


def address(value: object) -> Address:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]:|([^\s:\[\]]+):)?([0-9]{1,5})", str(value).strip())
    if match is None or int(match[3]) > 65535:
        raise ValueError("HOST:PORT, [IPV6]:PORT, or a port on loopback")
    return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))
