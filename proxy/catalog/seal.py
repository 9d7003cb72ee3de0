"""Takes the original catalog away from PUBLIC. In an adopted database, one role keeps it for direct connections."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import asyncpg

from proxy.catalog.functions import is_closed
from proxy.catalog.relations import RULES, SESSION_STATE, Untouched
from proxy.catalog.views import SERVER_ENCODING
from proxy.naming import Naming
from proxy.runner import Authority

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]

_RELATIONS = """
    SELECT oid FROM pg_class
    WHERE oid < 16384 AND relname <> ALL ($1)
        AND (relkind = 'v' OR relkind = 'r' AND relnamespace = 'pg_catalog'::regnamespace)
"""

_FUNCTIONS = (
    "SELECT oid, proname, pronargs FROM pg_proc WHERE oid < 16384 AND pronamespace = 'pg_catalog'::regnamespace"
)

_DIRECT_ROLES = """
    SELECT quote_ident(rolname), rolinherit, pg_has_role(oid, $1::name, 'USAGE') FROM pg_roles
    WHERE NOT rolsuper AND rolname !~ '^pg_' AND NOT starts_with(rolname, $2)
        AND rolname !~ '^rg[0-9a-f]{8}_'  -- another installation's
"""

_OCTET_LENGTH = """
    SELECT pg_get_functiondef('information_schema._pg_char_octet_length'::regproc)
    WHERE (SELECT rolsuper FROM pg_roles WHERE rolname = current_user)
"""
_ENCODING = "SELECT pg_char_to_encoding(getdatabaseencoding())"
_ENCODING_IN_CATALOG = "SELECT encoding FROM pg_database WHERE datname = current_database()"

_HOLDERS = """
    SELECT array_agg(grantee::regrole::text) FROM pg_class, aclexplode(relacl)
    WHERE oid = 'pg_class'::regclass AND grantee >= 16384 AND grantee::regrole::text <> ALL (
        SELECT old.grantee::regrole::text FROM rolegate.sealed, aclexplode(acl::aclitem[]) old
        WHERE identity = 'pg_class')
"""


async def close(connection: Connection, naming: Naming, *, home: bool, adopted: bool) -> None:
    residents = await connection.fetchval("SELECT count(*) FROM rolegate.database WHERE upstream = current_database()")
    spared = [*SESSION_STATE, *(name for name, rule in RULES.items() if isinstance(rule, Untouched))]
    closed = [row[0] for row in await connection.fetch(_RELATIONS, spared)]
    closed += [
        oid
        for oid, name, arity in await connection.fetch(_FUNCTIONS)
        if is_closed(name, arity, home=home, shared=home or residents > 1)
    ]
    if not home:
        await _reword_octet_length(connection, SERVER_ENCODING, _ENCODING)
    heirs = await _heirs(connection, naming) if adopted else None
    if (await Authority.read(connection, naming)).closed:
        await connection.execute("SELECT rolegate_catalog.seal($1, $2::text[]::regrole[])", closed, heirs)


async def _reword_octet_length(connection: Connection, old: str, new: str) -> None:
    """information_schema.columns calls this function, which reads pg_database with its caller's rights."""
    definition = await connection.fetchval(_OCTET_LENGTH)
    if definition and (reworded := re.sub(old, new, definition)) != definition:
        await connection.execute(reworded)


async def reopen(connection: Connection, naming: Naming) -> None:
    await _reword_octet_length(connection, rf"{re.escape(_ENCODING)}( AS \w+)?", _ENCODING_IN_CATALOG)
    holders = await connection.fetchval(_HOLDERS)
    await connection.execute("SELECT rolegate_catalog.seal('{}', $1::text[]::regrole[])", holders)
    await connection.execute(f"DROP ROLE IF EXISTS {await _direct_role(connection, naming)}")


async def _direct_role(connection: Connection, naming: Naming) -> str:
    oid = await connection.fetchval("SELECT oid FROM pg_database WHERE datname = current_database()")
    return f"{naming.prefix}_direct{oid}"


async def _heirs(connection: Connection, naming: Naming) -> list[str]:
    """Enrol the server's own roles, and list the grantees of whatever PUBLIC loses."""
    direct = await _direct_role(connection, naming)
    if await connection.fetchval("SELECT to_regrole($1) IS NULL", direct):
        await connection.execute(f"CREATE ROLE {direct}")
    heirs = [direct]
    for role, inherits, enrolled in await connection.fetch(_DIRECT_ROLES, direct, f"{naming.prefix}_"):
        if enrolled:
            continue
        if connection.get_server_version().major >= 16:
            await connection.execute(f"GRANT {direct} TO {role} WITH INHERIT TRUE")
        elif inherits:
            await connection.execute(f"GRANT {direct} TO {role}")
        else:
            heirs.append(role)
    return heirs
