"""PostgreSQL's own catalog, for the roles with SHOW TABLES in a database of the account's own.

Those roles may read the originals, so dynamic SQL and extensions' code work. Their own queries go to the views of
rolegate_native, which leave out Rolegate's objects and give roles their client names. These views guard nothing: they
read with their caller's rights, and the planner sees through them.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from proxy.catalog import functions, views
from proxy.catalog.relations import RULES, UNREADABLE, Filtered
from proxy.catalog.views import Original
from proxy.naming import NATIVE_SCHEMA

TABLES = frozenset(
    f"pg_{name}"
    for name in """
    aggregate am amop amproc attrdef attribute cast class collation constraint conversion depend description enum
    extension foreign_table index inherits language namespace opclass operator opfamily partitioned_table policy proc
    range rewrite sequence statistic_ext transform trigger ts_config ts_config_map ts_dict ts_parser ts_template type
    """.split()  # noqa: SIM905
)

VIEWS = (
    *("pg_tables", "pg_views", "pg_matviews", "pg_indexes", "pg_sequences", "pg_rules", "pg_policies"),
    *("pg_stat_user_functions", "pg_stat_xact_user_functions"),
)
"""Not the statistics on tables. Their functions take any OID, and pg_authid's counters count other accounts' roles."""

_OTHER_OPEN_TABLES = frozenset(
    f"pg_{name}"
    for name in """
    default_acl event_trigger foreign_data_wrapper foreign_server init_privs largeobject_metadata publication
    publication_namespace publication_rel seclabel subscription_rel
    """.split()  # noqa: SIM905
)

_OTHER_OPEN_VIEWS = (
    *("pg_stats", "pg_stats_ext", "pg_stats_ext_exprs", "pg_publication_tables", "pg_user_mappings"),
    *("pg_available_extensions", "pg_available_extension_versions"),
)

_SERVER_WIDE_FUNCTIONS = frozenset(
    {
        *("pg_describe_object", "pg_tablespace_location", "pg_notify", "pg_has_role"),
        *("has_database_privilege", "has_tablespace_privilege", "has_parameter_privilege"),
        *(f"pg_stat_get_{counter}" for counter in functions.RELATION_COUNTERS),
    }
)
_GUARDED = {name: rule for name, rule in functions.RULES.items() if name not in _SERVER_WIDE_FUNCTIONS}

FUNCTIONS = frozenset(
    {
        *("format_type", "oidvectortypes", "obj_description", "col_description"),
        *(name for name, rule in _GUARDED.items() if isinstance(rule, functions.Guarded) and not rule.uses_path),
    }
)
"""Their answers hold nothing to translate, so the originals are called."""

_OPEN_FUNCTIONS = FUNCTIONS | {
    *("pg_get_userbyid", "pg_get_serial_sequence", "pg_available_extensions", "pg_available_extension_versions"),
    *(name for name, rule in _GUARDED.items() if isinstance(rule, functions.Guarded | functions.PrivilegeTest)),
}

_FOREIGN_DATA = re.compile(r"_pg_.*|foreign_.*|user_mapping.*|column_options")
_CALL = re.compile(rf"(?<![\w.])({'|'.join(sorted(FUNCTIONS))})\(")
_FILTERED_NAMESPACE = "(SELECT n.{} FROM rolegate_catalog.pg_namespace n WHERE n.oid = t.oid)"
_COLUMNS = {
    "nspname": "{}",
    "nspowner": f"coalesce({_FILTERED_NAMESPACE.format('nspowner')}, 10)",
    "nspacl": _FILTERED_NAMESPACE.format("nspacl"),
}
_PARENTS = {
    "pg_aggregate": ("pg_proc", "aggfnoid::oid"),
    "pg_amop": ("pg_opfamily", "amopfamily"),
    "pg_amproc": ("pg_opfamily", "amprocfamily"),
    "pg_attrdef": ("pg_class", "adrelid"),
    "pg_attribute": ("pg_class", "attrelid"),
    "pg_cast": ("pg_proc", "castfunc"),
    "pg_enum": ("pg_type", "enumtypid"),
    "pg_index": ("pg_class", "indrelid"),
    "pg_inherits": ("pg_class", "inhrelid"),
    "pg_namespace": ("pg_namespace", "oid"),
    "pg_partitioned_table": ("pg_class", "partrelid"),
    "pg_policy": ("pg_class", "polrelid"),
    "pg_range": ("pg_type", "rngtypid"),
    "pg_rewrite": ("pg_class", "ev_class"),
    "pg_sequence": ("pg_class", "seqrelid"),
    "pg_trigger": ("pg_class", "tgrelid"),
    "pg_ts_config_map": ("pg_ts_config", "mapcfg"),
}
"""For a catalog that has no column for the schema: the catalog of what its rows belong to, and the column for that."""
_OWN_CLASSES = ("pg_namespace", "pg_class", "pg_proc", "pg_type", "pg_rewrite", "pg_constraint")
"""Each dependency and comment of Rolegate's names an object of one of these."""
_STAGED = "ARRAY(SELECT oid FROM pg_catalog.pg_extension WHERE extnamespace = to_regnamespace('rolegate_extensions'))"


def has_view(schema: str, name: str) -> bool:
    """For a relation of pg_catalog or information_schema. The others stay filtered."""
    return name in TABLES or name in VIEWS if schema == "pg_catalog" else not _FOREIGN_DATA.fullmatch(name)


def is_open(name: str) -> bool:
    """Whether dynamic SQL may use a relation or function of pg_catalog there, which it may not in a shared database."""
    if isinstance(functions.RULES.get(name), functions.AdvisoryLock) or name in (
        "pg_notify",
        *functions.NEW_LARGE_OBJECT,
    ):
        return True
    return any(name in each for each in (TABLES, _OTHER_OPEN_TABLES, VIEWS, _OTHER_OPEN_VIEWS, _OPEN_FUNCTIONS))


def constants() -> str:
    lists = {"unreadable": UNREADABLE, "open_views": (*VIEWS, *_OTHER_OPEN_VIEWS), "open_functions": _OPEN_FUNCTIONS}
    return ";".join(
        f"CREATE OR REPLACE FUNCTION rolegate_catalog.{name}() RETURNS name[] LANGUAGE sql IMMUTABLE"
        f" RETURN '{{{','.join(sorted(names))}}}'::name[]"
        for name, names in lists.items()
    )


def native_views(catalog: Mapping[str, Original], information: Mapping[str, Original]) -> Iterator[str]:
    """The filtered views must be there: these take what is server-wide from them."""
    yield f"CREATE SCHEMA IF NOT EXISTS {NATIVE_SCHEMA}; GRANT USAGE ON SCHEMA {NATIVE_SCHEMA} TO PUBLIC"
    yield from (_view(name, _of_table(catalog[name])) for name in sorted(TABLES))
    yield f"SET LOCAL search_path = {NATIVE_SCHEMA}, rolegate_catalog, pg_catalog"
    yield from (_view(name, _as_caller(views.rebound(catalog[name]))) for name in VIEWS)
    wanted = {name: view for name, view in information.items() if has_view("information_schema", name)}
    ours = re.compile(rf"\binformation_schema\.({'|'.join(wanted)})\b")
    for name, text in views.information_queries(wanted):
        yield _view(name, ours.sub(rf"{NATIVE_SCHEMA}.\1", _as_caller(text)))
    yield "SET LOCAL search_path = pg_catalog"
    yield f"GRANT SELECT ON ALL TABLES IN SCHEMA {NATIVE_SCHEMA} TO PUBLIC"


def _as_caller(query: str) -> str:
    return re.sub(r"(?<=[ (])pg_authid\b", "pg_roles", _CALL.sub(r"pg_catalog.\1(", query))


def _view(name: str, query: str) -> str:
    return f"CREATE OR REPLACE VIEW {NATIVE_SCHEMA}.{name} WITH (security_invoker) AS {query}"


def _of_table(original: Original) -> str:
    rule = RULES[original.name]
    assert isinstance(rule, Filtered)
    places = [column for column in original.columns if column.endswith("namespace")]
    rule = replace(rule, columns={**rule.columns, **_COLUMNS, **dict.fromkeys(places, "{}")})
    columns = ", ".join(
        f'({views.shown(original, rule, column, f"t.{column}")})::{views.SHOWN_AS.get(type_, type_)} AS "{column}"'
        for column, type_ in original.columns.items()
    )
    query = f"SELECT {columns} FROM pg_catalog.{original.name} t"
    hidden = _hidden(original.name, places)
    # Written so, the planner expects nearly all rows to pass.
    return f"{query} WHERE CASE WHEN {hidden} THEN NULL ELSE true END IS NOT NULL" if hidden else query


def _hidden(table: str, places: list[str]) -> str:
    """The condition for a row to be about one of Rolegate's objects."""
    tests = [_is_own("pg_namespace", column) for column in places]
    if table in _PARENTS:
        tests.append(_is_own(*_PARENTS[table]))
    elif table == "pg_class":
        tests.append(f"t.relnamespace = 'pg_toast'::regnamespace AND {_is_own(table, 'oid')}")
    elif table == "pg_description":
        tests.append(_is_own_object("classoid", "objoid"))
    elif table == "pg_depend":
        tests += (_is_own_object("refclassid", "refobjid"), _is_own_object("classid", "objid"))
        tests.append(f"t.deptype = 'e' AND t.refobjid = ANY ({_STAGED})")
    return " OR ".join(tests)


def _is_own(catalog: str, column: str) -> str:
    """PostgreSQL makes the list once, when the first row needs it."""
    if catalog == "pg_namespace":
        return f"t.{column} = ANY ((SELECT rolegate_catalog.own_schemas())::oid[])"
    return f"t.{column} >= 16384 AND t.{column} IN (SELECT rolegate_catalog.own_objects('pg_catalog.{catalog}'))"


def _is_own_object(class_column: str, column: str) -> str:
    cases = (f"WHEN 'pg_catalog.{each}'::regclass::oid THEN {_is_own(each, column)}" for each in _OWN_CLASSES)
    return f"CASE t.{class_column} {' '.join(cases)} END"
