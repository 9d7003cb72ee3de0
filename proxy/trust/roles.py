"""What each of Rolegate's own roles is for, and all that it holds. docs/security.md gives the reasons.

None logs in, and none is a member of a tenant's role. So PostgreSQL refuses them tenants' rows and functions.
"""

from enum import StrEnum


class Service(StrEnum):
    READER = "reader"
    """Reads the catalog, to describe objects. Every SECURITY DEFINER function that isn't listed below is its."""
    VIEWS = "views"
    """Owns the views. A view lends its owner's right to read, and no code ever runs as that owner."""
    SESSIONS = "sessions"
    """Uses what PostgreSQL keeps one set of for all sessions: activity, signals, advisory locks and channels."""
    REGISTRAR = "registrar"
    """Puts a policy change into the client's own transaction."""
    KEEPER = "keeper"
    """Records objects, and may hand statements to the accounts' stewards."""
    STEWARDS = "stewards"
    """Has every account's steward as a member."""
    TENANT = "tenant"
    """Has every account's roles as members."""
    RUNNER = "runner"
    """Holds nothing. Its one member, if it has one, is the role as which Rolegate runs: see `proxy.runner`."""


DEFINERS = {
    Service.KEEPER: (
        *("rolegate_wall.on_end", "rolegate_wall.on_drop", "rolegate_wall.on_commit", "rolegate.note_ddl"),
        *("rolegate_wall.on_index", "rolegate_wall.on_index_commit"),
        *("rolegate.create_schema", "rolegate.rename_schema", "rolegate_wall.lend"),
        *("rolegate_catalog.create_extension", "rolegate_catalog.remove_extension", "rolegate.comment_on_extension"),
        "rolegate_catalog.new_large_object",
    ),
    Service.REGISTRAR: ("rolegate.write_outbox", "rolegate.reserve_role", "rolegate.release_role"),
    Service.SESSIONS: (
        *("rolegate_catalog._pg_stat_activity", "rolegate_catalog._pg_locks", "rolegate_catalog._pg_stat_progress_*"),
        *("rolegate_catalog.pg_cancel_backend", "rolegate_catalog.pg_terminate_backend"),
        *("rolegate_catalog.pg_blocking_pids", "rolegate_catalog.register_backend", "rolegate_catalog.dedicated_size"),
        *("rolegate_catalog.pg_notify", "rolegate_catalog.pg_*advisory_*", "rolegate_catalog.own_locks"),
        *("rolegate.hold_ddl", "rolegate_wall.on_turn"),
    ),
}
"""The SECURITY DEFINER functions that need more than the reader has, as patterns."""

ENTRIES = {
    Service.TENANT: (
        *("rolegate.describe", "rolegate.login_altered", "rolegate.hold_ddl", "rolegate.borrow"),
        *("rolegate.write_outbox", "rolegate.reserve_role", "rolegate.release_role"),
        *("rolegate.create_schema", "rolegate.rename_schema", "rolegate.confirm_owner"),
        *("rolegate.missing_extensions", "rolegate.create_extension", "rolegate.drop_extension"),
        "rolegate.comment_on_extension",
        *("rolegate_catalog.register_backend", "rolegate_catalog.check_parameter_types", "rolegate_catalog.own_locks"),
    ),
    None: (
        *("rolegate_catalog.upstream_name", "rolegate_catalog.upstream_namespace", "rolegate_catalog.upstream_role"),
        *("rolegate_catalog.client_text", "rolegate_catalog.client_schema", "rolegate_catalog.current_account_name"),
        *("rolegate_catalog.user", "rolegate_catalog.current_role", "rolegate_catalog.current_catalog"),
        *("rolegate_catalog.system_user", "rolegate_wall.check_command", "rolegate_wall.sequence_owner"),
        "rolegate_wall.check_guard",
    ),
}
"""What the proxy calls on a client's connection, and under None what the translator writes or an event trigger calls.

Direct connections to an adopted database meet the latter too, so PUBLIC gets those, with each built-in's namesake and
what the views call. A caller also gets what these call with its rights, and nothing else.
"""

MEMBERSHIPS = {
    Service.SESSIONS: (Service.READER, "pg_read_all_stats", "pg_signal_backend"),
    Service.REGISTRAR: (Service.READER,),
    Service.KEEPER: (Service.READER,),
}

_MIRROR = ("principal", "database", "rule", "schema", "object", "extension", "allowed_extension")
_WRITE = ("INSERT", "UPDATE", "DELETE")

TABLES: dict[Service, dict[str, tuple[str, ...]]] = {
    Service.READER: {
        **dict.fromkeys((*_MIRROR, "authored", "backend"), ("SELECT",)),
        "secret": ("SELECT (session_digest)",),
    },
    Service.VIEWS: dict.fromkeys(_MIRROR, ("SELECT",)),
    Service.SESSIONS: {"backend": _WRITE, "lock_secret": ("SELECT",)},
    Service.REGISTRAR: {"secret": ("SELECT (inner_key)", "SELECT (outer_key)"), "outbox": ("INSERT",)},
    Service.KEEPER: {
        **dict.fromkeys(("schema", "object", "extension", "authored"), _WRITE),
        "recent_ddl": ("INSERT",),
        "lock_secret": ("SELECT",),
        "key": ("USAGE",),
        "secret": ("SELECT (channel)",),
    },
}
"""Privileges on the relations of the schema `rolegate`."""

INSTALLERS_TABLES = ("format", "secret", "installation", "lock_secret", "sealed")
"""A superuser's connection takes SQL or keys from these. The runner of `rolegate init` may write all the others."""

SCHEMAS: dict[str, tuple[Service | None, ...]] = {
    "rolegate": (None,),
    "rolegate_wall": (None,),
    "rolegate_anchor": (Service.READER,),
    "rolegate_extensions": (Service.READER, Service.STEWARDS),
}
"""Who has USAGE, with None for PUBLIC."""

BUILT_INS = {
    Service.SESSIONS: ("pg_*advisory_*", "pg_notify", "pg_cancel_backend", "pg_terminate_backend", "pg_blocking_pids",
                       "pg_lock_status", "pg_database_size"),
    Service.REGISTRAR: ("pg_try_advisory_xact_lock_shared",),
    Service.KEEPER: ("pg_notify", "pg_advisory_xact_lock_shared"),
    Service.STEWARDS: ("lo_create",),
}  # fmt: skip
"""Of the built-in functions that PUBLIC has lost, those that a role needs beyond the reader's."""
