"""What a tenant sees of each relation in pg_catalog. One with no rule, such as a newer server's, is empty.

All of information_schema is `Derived`. In the SQL below, `t` is the original and `{}` is the original column.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Filtered:
    """The original's rows that pass `where`, with owners, ACLs and extensions' schemas in the client's terms."""

    where: str
    columns: Mapping[str, str] = field(default_factory=dict)
    """Expressions that replace columns. Those that this server lacks are ignored."""
    source: str = "{} t"
    other_columns: str = "{}"
    order: str = "t.ctid"
    """For a table: a sort key that no index provides."""
    privileged: bool = False
    """The original calls functions that tenants may not, so its rows are fetched by a SECURITY DEFINER function."""
    restated: Mapping[str, str] = field(default_factory=dict)
    """For a view: its own definition takes its place, with these replacements."""


@dataclass(frozen=True)
class Derived:
    """The server's own definition of the view, over the filtered relations and the replaced functions."""


@dataclass(frozen=True)
class Untouched:
    """It holds nothing about any tenant."""


Rule = Filtered | Derived | Untouched


def among(column: str, listing: str) -> str:
    """The sub-select makes PostgreSQL compute the list once, and use it on an index."""
    return f"t.{column} = ANY ((SELECT rolegate_catalog.{listing})::oid[])"


def built_in_or(column: str, listing: str) -> str:
    return f"(t.{column} < 16384 OR {among(column, listing)})"


def of_relation(column: str) -> str:
    return built_in_or(column, "relations()")


def of_type(column: str) -> str:
    return built_in_or(column, "types()")


def member(catalog: str, column: str = "oid") -> str:
    return built_in_or(column, f"members('pg_catalog.{catalog}')")


def of_objects(class_column: str, id_column: str, built_in: str) -> str:
    """A source of the rows about built-in objects and listed ones. 2200 is the upstream database's own `public`."""
    return f"""SELECT *, xmin FROM {{0}} WHERE {id_column} < 16384 AND {id_column} <> 2200 AND {built_in}
        UNION ALL (WITH listed AS MATERIALIZED (
            SELECT r.*, r.xmin FROM rolegate_catalog.objects() o
            JOIN {{0}} r ON r.{class_column} = o.class AND r.{id_column} = o.id
        ) TABLE listed)"""


def statistics(column: str = "relid", listing: str = "relations()") -> Filtered:
    return Filtered(among(column, listing), {"schemaname": CLIENT_SCHEMA}, privileged=True)


def of_backends(where: str = "true", **columns: str) -> Filtered:
    database = {"datid": "rolegate_catalog.database_oid(b.database_id)", "datname": "b.database_name"}
    return Filtered(where, database | columns, "{} t JOIN rolegate_catalog.backends() b USING (pid)", privileged=True)


def of_databases(name_column: str, columns: Mapping[str, str], other_columns: str = "{}") -> Filtered:
    return Filtered(
        "d.account_id = (SELECT rolegate_catalog.account())",
        {name_column: "rolegate_catalog.database_oid(d.id)", "datname": "d.name", **columns},
        "{} t JOIN rolegate.database d ON d.upstream = t.datname",
        other_columns,
        privileged=name_column == "datid",
    )


def unmasked(half: str) -> str:
    mask = f"(SELECT rolegate_catalog.{half}_half(rolegate_catalog.lock_mask()))"
    return f"CASE t.locktype WHEN 'advisory' THEN ({{0}}::integer # {mask})::oid ELSE {{0}} END"


LISTED_TYPES = "members('pg_catalog.pg_type')"
CLIENT_SCHEMA = "rolegate_catalog.client_schema({})"
CLIENT_TEXT = "rolegate_catalog.client_text({})"
CLIENT_SETTING = """CASE t.name WHEN 'search_path' THEN rolegate_catalog.client_path({0})
    WHEN 'default_text_search_config' THEN rolegate_catalog.client_text({0}) ELSE {0} END"""
IS_ADMIN_ROLE = "t.oid = (SELECT rolegate_catalog.admin_role())"
IS_STANDARD_PUBLIC = (
    "s.name = 'public' AND s.owner_id = (SELECT owner_id FROM rolegate.database WHERE id = s.database_id)"
)
ALLOWED_EXTENSION = "t.name IN (SELECT name FROM rolegate.allowed_extension WHERE allowed)"
PROGRESS = of_backends("b.open AND b.database_id = (SELECT rolegate_catalog.database())")
DATABASE_COUNTERS = of_databases(
    "datid",
    {"numbackends": "(SELECT count(*) FROM rolegate_catalog.backends() b WHERE b.database_id = d.id)"},
    "CASE WHEN d.upstream = rolegate_catalog.prefix() || '_db' || d.id THEN {} END",
)

RULES: dict[str, Rule] = {
    # Schemas, databases and roles
    "pg_namespace": Filtered(
        "t.oid = ANY ((SELECT rolegate_catalog.system_schemas() || rolegate_catalog.schemas())::oid[])",
        {
            "nspname": "coalesce(s.name::name, {})",
            "nspowner": f"""CASE WHEN {IS_STANDARD_PUBLIC} THEN rolegate_catalog.database_owner()
                ELSE coalesce(rolegate_catalog.role_oid(s.owner_id), 10) END""",
            "nspacl": f"""CASE WHEN {IS_STANDARD_PUBLIC}
                THEN ARRAY['pg_database_owner=UC/pg_database_owner', '=U/pg_database_owner'] END""",
        },
        """{} t LEFT JOIN rolegate.schema s
            ON s.upstream = t.nspname AND s.database_id = (SELECT rolegate_catalog.database())""",
    ),
    "pg_database": of_databases("oid", {"datdba": "rolegate_catalog.role_oid(d.owner_id)"}),
    "pg_tablespace": Filtered("t.oid < 16384"),
    "pg_authid": Filtered(
        among("oid", "roles()"),
        {
            "rolname": "rolegate_catalog.role_name(t.oid)",
            "rolcanlogin": "{} AND t.oid <> 10",
            "rolcreaterole": IS_ADMIN_ROLE,
            "rolcreatedb": IS_ADMIN_ROLE,
            "rolpassword": "NULL",
        },
        "(SELECT *, '2'::xid AS xmin FROM pg_catalog.pg_roles) t",  # Only a superuser can read the original.
        order="t.oid::bigint",
    ),
    "pg_auth_members": Filtered(
        f"""{among("roleid", "roles()")} AND {among("member", "roles()")}
            AND t.roleid <> (SELECT rolegate_catalog.role_named('public', true))""",
        {"grantor": "10"},
    ),
    # Relations and their parts
    "pg_class": Filtered(of_relation("oid")),
    "pg_attribute": Filtered(of_relation("attrelid")),
    "pg_attrdef": Filtered(of_relation("adrelid")),
    "pg_constraint": Filtered(
        f"t.oid < 16384 OR {among('conrelid', 'relations()')} OR {among('contypid', LISTED_TYPES)}"
    ),
    "pg_foreign_table": Filtered(of_relation("ftrelid")),
    "pg_index": Filtered(of_relation("indrelid")),
    "pg_inherits": Filtered(of_relation("inhrelid")),
    "pg_partitioned_table": Filtered(of_relation("partrelid")),
    "pg_policy": Filtered(
        of_relation("polrelid"),
        {
            "polroles": """ARRAY(
                SELECT DISTINCT CASE r WHEN 0 THEN r ELSE rolegate_catalog.client_role(r) END FROM unnest({}) r)"""
        },
    ),
    "pg_rewrite": Filtered(of_relation("ev_class")),
    "pg_sequence": Filtered(of_relation("seqrelid")),
    "pg_statistic": Filtered(among("starelid", "relations()")),
    "pg_statistic_ext": Filtered(of_relation("stxrelid")),
    "pg_statistic_ext_data": Filtered(among("stxoid", "members('pg_catalog.pg_statistic_ext')")),
    "pg_stats_ext_exprs": Filtered(
        "true",
        {"schemaname": CLIENT_SCHEMA, "statistics_schemaname": CLIENT_SCHEMA},
        # Its rows hold whole rows of pg_statistic, which the filtered pg_statistic_ext_data can't show.
        restated={
            "FROM (((((pg_statistic_ext s": "FROM ((((((SELECT * FROM pg_statistic_ext t WHERE "
            f"{among('stxrelid', 'relations()')} OFFSET 0) s",
            "pg_get_": "rolegate_catalog.pg_get_",
        },
    ),
    "pg_trigger": Filtered(of_relation("tgrelid")),
    # Types and routines
    "pg_type": Filtered(of_type("oid"), {"typdefault": CLIENT_TEXT}),
    "pg_enum": Filtered(member("pg_type", "enumtypid")),
    "pg_range": Filtered(member("pg_type", "rngtypid")),
    "pg_cast": Filtered(f"{of_type('castsource')} AND {of_type('casttarget')}"),
    "pg_transform": Filtered(of_type("trftype")),
    "pg_proc": Filtered(
        built_in_or("oid", "routines()"),
        {
            "prosrc": "CASE WHEN t.oid < 16384 THEN {0} ELSE rolegate_catalog.client_body({0}) END",
            "proconfig": "rolegate_catalog.client_config({})",
        },
    ),
    "pg_aggregate": Filtered(built_in_or("aggfnoid::oid", "routines()")),
    # Other things that schemas and extensions hold
    "pg_extension": Filtered(built_in_or("oid", "extensions()")),
    "pg_am": Filtered(member("pg_am")),
    "pg_amop": Filtered(member("pg_opfamily", "amopfamily")),
    "pg_amproc": Filtered(member("pg_opfamily", "amprocfamily")),
    "pg_collation": Filtered(f"{member('pg_collation')} OR t.collnamespace = 'pg_catalog'::regnamespace"),
    "pg_conversion": Filtered(member("pg_conversion")),
    "pg_language": Filtered(member("pg_language")),
    "pg_opclass": Filtered(member("pg_opclass")),
    "pg_operator": Filtered(member("pg_operator")),
    "pg_opfamily": Filtered(member("pg_opfamily")),
    "pg_ts_config": Filtered(member("pg_ts_config")),
    "pg_ts_config_map": Filtered(member("pg_ts_config", "mapcfg")),
    "pg_ts_dict": Filtered(member("pg_ts_dict")),
    "pg_ts_parser": Filtered(member("pg_ts_parser")),
    "pg_ts_template": Filtered(member("pg_ts_template")),
    "pg_largeobject_metadata": Filtered(among("lomowner", "owners()")),
    # Rows about objects of any class
    "pg_depend": Filtered(
        "true",
        source="("
        + of_objects("classid", "objid", "classid = ANY (ARRAY(SELECT oid FROM pg_catalog.pg_class WHERE oid < 10000))")
        + ") t",
        order="t.objid::bigint",
    ),
    "pg_description": Filtered(
        "true",
        source=f"""({of_objects("classoid", "objoid", "classoid <> 'pg_catalog.pg_largeobject'::regclass")}
            UNION ALL SELECT id, 'pg_catalog.pg_namespace'::regclass::oid, 0, 'standard public schema', '2'::xid
            FROM rolegate_catalog.bare_public_schema() id) t""",
        order="t.objoid::bigint",
    ),
    # The session's own state
    "pg_settings": Filtered("t.name NOT LIKE 'rolegate.%'", {"setting": CLIENT_SETTING, "reset_val": CLIENT_SETTING}),
    "pg_cursors": Filtered("t.name !~ '^rolegate_'", {"statement": CLIENT_TEXT}),
    "pg_prepared_statements": Filtered("t.name !~ '^rolegate_'", {"statement": CLIENT_TEXT}),
    "pg_available_extensions": Filtered(
        ALLOWED_EXTENSION,
        {"installed_version": "CASE WHEN rolegate_catalog.has_extension(t.name) THEN {} END"},
        privileged=True,
    ),
    "pg_available_extension_versions": Filtered(
        ALLOWED_EXTENSION, {"installed": "{} AND rolegate_catalog.has_extension(t.name)"}, privileged=True
    ),
    # Activity
    "pg_stat_activity": of_backends(
        usename="b.user_name",
        query="CASE WHEN b.open THEN rolegate_catalog.client_query({}) ELSE '<insufficient privilege>' END",
        client_addr="NULL",
        client_hostname="NULL",
        client_port="NULL",
    ),
    "pg_locks": of_backends(
        """b.database_id = (SELECT rolegate_catalog.database())
            AND (t.relation IS NULL OR rolegate_catalog.lists_relation(t.relation))
            AND (t.locktype <> 'advisory'
                OR (t.classid::bigint << 32 | t.objid::bigint) <> (SELECT rolegate_wall.ddl_lock()))""",
        database="CASE WHEN {0} <> 0 THEN rolegate_catalog.database_oid(b.database_id) ELSE {0} END",
        classid=unmasked("high"),
        objid=unmasked("low"),
    ),
    "pg_stat_progress_analyze": PROGRESS,
    "pg_stat_progress_cluster": PROGRESS,
    "pg_stat_progress_copy": PROGRESS,
    "pg_stat_progress_create_index": PROGRESS,
    "pg_stat_progress_vacuum": PROGRESS,
    "pg_stat_database": DATABASE_COUNTERS,
    "pg_stat_database_conflicts": DATABASE_COUNTERS,
    "pg_stat_all_tables": statistics(),
    "pg_stat_xact_all_tables": statistics(),
    "pg_stat_all_indexes": statistics(),
    "pg_statio_all_tables": statistics(),
    "pg_statio_all_indexes": statistics(),
    "pg_statio_all_sequences": statistics(),
    "pg_stat_user_functions": statistics("funcid", "routines()"),
    "pg_stat_xact_user_functions": statistics("funcid", "routines()"),
    # Views of the above. One that reads another comes after it.
    **dict.fromkeys(
        (
            *("pg_roles", "pg_shadow", "pg_user", "pg_group"),
            *("pg_tables", "pg_views", "pg_matviews", "pg_indexes", "pg_sequences", "pg_rules", "pg_policies"),
            *("pg_stats", "pg_stats_ext"),
            *("pg_stat_user_tables", "pg_stat_xact_user_tables", "pg_stat_user_indexes"),
            *("pg_stat_sys_tables", "pg_stat_xact_sys_tables", "pg_stat_sys_indexes"),
            *("pg_statio_user_tables", "pg_statio_user_indexes", "pg_statio_user_sequences"),
            *("pg_statio_sys_tables", "pg_statio_sys_indexes", "pg_statio_sys_sequences"),
        ),
        Derived(),
    ),
    **dict.fromkeys(("pg_timezone_names", "pg_timezone_abbrevs", "pg_wait_events"), Untouched()),
}

SESSION_STATE = frozenset({"pg_settings", "pg_cursors", "pg_prepared_statements"})
"""Replaced for the sake of client names. The originals show only the session's own state, so they stay readable."""

UNREADABLE = frozenset(
    {
        *("pg_authid", "pg_shadow", "pg_user_mapping", "pg_largeobject", "pg_statistic", "pg_statistic_ext_data"),
        *("pg_config", "pg_file_settings", "pg_hba_file_rules", "pg_ident_file_mappings"),
        *("pg_aios", "pg_backend_memory_contexts", "pg_shmem_allocations", "pg_shmem_allocations_numa"),
        "pg_replication_origin_status",
    }
)
"""As in PostgreSQL, ordinary roles can't read these. Derived views still can."""

ACLS = {
    "relacl": ("relowner", """CASE t.relkind WHEN 'S' THEN 's' ELSE 'r' END::"char\""""),
    "proacl": ("proowner", "'f'"),
}
"""The ACL columns that show grants, each with its owner column and acldefault's code. The others are null."""
