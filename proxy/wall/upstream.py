"""What the wall needs of the store and of an administrative connection."""

from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import asyncpg

from policy.sql.settings import CLIENT_ENCODINGS, encoding_key
from proxy.naming import Naming
from proxy.runner import Authority

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[Any] | asyncpg.pool.PoolConnectionProxy[Any]
else:
    Connection = asyncpg.Connection

_BATCH = 100

# Tenants' names travel as bytes: outside UTF8, a database can hold text that no conversion would let through.
_RUN = "SELECT convert_to(error, getdatabaseencoding()) FROM unnest(rolegate_wall.run_repairs($1, $2)) AS error"
_LIST = """
    SELECT convert_to(problem, getdatabaseencoding()), convert_to(repair, getdatabaseencoding())
    FROM ({}) AS listed (problem, repair)
"""
_AS_BYTES = "DO $$ BEGIN EXECUTE convert_from(decode('{}', 'hex'), getdatabaseencoding()); END $$"

DENIED = "denied: "
"""How an obstacle begins that no waiting will remove: the connection's role lacks a right."""

LIVE_LOCK_TIMEOUT = "200ms"
"""The longest that an application can be made to queue behind one step of adoption or release."""


class Cluster(Protocol):
    """The part of `proxy.store.Store` that the wall uses."""

    @property
    def naming(self) -> Naming: ...

    @property
    def authority(self) -> Authority: ...

    def upstream_password(self, user_id: int, /) -> str: ...

    def connect(self, upstream_database: str, /) -> AbstractAsyncContextManager[Connection]: ...

    async def prepare(self, upstream_database: str, /) -> object: ...


class Difference(NamedTuple):
    problem: str | None
    """None if it isn't worth a report."""
    repair: str


@dataclass(slots=True)
class Repairs:
    """Notes the differences that are found and, if `fix`, repairs them."""

    fix: bool
    found: list[str] = field(default_factory=list)
    complete: bool = True
    """False once a repair had to be left for later."""
    obstacle: str = ""
    """PostgreSQL's reason for the first of those."""

    async def make(self, connection: Connection, differences: Iterable[Difference], patience: str = "500ms") -> bool:
        """Whether all of these were repaired. `patience` bounds the first wait for a client's lock."""
        listed = list(differences)
        self.found.extend(problem for problem, _ in listed if problem)
        done = True
        for start in range(0, len(listed) if self.fix else 0, _BATCH):
            statements = [repair for _, repair in listed[start : start + _BATCH]]
            wait = patience if self.complete else "5ms"
            if errors := await connection.fetch(_RUN, statements, wait):
                self.leave(_readable(connection, errors[0][0]))
                done = False
        return done

    def leave(self, obstacle: str) -> None:
        """Note that something has to be left for later."""
        self.obstacle = self.obstacle or obstacle
        self.complete = False

    async def make_from(self, connection: Connection, query: str, *arguments: object) -> bool:
        """The same, for the differences that a query lists."""
        return await self.make(connection, await differences_from(connection, query, *arguments))


async def differences_from(connection: Connection, query: str, *arguments: object) -> list[Difference]:
    """Those that a query lists, each as a problem and its repair."""
    return [
        Difference(
            problem and _readable(connection, problem),
            repair.decode() if repair.isascii() else _AS_BYTES.format(repair.hex()),
        )
        for problem, repair in await connection.fetch(_LIST.format(query), *arguments)
    ]


def _readable(connection: Connection, text: bytes) -> str:
    codec = CLIENT_ENCODINGS.get(encoding_key(connection.get_settings().server_encoding), "ascii")
    return text.decode(codec, "backslashreplace")


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(value: str | int | bool | None) -> str:
    if isinstance(value, str):
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"
    return "NULL" if value is None else str(value)


def call(function: str, *arguments: str | int | bool | None) -> str:
    """A repair that calls one of the wall's SQL functions."""
    return f"SELECT rolegate_wall.{function}({', '.join(map(literal, arguments))})"
