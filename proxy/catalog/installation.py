"""Puts the filtered catalog into an upstream database, and takes it out again."""

from __future__ import annotations

import hashlib
import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

import asyncpg

from policy.errors import SqlError
from policy.sql import settings
from proxy.catalog import functions, locks, native, relations, seal, views, wrappers
from proxy.naming import Naming
from proxy.runner import unseen

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]

SCRIPTS = (
    "viewer",
    "listing",
    "names",
    "settings",
    "sharing",
    "descriptions",
    "backends",
    "extensions",
    "staging",
    "owners",
    "native",
    "seal",
)

_RELATIONS = """
    SELECT relname, CASE relkind WHEN 'v' THEN pg_get_viewdef(c.oid) END,
        coalesce(reloptions::text LIKE '%security_barrier%', false),
        array_agg(attname ORDER BY attnum), array_agg(format_type(atttypid, NULL) ORDER BY attnum)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
    WHERE relnamespace = $1::text::regnamespace AND relkind = ANY ($2::text[]::"char"[]) AND c.oid < 16384
    GROUP BY c.oid ORDER BY relname
"""

_OVERLOADS = """
    SELECT proname, ARRAY(SELECT format_type(type, NULL) FROM unnest(proargtypes) type),
        pg_get_function_arguments(oid), pg_get_function_result(oid),
        CASE provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END, proisstrict
    FROM pg_proc WHERE proname = ANY ($1) AND pronamespace = 'pg_catalog'::regnamespace AND oid < 16384 ORDER BY oid
"""

# An overload with fewer arguments calls the one with more.
_DEFINITIONS = """
    SELECT array_agg(pg_get_functiondef(oid) ORDER BY pronargs DESC) FROM pg_proc
    WHERE proname = ANY ($1) AND oid < 16384
"""

_DEPENDENTS = """
    SELECT DISTINCT pg_describe_object(d.classid, d.objid, d.objsubid)
    FROM pg_depend member
    JOIN pg_depend d ON (d.refclassid, d.refobjid) = (member.classid, member.objid) AND d.deptype = 'n'
    WHERE member.refclassid = 'pg_namespace'::regclass
        AND member.refobjid IN (
            'rolegate_catalog'::regnamespace, 'rolegate_information'::regnamespace, to_regnamespace('rolegate_native'))
        AND (pg_identify_object_as_address(d.classid, d.objid, 0)).object_names[1]
            NOT IN ('rolegate', 'rolegate_catalog', 'rolegate_information', 'rolegate_native')
    ORDER BY 1
"""


async def install(connection: Connection, naming: Naming, *, adopted: bool) -> None:
    """Bring the catalog up to date. In an adopted database, the roles that connect directly keep their rights."""
    async with _exclusively(connection):
        home = await connection.fetchval("SELECT current_database()") == naming.home
        constants = _constants(naming, home)
        version = f"{_sources_digest()} {hashlib.sha256(constants.encode()).hexdigest()[:16]}"
        version += f" {connection.get_server_version().major}"
        installed = await connection.fetchval(
            "SELECT obj_description(to_regnamespace('rolegate_catalog'), 'pg_namespace')"
        )
        if installed != version:
            await _define(connection, constants, home)
            await connection.execute(f"COMMENT ON SCHEMA rolegate_catalog IS '{version}'")
        await seal.close(connection, naming, home=home, adopted=adopted)


async def uninstall(connection: Connection, naming: Naming) -> None:
    """Restore the built-ins' ACLs and drop the catalog. It refuses, rather than drop anything else with it."""
    async with _exclusively(connection):
        if await connection.fetchval("SELECT to_regnamespace('rolegate_catalog') IS NULL"):
            return
        if dependents := [row[0] for row in await connection.fetch(_DEPENDENTS)]:
            raise SqlError(
                "2BP01",
                f"objects made through the proxy still use its catalog: {'; '.join(dependents)}",
                hint="Define them again over a direct connection, or drop them.",
            )
        await seal.reopen(connection, naming)
        await connection.execute(f"DROP SCHEMA IF EXISTS rolegate_native CASCADE; {_script('uninstall')}")


async def set_allowed_extensions(connection: Connection, names: Sequence[str] | None) -> None:
    """None allows PostgreSQL's trusted extensions, and vector."""
    async with _exclusively(connection):
        await connection.execute("SELECT rolegate_catalog.allow_extensions($1)", names)


@asynccontextmanager
async def _exclusively(connection: Connection) -> AsyncIterator[None]:
    """A transaction that no event trigger sees. The path is put back in case it is part of a longer one."""
    wanted = {"search_path": "pg_catalog", "client_min_messages": "warning"}
    swap = """
        SELECT name, pg_catalog.current_setting(name), pg_catalog.set_config(name, value, true)
        FROM ROWS FROM (pg_catalog.unnest($1::text[]), pg_catalog.unnest($2::text[])) AS s (name, value)
    """
    async with connection.transaction():
        await unseen(connection)
        before = await connection.fetch(swap, list(wanted), list(wanted.values()))
        await connection.execute("LOCK rolegate.database IN SHARE UPDATE EXCLUSIVE MODE")  # No tenant can hold this.
        yield
        await connection.execute(swap, [row[0] for row in before], [row[1] for row in before])


async def _define(connection: Connection, constants: str, home: bool) -> None:
    catalog = await _originals(connection, "pg_catalog", "rv")
    information = await _originals(connection, "information_schema", "v")
    overloads = [wrappers.Overload(*row) for row in await connection.fetch(_OVERLOADS, list(functions.RULES))]
    catalog_functions = await connection.fetchval(_DEFINITIONS, views.CATALOG_FUNCTIONS)
    information_functions = await connection.fetchval(_DEFINITIONS, views.REBOUND_FUNCTIONS)
    statements = [
        _script("tables"),
        "SET LOCAL check_function_bodies = off",  # Some call the wall's, which is installed on its own.
        constants,
        native.constants(),
        *map(_script, SCRIPTS),
        *wrappers.wrappers(overloads),
        *views.filtered_views(catalog),
        # What the server's own definitions name without a schema now means our namesake.
        "SET LOCAL search_path = rolegate_catalog, pg_catalog",
        *views.derived_views(catalog, catalog_functions),
        *views.information_views(information, information_functions),
        "SET LOCAL search_path = pg_catalog",
        *(() if home else native.native_views(catalog, information)),
    ]
    await connection.execute(";\n".join(statements))


async def _originals(connection: Connection, schema: str, kinds: str) -> dict[str, views.Original]:
    return {
        name: views.Original(name, dict(zip(columns, types, strict=True)), definition, is_barrier)
        for name, definition, is_barrier, columns, types in await connection.fetch(_RELATIONS, schema, list(kinds))
    }


def _constants(naming: Naming, home: bool) -> str:
    rules = {
        "refused": sorted(settings.REFUSED_SETTINGS),
        "reserved": settings.RESERVED_PREFIX,
        "pinned": {name: sorted(values) for name, values in settings.PINNED_SETTINGS.items()},
        "encodings": sorted(settings.CLIENT_ENCODINGS),
    }
    values = (
        ("prefix", "text", naming.prefix),
        ("is_home", "boolean", home),
        ("setting_rules", "jsonb", json.dumps(rules)),
    )
    return ";".join(
        f"CREATE OR REPLACE FUNCTION rolegate_catalog.{name}() RETURNS {type_} LANGUAGE sql IMMUTABLE PARALLEL SAFE"
        f" RETURN $value${value}$value$::{type_}"
        for name, type_, value in values
    )


def _script(name: str) -> str:
    return (files(__package__) / "sql" / f"{name}.sql").read_text(encoding="utf-8")


@cache
def _sources_digest() -> str:
    """Changes whenever what would be installed might."""
    digest = hashlib.sha256("".join(map(_script, ("tables", *SCRIPTS))).encode())
    for module in (functions, locks, native, relations, views, wrappers):
        digest.update((files(__package__) / f"{module.__name__.rpartition('.')[2]}.py").read_bytes())
    return digest.hexdigest()[:16]
