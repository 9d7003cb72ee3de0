"""Upstream databases' encodings. Rolegate's own are UTF8; an adopted one may have any."""

from collections.abc import Collection

import asyncpg

from proxy.wall.upstream import Connection, identifier


async def create_database(connection: Connection, name: str) -> None:
    """An empty database in UTF8, with the server's locale unless that is tied to another encoding."""
    create = f"CREATE DATABASE {identifier(name)} TEMPLATE template0 ENCODING 'UTF8'"
    try:
        await connection.execute(create)
    except asyncpg.InvalidParameterValueError:
        await connection.execute(f"{create} LOCALE_PROVIDER libc LOCALE 'C'")


async def unspellable(connection: Connection, names: Collection[str]) -> frozenset[str]:
    """Those that the database can't store, or would give back with other characters."""
    doubtful = [name.encode() for name in names if not name.isascii()]
    if not doubtful or connection.get_settings().server_encoding == "UTF8":
        return frozenset()
    query = "SELECT name FROM unnest($1::bytea[]) AS name WHERE NOT rolegate_wall.can_spell(name)"
    return frozenset(row[0].decode() for row in await connection.fetch(query, doubtful))
