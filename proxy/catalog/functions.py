"""What becomes of each built-in function that describes an object, reports activity or reaches across tenants.

Those that need more than a rule are replaced in the .sql files. In the SQL below, `{}` is the argument or the call.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from policy.sql.builtins import QUERY_FUNCTIONS


@dataclass(frozen=True)
class Guarded:
    """A SECURITY DEFINER function calls the original if `guard` holds, and otherwise returns null or no rows."""

    guard: str = "true"
    result: str = "{}"
    arguments: Mapping[int, str] = field(default_factory=dict)
    """Expressions that replace arguments, by position from 1."""
    uses_path: bool = False
    """The result depends on the caller's search path."""
    by_name: str | None = None
    """How to find the object, for the overloads that take its name."""
    prepared: str = "{}"
    """What the caller makes of the first argument, with its own rights."""


@dataclass(frozen=True)
class Converted:
    """The caller calls the original with one argument replaced."""

    expression: str
    position: int = 1


@dataclass(frozen=True)
class PrivilegeTest:
    """Every overload becomes one question about a role's OID and an object's."""

    by_name: str | None = None
    """How to find the object by name. Without it, names are the same upstream."""
    guard: str = "true"
    object: str = "$2"
    original: str | None = None
    arity: int = 3


@dataclass(frozen=True)
class AdvisoryLock:
    """The key is moved to the current database's own part of the key space."""


Rule = Guarded | Converted | PrivilegeTest | AdvisoryLock

INV_WRITE = 0x20000
UPSTREAM_NAME = "rolegate_catalog.upstream_name({})"
RELATION_NAMED = f"{UPSTREAM_NAME}::regclass::oid"
CLIENT_TEXT = "rolegate_catalog.client_text({})"


def definition(catalog: str, argument: str = "$1", result: str = CLIENT_TEXT, by_name: str | None = None) -> Guarded:
    return Guarded(f"rolegate_catalog.lists('{catalog}', {argument})", result, uses_path=True, by_name=by_name)


def on_relation(arity: int = 3) -> PrivilegeTest:
    guard = "rolegate_catalog.reaches('pg_class', $2)"
    return PrivilegeTest(RELATION_NAMED, guard, "rolegate_catalog.stand_in($2)", arity=arity)


ABOUT_RELATION = Guarded("rolegate_catalog.lists_relation($1)")
COUNTER = Guarded(f"$1 >= 16384 AND {ABOUT_RELATION.guard}")
"""A catalog's counters may count what other accounts do."""

RELATION_COUNTERS = (
    *(
        f"{scope}{counter}"
        for scope in ("", "xact_")
        for counter in (
            *("numscans", "blocks_fetched", "blocks_hit", "tuples_returned", "tuples_fetched", "tuples_inserted"),
            *("tuples_updated", "tuples_hot_updated", "tuples_newpage_updated", "tuples_deleted"),
        )
    ),
    *("lastscan", "live_tuples", "dead_tuples", "mod_since_analyze", "ins_since_vacuum"),
    *(
        counter.format(task)
        for task in ("vacuum", "autovacuum", "analyze", "autoanalyze")
        for counter in ("{}_count", "last_{}_time", "total_{}_time")
    ),
)

RULES: dict[str, Rule] = {
    "pg_get_viewdef": definition("pg_class", by_name=RELATION_NAMED),
    "pg_get_indexdef": definition("pg_class"),
    "pg_get_partkeydef": definition("pg_class"),
    "pg_get_partition_constraintdef": Guarded(
        "rolegate_catalog.lists('pg_class', $1) AND rolegate_catalog.keys_are_closed($1)",
        CLIENT_TEXT,
        uses_path=True,
        prepared="rolegate_catalog.with_keys_loaded({})",
    ),
    "pg_get_expr": definition("pg_class", "$2"),
    "pg_get_constraintdef": definition("pg_constraint"),
    "pg_get_ruledef": definition("pg_rewrite"),
    "pg_get_triggerdef": definition("pg_trigger"),
    "pg_get_statisticsobjdef": definition("pg_statistic_ext"),
    "pg_get_statisticsobjdef_columns": definition("pg_statistic_ext"),
    "pg_get_statisticsobjdef_expressions": definition(
        "pg_statistic_ext", result="rolegate_catalog.client_text({}::pg_catalog.text)::pg_catalog.text[]"
    ),
    "pg_get_functiondef": definition("pg_proc", result="rolegate_catalog.client_function({}, $1)"),
    "pg_get_function_arguments": definition("pg_proc"),
    "pg_get_function_identity_arguments": definition("pg_proc"),
    "pg_get_function_arg_default": definition("pg_proc"),
    "pg_get_function_result": definition("pg_proc"),
    "pg_get_function_sqlbody": definition("pg_proc"),
    "pg_describe_object": Guarded("rolegate_catalog.lists($1, $2)", CLIENT_TEXT, uses_path=True),
    "pg_tablespace_location": Guarded("$1 < 16384"),
    **dict.fromkeys(
        (
            *("pg_relation_size", "pg_table_size", "pg_indexes_size", "pg_total_relation_size"),
            *("pg_relation_filenode", "pg_relation_filepath", "pg_get_replica_identity_index"),
            *("pg_relation_is_updatable", "pg_column_is_updatable", "pg_relation_is_publishable"),
            *("pg_partition_root", "pg_partition_tree", "pg_partition_ancestors"),
            *("pg_index_has_property", "pg_index_column_has_property"),
        ),
        ABOUT_RELATION,
    ),
    **{f"pg_stat_get_{counter}": COUNTER for counter in RELATION_COUNTERS},
    **{
        f"pg_stat_get_{scope}function_{counter}": Guarded("rolegate_catalog.lists('pg_proc', $1)")
        for scope in ("", "xact_")
        for counter in ("calls", "total_time", "self_time")
    },
    "has_table_privilege": on_relation(),
    "has_sequence_privilege": on_relation(),
    "has_any_column_privilege": on_relation(),
    "has_column_privilege": on_relation(arity=4),
    "has_function_privilege": PrivilegeTest(
        f"{UPSTREAM_NAME}::regprocedure::oid", "rolegate_catalog.reaches('pg_proc', $2)"
    ),
    "has_type_privilege": PrivilegeTest(f"{UPSTREAM_NAME}::regtype::oid", "rolegate_catalog.reaches('pg_type', $2)"),
    "has_schema_privilege": PrivilegeTest(
        "rolegate_catalog.upstream_namespace(quote_ident({}))::regnamespace::oid", "rolegate_catalog.reaches($2)"
    ),
    "has_database_privilege": PrivilegeTest(
        "rolegate_catalog.database_named({}::name)", original="rolegate_catalog.database_privilege"
    ),
    "pg_has_role": PrivilegeTest("rolegate_catalog.role_named({})", object="coalesce(rolegate_catalog.subject($2), 0)"),
    "has_language_privilege": PrivilegeTest(),
    "has_tablespace_privilege": PrivilegeTest(),
    "has_server_privilege": PrivilegeTest(),
    "has_foreign_data_wrapper_privilege": PrivilegeTest(),
    "has_parameter_privilege": PrivilegeTest(),
    "has_largeobject_privilege": PrivilegeTest(guard="rolegate_catalog.lists('pg_largeobject', $2)"),
    **dict.fromkeys(
        (
            *("to_regclass", "to_regtype", "to_regtypemod", "to_regcollation"),
            *("to_regproc", "to_regprocedure", "to_regoper", "to_regoperator", "row_security_active"),
        ),
        Converted(UPSTREAM_NAME),
    ),
    "to_regnamespace": Converted("rolegate_catalog.upstream_namespace({})"),
    "to_regrole": Converted("rolegate_catalog.upstream_role({})"),
    "pg_input_is_valid": Converted(UPSTREAM_NAME, 2),
    "lo_get": Converted("rolegate_catalog.own_large_object({}, false)"),
    "lo_unlink": Converted("rolegate_catalog.own_large_object({}, false)"),
    "lo_put": Converted("rolegate_catalog.own_large_object({}, true)"),
    "lo_open": Converted(f"rolegate_catalog.own_large_object({{}}, $2 & {INV_WRITE} <> 0)"),
    "pg_notify": Guarded(arguments={1: "rolegate_catalog.upstream_channel({})"}),
    **{
        f"pg_{action}{mode}": AdvisoryLock()
        for action in (
            "advisory_lock",
            "advisory_xact_lock",
            "try_advisory_lock",
            "try_advisory_xact_lock",
            "advisory_unlock",
        )
        for mode in ("", "_shared")
    },
}

SUSPECT = re.compile(
    r"""pg_.* | has_.*_privilege | format_type | oidvectortypes | (sh)?obj_description | col_description | amvalidate
    | (table|schema|database)_to_xmlschema
    | (record|array|domain|enum|range|multirange)_in  # They build a value of any type whose OID is given.
    | .*_validator  # They compile a function on the caller's path, whatever its own.
    """,
    re.VERBOSE,
)
"""PUBLIC loses these, unless they are harmless. So a newer server's functions start out closed."""

HARMLESS = re.compile(
    r"""pg_(
        # Values and types
        lsn.* | snapshot_.* | (node_tree|ndistinct|dependencies|mcv_list|ddl_command)_(in|out|recv|send)
        | typeof | basetype | collation_for | column_(size|compression|toast_chunk_id) | size_(pretty|bytes)
        | mcv_list_items | input_(is_valid|error_info) | options_to_table | char_to_encoding | encoding_.*
        | wal_lsn_diff
        # The server's build and state
        | get_(keywords|wait_events|catalog_foreign_keys) | timezone_.* | jit_available | indexam_.*
        | collation_actual_version | is_in_recovery | postmaster_start_time | conf_load_time | current_wal_.*lsn
        | last_(wal_.*_lsn|xact_replay_timestamp) | settings_get_flags | notification_queue_usage
        | control_(init|system) | walfile_name.* | split_walfile_name | extension_update_paths | is_wal_replay_paused
        # The session and its transaction
        | backend_pid | client_encoding | my_temp_schema | is_other_temp_schema | .*_is_visible | trigger_depth
        | sleep.* | show_all_settings | cursor | prepared_statement | listening_channels | advisory_unlock_all
        | current_(snapshot|xact_id.*) | export_snapshot | visible_in_snapshot | xact_(status|commit_timestamp)
        | stat_(clear_snapshot|force_next_flush) | event_trigger_.* | extension_config_dump
        # These check the caller's privileges themselves.
        | sequence_(last_value|parameters) | get_sequence_data
    )""",
    re.VERBOSE,
)

NEW_LARGE_OBJECT = frozenset({"lo_creat", "lo_create", "lo_from_bytea"})


def is_closed(name: str, arity: int, *, home: bool, shared: bool) -> bool:
    """Whether PUBLIC loses a function, in the home database, in one that accounts share, or in one account's own."""
    rule = RULES.get(name)
    if isinstance(rule, PrivilegeTest):
        return arity == rule.arity  # The shorter forms ask only about the caller.
    if isinstance(rule, AdvisoryLock):
        return shared
    if name in QUERY_FUNCTIONS:
        return True  # Tenants get them back through a role of their own, so that Rolegate's roles lack them.
    if name in NEW_LARGE_OBJECT or name == "pg_notify":
        return home  # Adopted triggers call these, and a dynamic NOTIFY can't be stopped anyway.
    return bool(SUSPECT.fullmatch(name)) and not HARMLESS.fullmatch(name)
