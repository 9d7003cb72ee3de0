"""Reading an error or a notice of any size in bounded memory."""

from proxy.wire.messages import message

FIELD_BYTES = 256 * 1024


class Cutter:
    """Keeps one byte more of each field than the client gets, so that a cut shows."""

    def __init__(self, kind: int, length: int) -> None:
        self._kind = bytes([kind])
        self._left = length - 4
        self._fields = [bytearray()]

    def feed(self, data: bytes) -> bytes:
        """Once the message is complete, returns its short form and whatever followed it. Until then, nothing."""
        body = data[: self._left]
        self._left -= len(body)
        for number, piece in enumerate(body.split(b"\0")):
            if number:
                self._fields.append(bytearray())
            self._fields[-1] += piece[: FIELD_BYTES + 2 - len(self._fields[-1])]
        return b"" if self._left else message(self._kind, b"\0".join(self._fields)) + data[len(body) :]
