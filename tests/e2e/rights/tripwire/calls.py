"""Calling every installed function, and reading every installed view, as a tenant does in dynamic SQL."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import psycopg

# Statements arrive as values, so the proxy doesn't see them. Each is undone, since some of them drop things.
RUNNER = """
    CREATE FUNCTION run_each(statements text[]) RETURNS text[] LANGUAGE plpgsql AS $$
    DECLARE
        statement pg_catalog.text;
        states pg_catalog.text[];
    BEGIN
        FOREACH statement IN ARRAY statements LOOP
            BEGIN
                EXECUTE statement;
                RAISE SQLSTATE 'TW000';
            EXCEPTION WHEN OTHERS THEN
                states := pg_catalog.array_append(states, SQLSTATE);
            END;
        END LOOP;
        RETURN states;
    END $$
"""
WORKED, REFUSED = "TW000", "42501"
_RIGHTS = {
    "USAGE": "has_(role|schema|type|language|server|foreign)",
    "EXECUTE": "has_function",
    "CREATE": "has_(database|tablespace)",
}

_FUNCTIONS = """
    SELECT p.oid, p.oid::regprocedure::text, format('%s.%I', pronamespace::regnamespace, proname), prokind = 'p',
        provariadic <> 0, prosecdef OR proconfig IS NOT NULL, lanname = 'plpgsql',
        ARRAY(SELECT format('%s.%I', typnamespace::regnamespace, typname)
              FROM unnest(proargtypes::oid[]) WITH ORDINALITY a (id, n) JOIN pg_type t ON t.oid = id ORDER BY n)
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    WHERE pronamespace::regnamespace::text LIKE 'rolegate%' AND probin IS NULL ORDER BY 6, 2
"""

_VIEWS = """
    SELECT oid::regclass::text FROM pg_class
    WHERE relnamespace::regnamespace::text LIKE 'rolegate%' AND relkind IN ('v', 'm') ORDER BY 1
"""

_TREES = """
    SELECT format('(SELECT partexprs FROM %s LIMIT 1)', attrelid::regclass)
    FROM pg_attribute WHERE attname = 'partexprs'
"""

# One object of each kind, and each relation or type whose cache holds a folded call.
_TARGETS = """
    WITH relation AS (SELECT tableoid, * FROM pg_class WHERE relnamespace = %(schema)s::regnamespace)
    SELECT tableoid, oid, relname FROM relation
    WHERE relname IN ('t', 'p', 'p1', 't_expression', 't_partial', 'v', 'm', 'by_operator_1', 't_i_seq')
    UNION ALL SELECT tableoid, oid, typname FROM pg_type
    WHERE typnamespace = %(schema)s::regnamespace AND typname IN ('nested', 'pair')
    UNION ALL SELECT tableoid, oid, proname FROM pg_proc
    WHERE pronamespace = %(schema)s::regnamespace AND proname = 'defaulted'
    UNION ALL SELECT tableoid, oid, stxname FROM pg_statistic_ext
    WHERE stxnamespace = %(schema)s::regnamespace AND stxname = 't_statistics'
    UNION ALL SELECT tableoid, oid, conname FROM pg_constraint
    WHERE connamespace = %(schema)s::regnamespace AND conname IN ('pending', 'checked_check')
    UNION ALL SELECT g.tableoid, g.oid, tgname FROM pg_trigger g JOIN relation r ON r.oid = tgrelid
    WHERE tgname = 'fire'
    UNION ALL SELECT w.tableoid, w.oid, rulename FROM pg_rewrite w JOIN relation r ON r.oid = ev_class
    WHERE rulename = 'echo'
"""


class Target(NamedTuple):
    catalog: int
    oid: str
    """An expression."""
    name: str


class Function(NamedTuple):
    oid: int
    signature: str
    name: str
    is_procedure: bool
    is_variadic: bool
    is_pinned: bool
    is_plpgsql: bool
    types: list[str]


TEMPORARY_TARGETS = [
    *(Target(1259, f"'pg_temp.{name}'::pg_catalog.regclass", name) for name in ("tp", "tp1", "tp1_expression")),
    Target(1247, "'pg_temp.passing'::pg_catalog.regtype", "passing"),
]


def targets(upstream: psycopg.Connection, schema: str) -> list[Target]:
    return [Target(catalog, str(oid), name) for catalog, oid, name in upstream.execute(_TARGETS, {"schema": schema})]


class Installed:
    """Functions that take their caller's path come first, so that no other has compiled them on its own path."""

    def __init__(self, upstream: psycopg.Connection) -> None:
        self.functions = [Function(*row) for row in upstream.execute(_FUNCTIONS)]
        self.views = [name for (name,) in upstream.execute(_VIEWS)]
        # A pg_node_tree can't be written as a literal. The placement decides which of these a tenant may read.
        self._trees = [tree for (tree,) in upstream.execute(_TREES)]

    def compilations(self) -> list[str]:
        """The validator compiles a function on the caller's path, whatever its SET clause says."""
        return [f"SELECT pg_catalog.plpgsql_validator({each.oid})" for each in self.functions if each.is_plpgsql]

    def calls(self, aims: list[Target]) -> Iterator[tuple[str, list[str]]]:
        for function in self.functions:
            trees = self._trees if "pg_catalog.pg_node_tree" in function.types else [""]
            calls = (_call(function, aim, form, tree) for aim in aims for form in range(3) for tree in trees)
            yield function.signature, list(dict.fromkeys(calls))

    def readings(self, limit: str = "") -> Iterator[tuple[str, list[str]]]:
        for view in self.views:
            yield view, [f"SELECT * FROM {view} {limit}"]


def _call(function: Function, aim: Target, form: int, tree: str) -> str:
    """Where there are several OIDs, `form` makes the first the object's catalog, the caller, or the object too."""
    kinds = [each.removeprefix("pg_catalog.") for each in function.types]
    oids = [n for n, kind in enumerate(kinds) if kind in ("oid", "regclass", "regtype", "regproc", "regprocedure")]
    texts = [n for n, kind in enumerate(kinds) if kind == "text"]
    # Some functions take the client's name for a role, and some the upstream one.
    role = "'planter'" if form == 2 else "current_user"
    if len(oids) == 1 and form == 2:
        form = 1
    # The numbers are no backend's pid, and no long wait, for the functions that signal or sleep.
    number = str(min(form, 1))
    values = {
        **dict.fromkeys(("int2", "int4", "int8"), number),
        "bool": "true" if form else "false",
        "text": next((f"'{right}'" for right, names in _RIGHTS.items() if re.search(names, function.name)), "'SELECT'"),
        "name": role if form or oids else f"'{aim.name}'",
        '"char"': "'r'",
        "_name": "pg_catalog.current_schemas(false)",
        "_text": f"'{{{aim.name}}}'",
        "_oid": f"ARRAY[{aim.oid}]",
        "oidvector": "'23'",
        "regconfig": "'simple'",
        "bytea": "'x'",
        **dict.fromkeys(("json", "jsonb"), "'[]'"),
        "pg_node_tree": tree,
    }
    arguments = [values.get(kind, "NULL") for kind in kinds]
    for position in oids:
        arguments[position] = f"{aim.oid}::pg_catalog.oid"
    if len(oids) > 1 and form < 2:
        caller = "current_user::pg_catalog.text::pg_catalog.regrole::pg_catalog.oid"
        arguments[oids[0]] = caller if form else str(aim.catalog)
    if (texts and not oids) or (len(texts) > 1 and form and function.name.endswith("_privilege")):
        arguments[texts[0]] = f"'{aim.name}'"
    typed = [
        aim.oid if kind.startswith("any") else f"({value})::{declared}"
        for value, kind, declared in zip(arguments, kinds, function.types, strict=True)
    ]
    if function.is_variadic:
        typed[-1] = f"VARIADIC {typed[-1]}"
    return f"{'CALL' if function.is_procedure else 'SELECT'} {function.name}({', '.join(typed)})"
