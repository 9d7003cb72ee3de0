"""Putting `rolegate.describe` into an upstream database."""

import hashlib
from importlib.resources import files
from typing import Any

import asyncpg

from proxy.naming import Naming

_FILES = ("objects.sql", "links.sql", "hazards.sql", "describe.sql")
_FUNCTION = "rolegate.describe(bytea, bytea, name[], name[])"


async def install(connection: "asyncpg.Connection[Any]", naming: Naming) -> None:
    """Does nothing if this very version is there. `proxy.trust` says who may call it."""
    script = "\n".join(files("proxy.describe").joinpath(name).read_text() for name in _FILES)
    digest = hashlib.sha256(script.encode()).hexdigest()
    if await connection.fetchval("SELECT obj_description(to_regprocedure($1), 'pg_proc')", _FUNCTION) == digest:
        return
    async with connection.transaction():
        await connection.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        await connection.execute(script)
        await connection.execute(f"COMMENT ON FUNCTION {_FUNCTION} IS '{digest}'")
