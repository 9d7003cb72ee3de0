"""Writes the views of rolegate_catalog and rolegate_information, from the rules and the server's own definitions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

from proxy.catalog.relations import ACLS, RULES, UNREADABLE, Derived, Filtered, Untouched

SHOWN_AS = {"aclitem[]": "text[]", "anyarray": "text", "pg_statistic[]": "text"}
"""A view can't have an anyarray column, and an aclitem would print upstream names."""

SYSTEM_COLUMNS = {"tableoid": "oid", "xmin": "xid"}
"""Views have none of their own. pg_dump reads the first, and GUIs read the second to see what has changed."""

REBOUND_FUNCTIONS = ("_pg_truetypid", "_pg_truetypmod", "_pg_char_octet_length", "_pg_interval_type")
INFORMATION_FUNCTIONS = (*REBOUND_FUNCTIONS, "_pg_index_position")
"""The functions of information_schema that read the catalog or take its rows. The last is in descriptions.sql."""

CATALOG_FUNCTIONS = ("ts_debug",)
"""The functions of pg_catalog that are written in SQL over its relations, and have no replacement of their own."""

WORDED_TYPES = frozenset({"name", "text", "bytea", "pg_node_tree", "anyarray"})
"""The types of the columns that hold tenants' words."""

_OWNER_TEST = r"pg_has_role\(((?:[\w.]|COALESCE\([^()]*\))+), 'USAGE'::text\)"
_OWNER_OR_PRIVILEGE = r"pg_has_role\(c\.relowner, 'USAGE'::text\)(?= OR has_\w+_privilege\([^()]*'SELECT)"
_LISTED_OR_OPEN = f"c.relowner <> 10 OR c.relname !~ '^(_.*|transforms|sql_parts|{'|'.join(sorted(UNREADABLE))})$'"
"""Spares the thousands of built-in columns a call each to a replaced privilege function."""
_WRITE_TEST = r" OR has_(table|any_column)_privilege\(r\.oid, 'INSERT[^()]*\)"
"""Tenants' tables have passed by then, and nobody writes to the built-in ones."""
_WHOLE_ROW_CALLS = {
    "information_schema._pg_truetypid(a.*, t.*)": "CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE a.atttypid END",
    "information_schema._pg_truetypmod(a.*, t.*)": "CASE t.typtype WHEN 'd' THEN t.typtypmod ELSE a.atttypmod END",
}
"""A whole row makes a view compute all its columns."""
_JOINED = ("table_constraints", "key_column_usage", "constraint_column_usage", "referential_constraints")
"""Clients join these to one another. The planner expects one row of each, so it would run a whole view again for each
row of another. `many()` makes it choose a hash join. Where it still loops, a sort that moves no row keeps the result.
"""
SERVER_ENCODING = r"SELECT [\w.]*encoding\s+FROM pg_database\s+WHERE \([^()]*current_database\(\)\)"


@dataclass(frozen=True)
class Original:
    """A built-in relation, as the server describes it under the search path `pg_catalog`."""

    name: str
    columns: Mapping[str, str]
    """Each column's type."""
    definition: str | None
    is_barrier: bool


def filtered_views(originals: Mapping[str, Original]) -> Iterator[str]:
    for name, original in originals.items():
        rule = RULES.get(name)
        if rule is None:
            yield _empty(original)
        elif isinstance(rule, Filtered):
            yield from _filtered(original, rule)


def derived_views(originals: Mapping[str, Original], functions: Sequence[str]) -> Iterator[str]:
    """These and `information_views` must run with rolegate_catalog first in the search path.

    `functions` holds the definitions of CATALOG_FUNCTIONS.
    """
    for definition in functions:
        yield definition.replace("FUNCTION pg_catalog.", "FUNCTION rolegate_catalog.", 1)
    for name, rule in RULES.items():
        if isinstance(rule, Derived) and name in originals:
            yield _derived("rolegate_catalog", originals[name], rebound(originals[name]))
    readable = [name for name in originals if name not in UNREADABLE and not isinstance(RULES.get(name), Untouched)]
    yield _grant("rolegate_catalog", readable)


def information_views(originals: Mapping[str, Original], functions: Sequence[str]) -> Iterator[str]:
    """`functions` holds the definitions of REBOUND_FUNCTIONS."""
    ours = re.compile(rf"\binformation_schema\.({'|'.join([*originals, *INFORMATION_FUNCTIONS])})\b")
    for definition in functions:
        text = re.sub(SERVER_ENCODING, "pg_char_to_encoding(getdatabaseencoding())", definition)
        yield ours.sub(r"rolegate_information.\1", text)
    for name, text in information_queries(originals):
        yield _derived("rolegate_information", originals[name], ours.sub(r"rolegate_information.\1", text))
    yield _grant("rolegate_information", [name for name in originals if not name.startswith("_")])


def information_queries(originals: Mapping[str, Original]) -> Iterator[tuple[str, str]]:
    """Each view's name and query, after those that it reads."""
    named = re.compile(r"\binformation_schema\.(\w+)")
    needs = {name: set(named.findall(view.definition or "")) & set(originals) for name, view in originals.items()}
    for name in TopologicalSorter(needs).static_order():
        # The filtered relations already list by privilege, under rules that are wider than ownership.
        text = re.sub(_OWNER_OR_PRIVILEGE, _LISTED_OR_OPEN, rebound(originals[name]))
        text = re.sub(_OWNER_TEST, _listed, re.sub(_WRITE_TEST, "", text))
        for call, expression in _WHOLE_ROW_CALLS.items():
            text = text.replace(call, expression)
        if name == "columns":
            # PostgreSQL happens to give them in this order, and applications count on it.
            text = f"SELECT * FROM ({text.rstrip(';')}) v ORDER BY table_schema, table_name, ordinal_position"
        if name in _JOINED:
            text = f"SELECT v.* FROM ({text.rstrip(';')}) v, rolegate_catalog.many() ORDER BY constraint_name IS NULL"
        yield name, text


def _listed(test: re.Match[str]) -> str:
    return f"({test[1]} <> 10)" if "owner" in test[1] else test[0]


def rebound(original: Original) -> str:
    text = original.definition or ""
    text = re.sub(r"'(pg_\w+)'::regclass", r"'pg_catalog.\1'::regclass", text)
    text = text.replace("NULL::anyarray", "NULL::text").replace("::aclitem[]", "::text[]")
    text = re.sub(r"\bCURRENT_USER\b", '(SELECT "current_user"())', text)
    return text.replace("current_database()", "(SELECT current_database())")


def _derived(schema: str, original: Original, definition: str) -> str:
    options = f"security_barrier = {original.is_barrier}"
    return f"CREATE OR REPLACE VIEW {schema}.{original.name} WITH ({options}) AS {definition}"


def _types(original: Original) -> dict[str, str]:
    types = {column: SHOWN_AS.get(type_, type_) for column, type_ in original.columns.items()}
    return types if original.definition else types | SYSTEM_COLUMNS


def _empty(original: Original) -> str:
    columns = ", ".join(f'NULL::{type_} AS "{column}"' for column, type_ in _types(original).items())
    return f"CREATE OR REPLACE VIEW rolegate_catalog.{original.name} AS SELECT {columns} WHERE false"


def _filtered(original: Original, rule: Filtered) -> Iterator[str]:
    types = _types(original)
    columns = ", ".join(
        f'({_expression(original, rule, column)})::{type_} AS "{column}"' for column, type_ in types.items()
    )
    source = _restated(original, rule) if rule.restated else f"pg_catalog.{original.name}"
    query = f"SELECT {columns} FROM {rule.source.format(source)} WHERE {rule.where}"
    if not original.definition:
        # A join can't probe through the barrier, so a nested loop reads the whole view again for each outer row. A sort
        # keeps its result for that, and unlike a materialised CTE it still lets conditions down to the indexes.
        query += f" ORDER BY {rule.order}"
    if rule.privileged:
        fetch = f"rolegate_catalog._{original.name}()"
        result = ", ".join(f'"{column}" {type_}' for column, type_ in types.items())
        yield f"""CREATE OR REPLACE FUNCTION {fetch} RETURNS TABLE ({result}) LANGUAGE sql
            SECURITY DEFINER SET search_path = pg_catalog, pg_temp ROWS 50 AS $query$ {query} $query$"""
        query = f"SELECT * FROM {fetch}"
    # The barrier keeps a client's functions and casts from seeing rows before the filter has.
    yield f"CREATE OR REPLACE VIEW rolegate_catalog.{original.name} WITH (security_barrier) AS {query}"


def _restated(original: Original, rule: Filtered) -> str:
    text = (original.definition or "").rstrip(";")
    for old, new in rule.restated.items():
        if old not in text:
            raise ValueError(f"this server defines {original.name} in another way than expected")
        text = text.replace(old, new)
    return f"({text})"


def _expression(original: Original, rule: Filtered, column: str) -> str:
    value = f't."{column}"'
    type_ = original.columns.get(column)
    if type_ == "anyarray":
        value += "::text"
    if type_ in WORDED_TYPES and not original.definition:
        # A client's condition on the bare column could use its index and statistics, which cover every tenant, or be
        # tested before the filter. That would cost more with each tenant, and EXPLAIN would tell of the others' words.
        value = f"CASE WHEN {value} IS NOT NULL THEN {value} WHEN rolegate_catalog.ballast() THEN NULL END"
    return shown(original, rule, column, value)


def shown(original: Original, rule: Filtered, column: str, value: str) -> str:
    """A column's `value` in the client's terms."""
    type_ = original.columns.get(column)
    identity = f"'pg_catalog.{original.name}'::regclass"
    if column in rule.columns:
        return rule.columns[column].format(value)
    if column == "tableoid":
        return identity
    if column in ACLS:
        owner, kind = ACLS[column]
        return f"CASE WHEN t.oid >= 16384 THEN rolegate_catalog.client_acl({value}, t.{owner}, {kind}) END"
    if type_ == "aclitem[]":
        return "NULL"
    if type_ == "oid" and column.endswith("owner"):
        return f"CASE {value} WHEN 10 THEN {value} ELSE rolegate_catalog.client_role({value}) END"
    if type_ == "oid" and column.endswith("namespace"):
        return f"""CASE {value} WHEN 'rolegate_extensions'::regnamespace::oid
            THEN rolegate_catalog.extension_schema({identity}, t.oid) ELSE {value} END"""
    return rule.other_columns.format(value)


def _grant(schema: str, names: Sequence[str]) -> str:
    # What a view shows depends on session_user, so a role that is no tenant sees only built-in objects.
    return f"GRANT SELECT ON {', '.join(f'{schema}.{name}' for name in names)} TO PUBLIC"
