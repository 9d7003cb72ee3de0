"""The one rule for settings, however they are reached: SET, set_config, a startup option or a function's SET clause."""

import re

from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, SqlError

RESERVED_PREFIX = "rolegate."

IDENTITY_SETTINGS = frozenset({"role", "session_authorization"})

SERVER_SETTINGS = frozenset(
    """
    allow_in_place_tablespaces allow_system_table_mods backtrace_functions commit_delay compute_query_id
    deadlock_timeout debug_discard_caches dynamic_library_path event_triggers extension_control_path
    extension_destdir ignore_checksum_failure jit_debugging_support jit_dump_bitcode jit_profiling_support
    lc_messages lo_compat_privileges log_connections log_disconnections log_duration log_error_verbosity
    log_executor_stats log_lock_failures log_lock_waits log_min_duration_sample log_min_duration_statement
    log_min_error_statement log_min_messages log_parameter_max_length log_parser_stats log_planner_stats
    log_replication_commands log_statement log_statement_sample_rate log_statement_stats log_temp_files
    log_transaction_sample_rate max_stack_depth output_plugin_libraries session_preload_libraries
    session_replication_role temp_file_limit track_activities track_cost_delay_timing track_counts track_functions
    track_io_timing track_wal_io_timing update_process_title wal_compression wal_consistency_checking wal_init_zero
    wal_recycle zero_damaged_pages
    """.split()  # noqa: SIM905
)
"""What PostgreSQL keeps for superusers."""

REFUSED_SETTINGS = IDENTITY_SETTINGS | SERVER_SETTINGS | {"local_preload_libraries"}
"""As a startup option, the last is LOAD by another name."""

PINNED_SETTINGS: dict[str, frozenset[str]] = {
    "standard_conforming_strings": frozenset({"on", "t", "tr", "tru", "true", "y", "ye", "yes", "1"}),
    "default_tablespace": frozenset({"", "pg_default"}),
    "temp_tablespaces": frozenset({"", "pg_default"}),
}
"""Settings that may have only these values, in any case of letters."""

WATCHED_SETTINGS = frozenset({"search_path", "client_encoding"})
"""The proxy must learn of a change to these before it reads the next statement."""

CLIENT_ENCODINGS: dict[str, str] = {
    **dict.fromkeys(("utf8", "unicode"), "utf-8"),
    # The server converts nothing, and checks the bytes against its own encoding.
    "sqlascii": "utf-8",
    **{f"latin{latin}": f"iso8859-{part}" for latin, part in enumerate((1, 2, 3, 4, 9, 10, 13, 14, 15, 16), 1)},
    **{f"iso8859{part}": f"iso8859-{part}" for part in (*range(1, 11), 13, 14, 15, 16)},
    **{f"{name}{page}": f"cp{page}" for name in ("win", "windows") for page in (866, 874, *range(1250, 1259))},
    **dict.fromkeys(("abc", "tcvn", "tcvn5712", "vscii"), "cp1258"),
    **dict.fromkeys(("koi8", "koi8r"), "koi8-r"),
    "koi8u": "koi8-u",
    "alt": "cp866",
    "win": "cp1251",
    "euccn": "gb2312",
    "eucjp": "euc_jp",
    "euckr": "euc_kr",
}
"""Python's codec for each encoding in which a byte below 128 is always ASCII, by `encoding_key`."""


def encoding_key(name: str) -> str:
    """PostgreSQL compares the names of encodings by their letters and digits alone."""
    return re.sub("[^A-Za-z0-9]", "", name).lower()


def codec_for(name: str) -> str:
    codec = CLIENT_ENCODINGS.get(encoding_key(name))
    if codec is None:
        raise SqlError(
            FEATURE_NOT_SUPPORTED,
            f'client_encoding "{name}" is not supported',
            hint="Use UTF8, a single-byte encoding, EUC_CN, EUC_JP or EUC_KR.",
        )
    return codec


def depends_on_value(name: str) -> bool:
    return name.lower() in PINNED_SETTINGS or name.lower() == "client_encoding"


def check_setting(name: str, value: str | None) -> None:
    """Refuse what no client may set. `value` is None for the default, or when it is not known yet."""
    key = name.lower()
    if key in REFUSED_SETTINGS or key.startswith(RESERVED_PREFIX):
        hint = "Use SET ROLE, as a statement of its own." if key == "role" else None
        raise SqlError(INSUFFICIENT_PRIVILEGE, f'permission denied to set parameter "{name}"', hint=hint)
    if value is None:
        return
    if key == "client_encoding":
        codec_for(value)
    elif key in PINNED_SETTINGS and value.lower() not in PINNED_SETTINGS[key]:
        if key == "standard_conforming_strings":
            raise SqlError(FEATURE_NOT_SUPPORTED, f"{key} must stay on", hint="Write escapes in E'...' strings.")
        raise SqlError(INSUFFICIENT_PRIVILEGE, f'permission denied to set parameter "{name}" to a tablespace')
