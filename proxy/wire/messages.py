"""Builds and reads single protocol messages. Nothing here does I/O."""

from collections.abc import Mapping

from policy.errors import Notice, SqlError

PROTOCOL_VIOLATION = "08P01"


def message(type: bytes, body: bytes = b"") -> bytes:
    return type + (len(body) + 4).to_bytes(4, "big") + body


def parse_fields(body: bytes) -> dict[bytes, bytes]:
    """The fields of an ErrorResponse or a NoticeResponse, by their one-letter codes."""
    return {field[:1]: field[1:] for field in body.split(b"\0") if field}


def build_fields(type: bytes, fields: Mapping[bytes, bytes]) -> bytes:
    # A NUL would end its field early, and let the rest of a user's text pose as other fields.
    body = b"".join(code + value.replace(b"\0", b"?") + b"\0" for code, value in fields.items())
    return message(type, body + b"\0")


def shift_position(report: bytes, offset: int) -> bytes:
    """An ErrorResponse to one statement, for the script in which it starts at `offset`."""
    fields = parse_fields(report[5:])
    if not offset or b"P" not in fields:
        return report
    return build_fields(b"E", fields | {b"P": b"%d" % (int(fields[b"P"]) + offset)})


def error_response(error: SqlError, severity: str = "ERROR", codec: str = "utf-8") -> bytes:
    return _report(b"E", severity, error, str(error.position) if error.position else None, codec)


def notice_response(notice: Notice, codec: str = "utf-8") -> bytes:
    return _report(b"N", notice.severity, notice, None, codec)


def _report(type: bytes, severity: str, report: SqlError | Notice, position: str | None, codec: str) -> bytes:
    fields = {
        b"S": severity,
        b"V": severity,
        b"C": report.sqlstate,
        b"M": report.message,
        b"D": report.detail,
        b"H": report.hint,
        b"P": position,
    }
    return build_fields(
        type, {code: text.encode(codec, "replace") for code, text in fields.items() if text is not None}
    )


def parameter_status(name: str, value: str, codec: str = "utf-8") -> bytes:
    return message(b"S", name.encode() + b"\0" + value.encode(codec, "replace") + b"\0")


def query(sql: str) -> bytes:
    return message(b"Q", sql.encode() + b"\0")
