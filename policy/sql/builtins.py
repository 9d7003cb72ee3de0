"""The built-in names that matter to a decision. The rest need nothing."""

from policy.privileges import Privilege

BUILTIN_SCHEMAS = frozenset({"pg_catalog", "rolegate_catalog"})

SYSTEM_COLUMNS = frozenset({"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"})

SERVER_FUNCTIONS = frozenset(
    """
    lo_import lo_export pg_read_file pg_read_file_old pg_read_binary_file pg_stat_file pg_current_logfile
    pg_ls_dir pg_ls_logdir pg_ls_waldir pg_ls_tmpdir pg_ls_archive_statusdir pg_ls_logicalmapdir pg_ls_logicalsnapdir
    pg_ls_replslotdir pg_ls_summariesdir
    pg_reload_conf pg_rotate_logfile pg_rotate_logfile_old pg_log_backend_memory_contexts pg_config
    pg_show_all_file_settings pg_hba_file_rules pg_ident_file_mappings pg_import_system_collations pg_nextoid
    pg_backup_start pg_backup_stop pg_switch_wal pg_create_restore_point pg_log_standby_snapshot pg_promote
    pg_wal_replay_pause pg_wal_replay_resume
    pg_create_physical_replication_slot pg_create_logical_replication_slot pg_drop_replication_slot
    pg_copy_physical_replication_slot pg_copy_logical_replication_slot pg_replication_slot_advance
    pg_sync_replication_slots pg_logical_emit_message
    pg_logical_slot_get_changes pg_logical_slot_get_binary_changes
    pg_logical_slot_peek_changes pg_logical_slot_peek_binary_changes
    pg_replication_origin_create pg_replication_origin_drop pg_replication_origin_advance
    pg_replication_origin_session_setup pg_replication_origin_session_reset
    pg_replication_origin_xact_setup pg_replication_origin_xact_reset
    pg_stat_reset pg_stat_reset_shared pg_stat_reset_slru pg_stat_reset_replication_slot pg_stat_reset_backend_stats
    pg_stat_reset_single_table_counters pg_stat_reset_single_function_counters pg_stat_reset_subscription_stats
    """.split()  # noqa: SIM905
)
"""Files, configuration, backups, replication and shared statistics."""

QUERY_FUNCTIONS = frozenset(
    {
        f"{source}_to_{form}"
        for source in ("query", "table", "cursor", "schema", "database")
        for form in ("xml", "xmlschema", "xml_and_xmlschema")
    }
    | {"ts_stat", "ts_rewrite"}
    | {"crosstab", "crosstab2", "crosstab3", "crosstab4", "connectby", "xpath_table", "dblink", "dblink_exec"}
)
"""They run a query that is given as a value. The last line is from extensions."""

SEQUENCE_FUNCTIONS: dict[str, tuple[Privilege, ...]] = {
    "nextval": (Privilege.USAGE, Privilege.UPDATE),
    "currval": (Privilege.USAGE, Privilege.SELECT),
    "setval": (Privilege.UPDATE,),
    "pg_sequence_last_value": (Privilege.SELECT, Privilege.USAGE),
}
"""Any one of the privileges will do."""

PRIVILEGED_FUNCTIONS = frozenset(
    {*SEQUENCE_FUNCTIONS, "pg_get_sequence_data", "lo_get", "lo_open", "lo_put", "lo_unlink"}
)
"""They reach an object that is given as a value, with the rights of whoever runs them."""

WRITING_FUNCTIONS = frozenset(
    {"nextval", "setval", "lo_creat", "lo_create", "lo_from_bytea", "lo_put", "lowrite", "lo_truncate", "lo_truncate64"}
)

OPERATORS = frozenset(
    """
    !! !~ !~* !~~ !~~* # ## #- #> #>> % & && &< &<| &> * *< *<= *<> *= *> *>= + - -> ->> -|- / < <-> << <<=
    <<| <= <> <@ <^ = > >= >> >>= >^ ? ?# ?& ?- ?-| ?| ?|| @ @-@ @> @? @@ @@@ ^ ^@ | |&> |/ |>> || ||/ ~ ~*
    ~<=~ ~<~ ~= ~>=~ ~>~ ~~ ~~*
    """.split()  # noqa: SIM905
)
"""The built-in operators. Only the types of its operands could tell a tenant's operator of such a name from these."""

WATCHED_FUNCTIONS = QUERY_FUNCTIONS | {"set_config"}
"""The catalog reports a call of these in a view, a default or the like."""
