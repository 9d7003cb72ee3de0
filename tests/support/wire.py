"""A client that sends exactly the bytes it is told to. It shares no code with the proxy, so that it can check it."""

import base64
import hashlib
import hmac
import os
import socket
import ssl
import struct
from collections.abc import Sequence

Message = tuple[bytes, bytes]

SSL_REQUEST = struct.pack("!II", 8, 80877103)
GSS_REQUEST = struct.pack("!II", 8, 80877104)


def frame(type: bytes, body: bytes = b"") -> bytes:
    return type + struct.pack("!I", len(body) + 4) + body


SYNC, FLUSH, COPY_DONE, TERMINATE = frame(b"S"), frame(b"H"), frame(b"c"), frame(b"X")


def _string(text: str | bytes) -> bytes:
    return (text.encode() if isinstance(text, str) else text) + b"\0"


def _values(values: Sequence[bytes | None]) -> bytes:
    packed = (struct.pack("!i", -1) if value is None else struct.pack("!i", len(value)) + value for value in values)
    return struct.pack("!H", len(values)) + b"".join(packed)


def startup(parameters: dict[str, str], version: tuple[int, int] = (3, 0)) -> bytes:
    pairs = b"".join(_string(name) + _string(value) for name, value in parameters.items())
    return frame(b"", struct.pack("!HH", *version) + pairs + b"\0")


def query(sql: str | bytes) -> bytes:
    return frame(b"Q", _string(sql))


def parse(sql: str | bytes, name: str = "", types: Sequence[int] = ()) -> bytes:
    return frame(b"P", _string(name) + _string(sql) + struct.pack(f"!H{len(types)}I", len(types), *types))


def bind(*values: bytes | None, statement: str = "", portal: str = "", binary: bool = False) -> bytes:
    formats = struct.pack("!HH", 1, binary)
    return frame(b"B", _string(portal) + _string(statement) + formats + _values(values) + formats)


def describe(kind: bytes, name: str = "") -> bytes:
    return frame(b"D", kind + _string(name))


def close(kind: bytes, name: str = "") -> bytes:
    return frame(b"C", kind + _string(name))


def execute(portal: str = "", rows: int = 0) -> bytes:
    return frame(b"E", _string(portal) + struct.pack("!I", rows))


def run(sql: str | bytes, *values: bytes | None) -> bytes:
    """One statement in the extended protocol, without the Sync."""
    return parse(sql) + bind(*values) + describe(b"P") + execute()


def copy_data(data: bytes) -> bytes:
    return frame(b"d", data)


def copy_fail(reason: str) -> bytes:
    return frame(b"f", _string(reason))


def function_call(oid: int, *values: bytes | None) -> bytes:
    return frame(b"F", struct.pack("!IHH", oid, 1, 1) + _values(values) + struct.pack("!H", 1))


def fields(body: bytes) -> dict[str, str]:
    return {chr(field[0]): field[1:].decode(errors="backslashreplace") for field in body.split(b"\0") if field}


def types(messages: Sequence[Message]) -> str:
    return b"".join(type for type, _ in messages).decode()


def sqlstates(messages: Sequence[Message]) -> list[str]:
    return [fields(body)["C"] for type, body in messages if type == b"E"]


def first_values(messages: Sequence[Message]) -> list[bytes]:
    return [body[6 : 6 + struct.unpack_from("!i", body, 2)[0]] for type, body in messages if type == b"D"]


def send_cancel(port: int, key_data: bytes) -> bytes:
    """Send a cancel request in the clear, wait for the server to hang up, and return whatever it said."""
    with WireClient(port) as client:
        client.send(frame(b"", struct.pack("!I", 80877102) + key_data))
        return client.socket.recv(1024)


class WireClient:
    def __init__(self, port: int, host: str = "127.0.0.1", *, source: str | None = None) -> None:
        if host.startswith("/"):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.connect(f"{host}/.s.PGSQL.{port}")
        else:
            self.socket = socket.create_connection((host, port), source_address=(source, 0) if source else None)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(30)
        self.key_data = b""
        self.parameters: dict[str, str] = {}
        self._unread = bytearray()

    def __enter__(self) -> "WireClient":
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, *parts: bytes) -> None:
        self.socket.sendall(b"".join(parts))

    def start_tls(self, alpn: Sequence[str] = ()) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        if alpn:
            context.set_alpn_protocols(alpn)
        self.socket = context.wrap_socket(self.socket)

    def receive(self) -> Message | None:
        """The next message, or None once the server has hung up."""
        while len(self._unread) < 5 or len(self._unread) <= struct.unpack_from("!I", self._unread, 1)[0]:
            try:
                data = self.socket.recv(1 << 18)
            except (ConnectionResetError, ssl.SSLEOFError):
                return None
            if not data:
                return None
            self._unread += data
        end = 1 + struct.unpack_from("!I", self._unread, 1)[0]
        received = bytes(self._unread[:1]), bytes(self._unread[5:end])
        del self._unread[:end]
        return received

    def until(self, last: bytes = b"Z") -> list[Message]:
        """Messages up to one whose type is in `last`, or up to the end of the connection."""
        messages = []
        while received := self.receive():
            messages.append(received)
            if received[0] in last:
                break
        return messages

    def until_closed(self) -> list[Message]:
        return self.until(b"")

    def ask(self, sql: str | bytes) -> list[Message]:
        self.send(query(sql))
        return self.until()

    def value(self, sql: str) -> str:
        replies = self.ask(sql)
        assert not sqlstates(replies), replies
        return first_values(replies)[0].decode()

    def log_in(
        self, user: str, password: str, database: str, version: tuple[int, int] = (3, 0), **options: str
    ) -> list[Message]:
        self.send(startup({"user": user, "database": database, **options}, version))
        return self.authenticate(password)

    def authenticate(
        self, password: str, *, flag: bytes = b"n", binding: bytes = b"", then: bytes = b""
    ) -> list[Message]:
        """All that the server sends up to ReadyForQuery or an error. `then` goes out in one write with the proof."""
        messages = self.until(b"RE")
        if messages and messages[-1][1].startswith(struct.pack("!I", 10)):
            bare = b"n=,r=" + base64.b64encode(os.urandom(18))
            mechanism = b"SCRAM-SHA-256-PLUS" if binding else b"SCRAM-SHA-256"
            first = flag + b",," + bare
            self.send(frame(b"p", _string(mechanism) + struct.pack("!I", len(first)) + first))
            messages += self.until(b"RE")
            if messages[-1][0] == b"R":
                self.send(frame(b"p", _proof(password, bare, messages[-1][1][4:], flag + b",," + binding)), then)
        if messages and messages[-1][0] != b"E":
            messages += self.until(b"ZE")
        for type, body in messages:
            if type == b"K":
                self.key_data = body
            elif type == b"S":
                name, value, _ = body.decode(errors="replace").split("\0")
                self.parameters[name] = value
        return messages


def _proof(password: str, client_first: bytes, server_first: bytes, binding: bytes) -> bytes:
    nonce, salt, iterations = (part[2:] for part in server_first.split(b","))
    salted = hashlib.pbkdf2_hmac("sha256", password.encode(), base64.b64decode(salt), int(iterations))
    key = hmac.digest(salted, b"Client Key", "sha256")
    final = b"c=" + base64.b64encode(binding) + b",r=" + nonce
    signature = hmac.digest(hashlib.sha256(key).digest(), b",".join((client_first, server_first, final)), "sha256")
    return final + b",p=" + base64.b64encode(bytes(a ^ b for a, b in zip(key, signature, strict=True)))


def exchange(client, *messages):
    """Send a pipeline, and give its replies."""
    client.send(*messages, SYNC)
    return client.until()
