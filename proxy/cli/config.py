"""The TOML file, however an editor saved it."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHIC = re.compile("[\u00a0\u200b\u202f\u2018\u2019\u201c\u201d]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_LARGEST = 1024 * 1024


def read_toml(path: Path) -> dict[str, Any]:
    """Raises ValueError with one line, which never quotes the file: it may hold passwords."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise ValueError(f"can't be read: {error.strerror}") from error
    if len(content) > _LARGEST:
        raise ValueError("is larger than 1 MB")
    text = _decode(content).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    try:
        document = tomllib.loads(text)
        if not _UNDECODED.search(json.dumps(document, ensure_ascii=False, default=str)):
            return document
    except tomllib.TOMLDecodeError as error:
        if not _undecoded_line(text):
            raise ValueError(f"is not valid TOML: {_explain(error, text)}") from error
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    place = f" at line {line}" if (line := _undecoded_line(text)) else ""
    raise ValueError(f"is not UTF-8{place}: save it as UTF-8")


def _undecoded_line(text: str) -> int | None:
    """The first line, other than a comment, with bytes that are not UTF-8."""
    lines = enumerate(text.split("\n"), 1)
    return next((number for number, line in lines if _UNDECODED.search(line) and line.lstrip()[0] != "#"), None)


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        # TOML starts with an ASCII character and has no NUL, so one here means UTF-16 without a mark.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0), "utf-8")
    try:
        # A legacy code page can't be told from its bytes, but does no harm in a comment.
        return content.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(f"is not {encoding.upper()} at line {line}: save it as UTF-8") from None


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Text that was pasted from a web page or a word processor looks right, so the parser's words don't help."""
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if place and _TYPOGRAPHIC.match(text.split("\n")[int(place[1]) - 1], int(place[2]) - 1):
        return f"line {place[1]} has a typographic quote or space at column {place[2]}: type a plain one"
    return str(error)
