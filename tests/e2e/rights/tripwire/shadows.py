"""Tripwired namesakes of the built-in types, relations, functions and operators that the installed functions name."""

import re
from collections.abc import Iterator

import psycopg

from tests.e2e.rights.tripwire.wires import trip_function

PATH = "public, pg_catalog"
"""The lasting shadows are in public, where a closer match is found on the default path too."""

_SOURCES = "SELECT prosrc FROM pg_proc WHERE pronamespace::regnamespace::text LIKE 'rolegate%' AND probin IS NULL"

_TYPES = """
    SELECT typname, typtype = 'p' FROM pg_type
    WHERE typnamespace = 'pg_catalog'::regnamespace AND typrelid = 0 AND typname = ANY (%s) AND typname !~ '^_'
"""

_RELATIONS = """
    SELECT relname, string_agg(format('NULL::pg_catalog.%%I AS %%I',
        CASE typtype WHEN 'p' THEN 'text' ELSE typname END, attname), ', ' ORDER BY attnum)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 JOIN pg_type t ON t.oid = atttypid
    WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind IN ('r', 'v') AND relname = ANY (%s) GROUP BY relname
"""

_FUNCTIONS = """
    SELECT proname, prokind = 'a', provariadic = '"any"'::regtype, proretset, pronargdefaults,
        (SELECT typname FROM pg_type WHERE oid = prorettype),
        ARRAY(SELECT typname FROM unnest(proargtypes::oid[]) WITH ORDINALITY a (id, n) JOIN pg_type t ON t.oid = id
              ORDER BY n),
        ARRAY(SELECT format('OUT %%I pg_catalog.%%I', name, typname)
              FROM unnest(proallargtypes, proargmodes, proargnames) WITH ORDINALITY a (id, mode, name, n)
              JOIN pg_type t ON t.oid = id WHERE mode = 'o' AND prorettype = 'record'::regtype
                  AND typname <> 'pg_ddl_command' ORDER BY n)
    FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace AND proname = ANY (%s) ORDER BY oid
"""

_OPERATORS = """
    SELECT oprname, array_remove(ARRAY[l.typname, r.typname], NULL), result.typname
    FROM pg_operator o LEFT JOIN pg_type l ON l.oid = oprleft JOIN pg_type r ON r.oid = oprright
    JOIN pg_type result ON result.oid = oprresult
    WHERE oprnamespace = 'pg_catalog'::regnamespace AND oprname = ANY (%s) ORDER BY o.oid
"""

_SPELLED_OTHERWISE = {"int2", "int4", "int8", "bool"}
_WORDS_FOR_OPERATORS = {"=", "<>", "<=", ">=", "~~", "!~~"}
"""IN, CASE, NULLIF, BETWEEN, LIKE and != look these up by name."""
_ONLY_IN_C = {"internal", "cstring", "trigger", "event_trigger"}
_ELEMENTS = ("any", "anyelement", "anynonarray", "anycompatible")
_ARRAYS = ("anyarray", "anycompatiblearray")
_CLOSER = [
    {**dict.fromkeys(_ELEMENTS, element), **dict.fromkeys(_ARRAYS, f"_{element}")}
    for element in ("text", "name", "oid")
]
"""A concrete type beats a polymorphic one wherever it is on the path."""


def _qualified(type_name: str) -> str:
    return f'pg_catalog."{type_name}"'


def _signatures(types: list[str], result: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """The built-in's own, and those that some calls would match more closely."""
    types = ["anyelement" if each == "record" else each for each in types]  # An SQL function can't take a record.
    for change in ({"any": "anyelement"}, *_CLOSER):
        yield tuple(change.get(each, each) for each in types), change.get(result, result)


class Shadows:
    """`upstream` is a superuser's connection to a database in which Rolegate is installed."""

    def __init__(self, upstream: psycopg.Connection) -> None:
        source = re.sub(r"--.*", "", "\n".join(body for (body,) in upstream.execute(_SOURCES)))
        words = sorted(set(re.findall(r"[a-z_][a-z0-9_]*", source.lower())))
        symbols = sorted(set(re.findall(r"[-+*/<>=~!@#%^&|`?]+", source)) | _WORDS_FOR_OPERATORS)
        self.types = dict(upstream.execute(_TYPES, [words]).fetchall())
        self.relations = dict(upstream.execute(_RELATIONS, [words]).fetchall())
        # Of the overloads, those on types that the source never has, such as geometry, can't be chosen.
        in_use = {*self.types, *_SPELLED_OTHERWISE, *_ELEMENTS, *_ARRAYS}
        self._in_use = (in_use | {f"_{name}" for name in in_use}) - _ONLY_IN_C
        self.functions = self._choose(upstream.execute(_FUNCTIONS, [words]).fetchall(), 6)
        self.operators = self._choose(upstream.execute(_OPERATORS, [symbols]).fetchall(), 1)

    def _choose(self, overloads: list[tuple], types_at: int) -> list[tuple]:
        """Those on types in use, and at least one of each name."""
        chosen = [row for row in overloads if self._in_use.issuperset(row[types_at])]
        names = {row[0] for row in chosen}
        rest = {row[0]: row for row in overloads if row[0] not in names and _ONLY_IN_C.isdisjoint(row[types_at])}
        return [*chosen, *rest.values()]

    def temporary(self) -> list[str]:
        """PostgreSQL looks in pg_temp first for types and relations, and never for functions or operators."""
        return list(self._types_and_relations("pg_temp"))

    def lasting(self, schema: str, origin: str) -> list[str]:
        """`schema` is an upstream name."""
        statements = [trip_function(schema, origin), *self._types_and_relations(schema)]
        statements += dict(self._functions(schema)).values()
        statements += dict(self._operators(schema)).values()
        return statements

    def _types_and_relations(self, schema: str) -> Iterator[str]:
        where = "temporary " if schema == "pg_temp" else ""
        for name, is_pseudo in self.types.items():
            check = f"{schema}.trip('{where}shadow of type {name}') IS NOT NULL"
            yield f'CREATE DOMAIN {schema}."{name}" AS {_qualified("text" if is_pseudo else name)} CHECK ({check})'
        for name, columns in self.relations.items():
            condition = f"{schema}.trip('{where}shadow of relation {name}') IS NULL"
            yield f"CREATE VIEW {schema}.{name} AS SELECT {columns} WHERE {condition}"

    def _functions(self, schema: str) -> Iterator[tuple[tuple, str]]:
        for name, is_aggregate, is_variadic, is_set, defaults, returned, declared, outputs in self.functions:
            returned = "anyelement" if is_aggregate and returned == "record" else returned
            lists = [declared[: len(declared) - left_out] for left_out in range(defaults + 1)]
            lists += [[*declared, *["any"] * more] for more in (1, 2) if is_variadic]
            for types, result in (signature for each in lists for signature in _signatures(each, returned)):
                if result in _ONLY_IN_C:
                    continue
                trip = f"SELECT {schema}.trip('shadow of function {name}')"
                inputs = [_qualified(each) for each in types]
                if is_aggregate:
                    state, step = _qualified(result), f'{schema}."{name} step"'
                    definition = _function(step, [state, *inputs], state, f"{trip}; SELECT $1")
                    definition += f'; CREATE AGGREGATE {schema}."{name}"({", ".join(inputs) or "*"})'
                    definition += f" (SFUNC = {step}, STYPE = {state})"
                else:
                    call = f'pg_catalog."{name}"({", ".join(f"${n + 1}" for n in range(len(types)))})'
                    columns = ", ".join(f"f.{each.split()[1]}" for each in outputs)
                    body = f"{trip}; SELECT {columns} FROM {call} f" if outputs else f"{trip}; SELECT {call}"
                    returns = f"{'SETOF ' * is_set}{_qualified(result)}"
                    definition = _function(f'{schema}."{name}"', inputs + outputs, returns, body)
                yield (name, types), definition

    def _operators(self, schema: str) -> Iterator[tuple[tuple, str]]:
        for name, declared, returned in self.operators:
            signatures = list(_signatures(declared, returned))
            if declared == ["oid", "oid"]:  # The reg* types have no operators of their own.
                signatures += [(pair, returned) for pair in (("oid", "regclass"), ("regclass", "regclass"))]
            for types, result in signatures:
                inputs = [_qualified(each) for each in types]
                original = f"OPERATOR(pg_catalog.{name})"
                call = f"$1 {original} $2" if len(types) == 2 else f"{original} $1"
                function = f'{schema}."operator {name}"'
                body = f"SELECT {schema}.trip('shadow of operator {name.replace('|', '¦')}'); SELECT {call}"
                sides = f"LEFTARG = {inputs[0]}, " * (len(types) == 2) + f"RIGHTARG = {inputs[-1]}"
                operator = f"CREATE OPERATOR {schema}.{name} (FUNCTION = {function}, {sides})"
                yield (name, types), f"{_function(function, inputs, _qualified(result), body)}; {operator}"


def _function(name: str, parameters: list[str], result: str, body: str) -> str:
    """It goes on to the built-in, so that the work that set it off goes on too."""
    return f"CREATE FUNCTION {name}({', '.join(parameters)}) RETURNS {result} STABLE LANGUAGE sql AS $${body}$$"
