"""The commands and their options. Each option is a flag, a variable `ROLEGATE_<NAME>` and a key of the TOML file."""

from collections.abc import Callable
from dataclasses import dataclass

from proxy.cli import values
from proxy.cli.values import address, count, name, names, path, seconds, size, size_between, switch, text

COMMANDS = {
    "serve": "run the proxy",
    "doctor": "compare PostgreSQL's roles and grants with the policy; exit 1 if they differ",
    "adopt": "make an existing upstream database a database of an account, in place",
    "release": "undo an adoption",
    "init": "prepare a server, as a superuser, so that an ordinary role can run Rolegate",
    "stage-extension": "install an extension that takes a superuser, for an account to create",
    "reset-root": "give sys:root a new password, and unlock it",
    "pre-upgrade": "stop all service, and prepare the upstream for pg_upgrade or a dump into a newer major version",
    "demo": "run a throw-away proxy with sample tenants and traffic",
}

_UPSTREAM = ("serve", "doctor", "adopt", "release", "stage-extension", "reset-root", "pre-upgrade")
_SERVE = ("serve",)
_RUN = ("serve", "demo")
_STAGING = ("stage-extension",)
_OF_DATABASE = ("adopt", "release", *_STAGING)


@dataclass(frozen=True, slots=True)
class Option:
    key: str
    shape: str
    """What --help shows for the value."""
    read: Callable[[object], object]
    commands: tuple[str, ...]
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def variable(self) -> str:
        return "ROLEGATE_" + self.key.upper()

    @property
    def is_switch(self) -> bool:
        return self.read is values.switch


# fmt: off
_ROWS = (
    ("upstream", "DSN", text, (*_UPSTREAM, "init"), "the DSN of PostgreSQL 15 to 18; it may list several hosts"),
    ("data_dir", "DIR", path, _UPSTREAM, "without --upstream: where the embedded PostgreSQL is kept"),
    ("home_database", "NAME", name, (*_UPSTREAM, "init"), "the upstream database that Rolegate makes for itself"),
    ("listen", "HOST:PORT", address, _RUN, "where clients connect"),
    ("metrics_listen", "HOST:PORT", address, _RUN, "where /metrics, /healthz and /readyz are served"),
    ("workers", "N", count(1, 256), _RUN, "processes that serve sessions"),
    ("takeover", "", switch, _SERVE, "replace the proxy that is on the port, without refusing a connection"),
    ("drain_timeout", "SECONDS", seconds(0), _SERVE, "how long open transactions get after SIGTERM or a takeover"),
    ("default_account", "NAME", name, _SERVE, "the account of a user name that names none"),
    ("root_password", "", text, ("serve", "reset-root"), "the first or the new password of sys:root"),
    ("tls_cert", "FILE", path, _SERVE, "the certificate chain shown to clients, in PEM"),
    ("tls_key", "FILE", path, _SERVE, "its private key, in PEM"),
    ("allow_plaintext", "", switch, _SERVE, "accept logins without TLS from beyond loopback"),
    ("login_timeout", "SECONDS", seconds(0.1), _SERVE, "how long a client may take to log in"),
    ("max_connections", "N", count(1, 100_000), _SERVE, "sessions in all"),
    ("max_account_connections", "N", count(1, 100_000), _SERVE, "sessions of one account"),
    ("max_prepared_bytes", "SIZE", size, _SERVE, "the text of one session's prepared statements"),
    ("max_statement_bytes", "SIZE", size, _SERVE, "the longest SQL text"),
    ("max_parser_memory", "SIZE", size_between("256MB", "64GB"), _SERVE, "for a worker's parser processes together"),
    ("pool_size", "N", count(0, 100_000), _SERVE, "idle upstream connections kept for reuse"),
    ("pool_idle_timeout", "SECONDS", seconds(0.1), _SERVE, "how long they are kept"),
    ("extensions", "NAME,...", names, _SERVE, "what CREATE EXTENSION may install (default: trusted ones and vector)"),
    ("default_placement", "PLACE", values.placement, _SERVE, "where a new database goes: shared or dedicated"),
    ("audit_log", "FILE", path, _RUN, "write a JSON line for each denial, login and policy change; - is stdout"),
    ("audit_allowed", "", switch, _RUN, "also write a line for each allowed statement"),
    ("metrics_accounts", "N", count(0, 5000), _SERVE, "accounts that get a label of their own in the metrics"),
    ("fix", "", switch, ("doctor",), "repair the differences"),
    ("account", "NAME", name, _OF_DATABASE, "the account"),
    ("database", "NAME", name, _OF_DATABASE, "the database"),
    ("extension", "NAME", name, _STAGING, "the extension"),
    ("into", "SCHEMA", name, _STAGING, "the schema that it is meant for (default: public)"),
    ("role", "NAME", name, ("init",), "an existing role with LOGIN, CREATEROLE, CREATEDB and pg_signal_backend"),
    ("schema", "NAME", names, ("adopt",), "take only this schema; may be repeated"),
    ("shared_schema", "NAME", names, ("adopt",), "a schema that the account may only read; may be repeated"),
    ("dry_run", "", switch, ("adopt",), "print the plan and change nothing"),
    ("accept_code", "", switch, ("adopt", "release"), "let tenants' code run as the stronger owners that are listed"),
    ("duration", "SECONDS", seconds(1), ("demo",), "stop after this long (default: 600)"),
)
# fmt: on

OPTIONS = {row[0]: Option(*row) for row in _ROWS}

WITHOUT_FLAG = {"root_password"}
"""Any user of the machine can read a command line."""
SECRET = {"root_password", "upstream"}
REPEATED = {"schema", "shared_schema"}
REQUIRED = {"account", "database", "extension", "role"}
