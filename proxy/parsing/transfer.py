"""What a worker and a parser process send each other: two blocks of bytes each way, after their lengths.

The worker loads an answer in its event loop. Long texts and arrays load at the speed of a copy, so they travel apart
from the objects, of which there may be only so many. The client's text never travels back.
"""

import asyncio
import io
import pickle
import socket
import struct
from array import array
from dataclasses import replace

from policy.errors import SqlError
from policy.objects import Known, Lookup
from proxy.names import NameMap
from proxy.parsing.compiler import Compiled, Script

Answer = tuple[Compiled | SqlError, set[Lookup]]
"""The outcome, and what was missing from the catalog."""

MOST_OBJECT_BYTES = 1024 * 1024
LONGEST_MESSAGE = 8192
_LONG_TEXT = 256
_LENGTHS = struct.Struct("!QQ")


async def ask(connection: socket.socket, text: str, names: NameMap, known: Known) -> Answer:
    """The worker's side. Raises EOFError or ConnectionError if the process ends without an answer."""
    await _send_request(connection, text, names, known)
    lengths = _LENGTHS.unpack(await _read(connection, _LENGTHS.size))
    objects = await _read(connection, lengths[0])
    apart = [text, *pickle.loads(await _read(connection, lengths[1]))]
    answer: Answer = _Unpickler(objects, apart).load()
    return answer


def receive_request(connection: socket.socket) -> tuple[str, NameMap, Known]:
    with connection.makefile("rb") as file:

        def read(length: int) -> bytes:
            if len(data := file.read(length)) < length:
                raise EOFError
            return data

        lengths = _LENGTHS.unpack(read(_LENGTHS.size))
        names, known = pickle.loads(read(lengths[0]))
        return read(lengths[1]).decode(errors="surrogatepass"), names, known


def send_answer(connection: socket.socket, text: str, answer: Answer, most_bytes: int) -> None:
    """Raises MemoryError if what travels apart comes to more than `most_bytes`."""
    if isinstance(error := answer[0], SqlError) and len(error.message) > LONGEST_MESSAGE:
        # A syntax error quotes its token, which may be all the rest of the text.
        error.message = error.message[:LONGEST_MESSAGE] + "..."
    file = io.BytesIO()
    pickler = _Pickler(file, text)
    pickler.dump(answer)
    if file.tell() > MOST_OBJECT_BYTES:
        refusal = SqlError("54000", "the statement names too many objects", hint="Split it into smaller statements.")
        script = answer[0]
        piecemeal = replace(script, together=None) if isinstance(script, Script) and script.together else None
        send_answer(connection, text, (piecemeal or refusal, set()), most_bytes)
        return
    apart = pickle.dumps(pickler.apart)
    if pickler.apart and len(apart) > most_bytes:
        raise MemoryError
    connection.sendall(_LENGTHS.pack(file.tell(), len(apart)) + file.getvalue())
    connection.sendall(apart)


async def _send_request(connection: socket.socket, text: str, names: NameMap, known: Known) -> None:
    loop = asyncio.get_running_loop()
    # Translation reads no grants, and an account may have very many.
    context = pickle.dumps((replace(names, account=replace(names.account, grants=(), memberships=())), known))
    encoded = text.encode(errors="surrogatepass")
    await loop.sock_sendall(connection, _LENGTHS.pack(len(context), len(encoded)) + context)
    await loop.sock_sendall(connection, encoded)


async def _read(connection: socket.socket, length: int) -> bytearray:
    data = bytearray()
    while len(data) < length:
        if not (more := await asyncio.get_running_loop().sock_recv(connection, min(length - len(data), 1 << 18))):
            raise EOFError
        data += more
    return data


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, text: str) -> None:
        super().__init__(file)
        self.apart: list[object] = []
        self._text = text

    def persistent_id(self, value: object) -> int | None:
        if value is self._text:
            return 0
        if isinstance(value, str | array) and len(value) >= _LONG_TEXT:
            self.apart.append(value)
            return len(self.apart)
        return None


class _Unpickler(pickle.Unpickler):
    def __init__(self, objects: bytearray, apart: list[object]) -> None:
        super().__init__(io.BytesIO(objects))
        self._apart = apart

    def persistent_load(self, index: int) -> object:
        return self._apart[index]
