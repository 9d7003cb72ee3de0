"""Sends the same bytes to the proxy and to plain PostgreSQL, and compares what comes back.

The proxy refuses a statement when it is parsed. PostgreSQL does that too if the table's schema is closed to the role,
so the forbidden table lives in such a schema.
"""

import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby

import psycopg

from tests.support import wire
from tests.support.wire import Message, WireClient

PASSWORD = "twin password"
SCHEMA = """
    CREATE TABLE items (id int PRIMARY KEY, label text);
    CREATE SCHEMA vault;
    CREATE TABLE vault.secrets (id int, word text);
    INSERT INTO vault.secrets VALUES (1, 'swordfish')
"""
DENIED = "SELECT word FROM vault.secrets"

_END = b"the end of the transcript"


@dataclass
class Side:
    host: str
    port: int
    user: str
    database: str
    admin: psycopg.Connection

    def connect(self, **options: str) -> WireClient:
        client = WireClient(self.port, self.host)
        replies = client.log_in(self.user, PASSWORD, self.database, **options)
        assert replies[-1] == (b"Z", b"I"), replies[-1]
        return client


@dataclass
class Twins:
    proxy: Side
    direct: Side
    maker: str
    """The role at login. It may use `items` and create tables."""
    keeper: str
    """May use `items` and read `vault.secrets`."""

    def empty(self) -> None:
        for side in self.proxy, self.direct:
            side.admin.execute("DELETE FROM items")

    @contextmanager
    def connected(self, **options: str) -> Iterator["Pair"]:
        with self.proxy.connect(**options) as proxy, self.direct.connect(**options) as direct:
            yield Pair(proxy, direct)

    def compare(self, *parts: bytes, write_size: int | None = None, **options: str) -> list[Message]:
        """Send everything to a new session on each side, and return the replies, which must be alike.

        The state that the sessions are left in, and the rows of `items`, must be alike too.
        """
        with self.connected(**options) as pair:
            return pair.play(b"".join(parts), write_size)


@dataclass
class Pair:
    proxy: WireClient
    direct: WireClient

    def exchange(self, *parts: bytes, until: bytes = b"Z") -> list[Message]:
        """Send, and compare the replies up to one of the types in `until`."""

        def talk(client: WireClient) -> list[Message]:
            client.send(*parts)
            return client.until(until)

        return self._alike(talk)

    def play(self, data: bytes, write_size: int | None = None) -> list[Message]:
        # Whatever state `data` leaves, this gets out of it. It adds four ReadyForQuery messages.
        ending = wire.copy_fail("over") + wire.SYNC + wire.query("SELECT 1") + wire.query("ROLLBACK")
        ending += wire.query(b"SELECT items::text FROM public.items ORDER BY id; SELECT '%b'" % _END)

        def talk(client: WireClient) -> list[Message]:
            writer = threading.Thread(target=_write, args=(client, data + ending, write_size))
            writer.start()
            replies: list[Message] = []
            while batch := client.until():
                replies += batch
                if _END in wire.first_values(batch):
                    break
            writer.join()
            return replies

        replies = self._alike(talk)
        ready = [index for index, (type, _) in enumerate(replies) if type == b"Z"]
        if _END not in wire.first_values(replies):
            return replies
        return replies[: ready[-4]] if len(ready) >= 4 else replies

    def _alike(self, talk: Callable[[WireClient], list[Message]]) -> list[Message]:
        expected, replies = talk(self.direct), talk(self.proxy)
        ours, theirs = _transcript(replies), _transcript(expected)
        if ours != theirs:
            at = next(
                (i for i, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), min(len(ours), len(theirs))
            )
            raise AssertionError(
                f"reply {at} differs\nproxy:  {wire.types(replies)[:200]} {replies[at : at + 1]!r:.400}"
                f"\ndirect: {wire.types(expected)[:200]} {expected[at : at + 1]!r:.400}"
            )
        for type, body in replies:
            if type == b"E" and wire.fields(body)["C"] == "42501":
                assert "F" not in wire.fields(body), f"PostgreSQL refused what the proxy should have: {body!r}"
        return replies


def _write(client: WireClient, data: bytes, size: int | None) -> None:
    with suppress(ConnectionError):  # The replies will show that the server hung up.
        for start in range(0, len(data), size or len(data)):
            client.send(data[start : start + (size or len(data))])


def _transcript(replies: list[Message]) -> list[object]:
    """Settings that are reported together come in no promised order."""
    runs = groupby(replies, lambda reply: reply[0] == b"S")
    return [_comparable(reply) for settings, run in runs for reply in (sorted(run) if settings else run)]


def _comparable(reply: Message) -> object:
    """Leaves out what must differ: object and process ids, places in the server's source, and a denial's wording."""
    type, body = reply
    if type in b"EN":
        fields = wire.fields(body)
        kept = "SVC" if fields["C"] in ("42501", "08P01") else "SVCMDHPWstcn"
        return type, {code: fields.get(code) for code in kept}
    if type == b"A":
        return type, body[4:]
    if type == b"T":
        columns, rest = [], body[2:]
        while rest:
            name, _, rest = rest.partition(b"\0")
            table, *others = struct.unpack_from("!IhIhih", rest)
            columns.append((name, bool(table), *others))
            rest = rest[18:]
        return type, columns
    return reply
