"""A database that was there before Rolegate, and the operator's steps on it."""

import secrets
from contextlib import ExitStack

import psycopg
from psycopg.conninfo import make_conninfo

from tests.support.gate import Gate

PASSWORD = "legacy-secret"

# Owners and ACLs as stored, built-ins included, so that even the order of an ACL's entries counts.
_STATE = """
    SELECT concat_ws(' ', oid::regclass, relowner::regrole, relacl) FROM pg_class WHERE relpersistence <> 't'
    UNION ALL SELECT concat_ws(' ', attrelid::regclass, attname, attacl) FROM pg_attribute WHERE attacl IS NOT NULL
    UNION ALL SELECT concat_ws(' ', oid::regprocedure, proowner::regrole, proacl, proconfig, md5(prosrc)) FROM pg_proc
    UNION ALL SELECT concat_ws(' ', oid::regtype, typowner::regrole, typacl) FROM pg_type
              WHERE typnamespace::regnamespace::text !~ '^pg_temp'
    UNION ALL SELECT concat_ws(' ', nspname, nspowner::regrole, nspacl) FROM pg_namespace WHERE nspname !~ 'temp_'
    UNION ALL SELECT concat_ws(' ', stxname, stxowner::regrole) FROM pg_statistic_ext
    UNION ALL SELECT concat_ws(' ', oid, lomowner::regrole, lomacl) FROM pg_largeobject_metadata
    UNION ALL SELECT concat_ws(' ', defaclrole::regrole, defaclacl) FROM pg_default_acl
    UNION ALL SELECT concat_ws(' ', datname, datdba::regrole, datacl) FROM pg_database
              WHERE datname = current_database()
    UNION ALL SELECT evtname FROM pg_event_trigger
    UNION ALL SELECT concat_ws(' ', member::regrole, 'in', roleid::regrole) FROM pg_auth_members
              WHERE starts_with(member::regrole::text, current_database()) AND roleid::regrole::text !~ '_direct'
    UNION ALL SELECT rolname FROM pg_roles, pg_database d
              WHERE datname = current_database() AND rolname ~ ('_direct' || d.oid || '$')
"""


class Legacy:
    """Roles are the whole cluster's, so `{app}` in a script stands for a login of that name with a prefix."""

    def __init__(self, gate: Gate) -> None:
        self.gate, self.cluster = gate, gate.cluster
        self.name = f"old{secrets.token_hex(4)}"
        self._connections = ExitStack()
        self.role("app")
        with self.cluster.connect() as server:
            server.execute(f"CREATE DATABASE {self.name} OWNER {self['app']}")
        self.superuser = self._connections.enter_context(self.cluster.connect(self.name))

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        self._connections.close()

    def __getitem__(self, role: str) -> str:
        return f"{self.name}_{role}"

    def role(self, role: str, options: str = f"LOGIN PASSWORD '{PASSWORD}'") -> None:
        with self.cluster.connect() as server:
            server.execute(f"CREATE ROLE {self[role]} {options}")

    def script(self, text: str, role: str | None = "app") -> None:
        """Run it over a direct connection; with no role, the superuser's."""
        (self.direct(role) if role else self.superuser).execute(text.format_map(self))

    def state(self) -> set[str]:
        return {row[0] for row in self.superuser.execute(_STATE)}

    def dsn(self, role: str = "app") -> str:
        where = {"host": self.cluster.host, "port": self.cluster.port, "dbname": self.name}
        return make_conninfo(**where, user=self[role], password=PASSWORD)

    def proxied_dsn(self, role: str = "app", account: str | None = None) -> str:
        return self.gate.dsn(f"{account or self.name}:{self[role]}", PASSWORD, self.name)

    def connect(self, dsn: str) -> psycopg.Connection:
        connection = psycopg.connect(dsn, autocommit=True)
        self._connections.callback(connection.close)
        return connection

    def direct(self, role: str = "app") -> psycopg.Connection:
        return self.connect(self.dsn(role))

    def proxied(self, role: str = "app", account: str | None = None) -> psycopg.Connection:
        return self.connect(self.proxied_dsn(role, account))

    def admin(self, account: str | None = None) -> psycopg.Connection:
        """Give the account's admin a password, as the plan says to, and connect."""
        account = account or self.name
        with self.gate.connect("sys:root") as root:
            root.execute(f"ALTER ACCOUNT {account} ADMIN_NAME admin IDENTIFIED BY '{PASSWORD}'")
        return self.connect(self.gate.dsn(f"{account}:admin", PASSWORD, self.name))

    def command(self, verb: str, *options: str, account: str | None = None) -> list[str]:
        gate = self.gate
        where = ["--upstream", gate.superuser_dsn, "--home-database", gate.home]
        return [*gate.command, verb, *where, "--account", account or self.name, "--database", self.name, *options]

    def run(self, verb: str, *options: str, account: str | None = None, status: int = 0) -> str:
        done = self.gate.run(verb, "--account", account or self.name, "--database", self.name, *options)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def suggestions(self, admin: psycopg.Connection, role: str = "app") -> list[str]:
        """Without the prefixes, as in `GRANT SELECT ON TABLE public.t`."""
        rows = admin.execute(f"SHOW SUGGESTED GRANTS FOR {self[role]}")
        return [row[0].removesuffix(f" TO {self[role]}_role").replace(f"{self.name}.", "") for row in rows]

    def enforce(self, admin: psycopg.Connection, role: str = "app") -> None:
        """Run what is suggested, word for word, and turn enforcement on."""
        for statement, *_ in admin.execute(f"SHOW SUGGESTED GRANTS FOR {self[role]}").fetchall():
            admin.execute(statement)
        admin.execute(f"ALTER USER {self[role]} ENFORCE")
