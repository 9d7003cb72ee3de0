"""What the installed catalog replaces, for the name translator and the session."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import asyncpg

from proxy.catalog.views import INFORMATION_FUNCTIONS

LARGE_OBJECT_FUNCTIONS = (
    *("lo_creat", "lo_create", "lo_from_bytea", "lo_unlink", "lo_open", "lo_close", "lo_get", "lo_put"),
    *("loread", "lowrite", "lo_lseek", "lo_lseek64", "lo_tell", "lo_tell64", "lo_truncate", "lo_truncate64"),
)


class Table(NamedTuple):
    columns: tuple[str, ...]
    key: tuple[str, ...]


@dataclass(frozen=True)
class Builtins:
    relations: frozenset[str] = frozenset()
    """The relations of pg_catalog that have a namesake in rolegate_catalog."""
    information_relations: frozenset[str] = frozenset()
    """The relations of information_schema that have a namesake in rolegate_information."""
    functions: frozenset[str] = frozenset()
    """The functions of pg_catalog that have a namesake in rolegate_catalog, for every overload."""
    information_functions: frozenset[str] = frozenset()
    """The functions of information_schema that have a namesake in rolegate_information."""
    extension_members: frozenset[str] = frozenset()
    """The names in rolegate_extensions when this was read. Others may have been installed since."""
    large_object_functions: frozenset[int] = frozenset()
    """The OIDs that a FunctionCall message may name."""
    function_call_map: Mapping[int, int] = field(default_factory=dict, hash=False)
    """For some of those, the OID to call instead. It holds in the home database only."""
    tables: Mapping[str, Table] = field(default_factory=dict, hash=False)
    """The tables of pg_catalog that have a primary key."""
    aggregates: frozenset[str] = frozenset()


_NAMESAKE_RELATIONS = """
    SELECT ours.relname
    FROM pg_class ours JOIN pg_class theirs USING (relname)
    WHERE ours.relnamespace = $1::text::regnamespace AND theirs.relnamespace = $2::text::regnamespace
"""

_NAMESAKE_FUNCTIONS = """
    SELECT theirs.proname, theirs.oid AS original, min(ours.oid) FILTER (WHERE ours.proargtypes = theirs.proargtypes)
    FROM pg_proc ours JOIN pg_proc theirs USING (proname)
    WHERE ours.pronamespace = 'rolegate_catalog'::regnamespace AND theirs.pronamespace = 'pg_catalog'::regnamespace
    GROUP BY 1, 2
"""

_KEYED_TABLES = """
    SELECT relname, array_agg(attname ORDER BY attnum), array_agg(attname) FILTER (WHERE attnum = ANY (indkey))
    FROM pg_class c JOIN pg_index ON indrelid = c.oid JOIN pg_attribute ON attrelid = c.oid
    WHERE c.oid < 16384 AND relnamespace = 'pg_catalog'::regnamespace AND indisprimary AND attnum > 0
    GROUP BY 1
"""


async def load_builtins(connection: asyncpg.Connection[asyncpg.Record]) -> Builtins:
    """Read from the home database, after `install` and `set_allowed_extensions`."""
    relations = await connection.fetch(_NAMESAKE_RELATIONS, "rolegate_catalog", "pg_catalog")
    information = await connection.fetch(_NAMESAKE_RELATIONS, "rolegate_information", "information_schema")
    functions = await connection.fetch(_NAMESAKE_FUNCTIONS)
    members = await connection.fetch("SELECT unnest(members) FROM rolegate.allowed_extension")
    large_objects = await connection.fetch(
        "SELECT oid FROM pg_proc WHERE proname = ANY ($1) AND pronamespace = 'pg_catalog'::regnamespace",
        LARGE_OBJECT_FUNCTIONS,
    )
    tables = await connection.fetch(_KEYED_TABLES)
    aggregates = await connection.fetch("SELECT proname FROM pg_proc WHERE prokind = 'a' AND oid < 16384")
    return Builtins(
        aggregates=frozenset(row[0] for row in aggregates),
        relations=frozenset(row[0] for row in relations),
        information_relations=frozenset(row[0] for row in information),
        functions=frozenset(row[0] for row in functions),
        information_functions=frozenset(INFORMATION_FUNCTIONS),
        extension_members=frozenset(row[0] for row in members),
        large_object_functions=frozenset(row[0] for row in large_objects),
        function_call_map={old: new for name, old, new in functions if name in LARGE_OBJECT_FUNCTIONS},
        tables={name: Table(tuple(columns), tuple(key)) for name, columns, key in tables},
    )
