"""A fresh account on a running proxy."""

import secrets
import shlex
import subprocess

import psycopg
from psycopg import sql

from tests.support.gate import Gate

PASSWORD = "tenant-secret"


class Tenant:
    """An account with the admin user `admin` and the database `shop`. Every user's password is `PASSWORD`."""

    password = PASSWORD

    def __init__(self, gate: Gate, *, dedicated: bool = False) -> None:
        self.gate = gate
        self.name = f"t{secrets.token_hex(5)}"
        self._connections: list[psycopg.Connection] = []
        with gate.connect() as root:
            root.execute(f"CREATE ACCOUNT {self.name} ADMIN_NAME admin IDENTIFIED BY '{PASSWORD}'")
        with self.connect(database="postgres") as admin:
            admin.execute("CREATE DATABASE shop DEDICATED" if dedicated else "CREATE DATABASE shop")
        self.admin = self.connect()

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        self.close()

    def login(self, user: str = "admin", role: str | None = None) -> str:
        return f"{self.name}:{user}:{role}" if role else f"{self.name}:{user}"

    def dsn(self, user: str = "admin", role: str | None = None, database: str = "shop") -> str:
        """In libpq's keyword form."""
        return self.gate.dsn(self.login(user, role), PASSWORD, database)

    def keywords(self, user: str = "admin", role: str | None = None, database: str = "shop") -> dict:
        """For `asyncpg.connect(**...)`."""
        where = {"host": self.gate.host, "port": self.gate.port, "database": database}
        return {**where, "user": self.login(user, role), "password": PASSWORD}

    def connect(
        self, user: str = "admin", role: str | None = None, database: str = "shop", **options
    ) -> psycopg.Connection:
        """A connection in autocommit, closed with the tenant."""
        connection = self.gate.connect(self.login(user, role), PASSWORD, database, **options)
        self._connections.append(connection)
        return connection

    def user(self, name: str, *roles: str) -> psycopg.Connection:
        """Create a user who holds `roles`, which are created if need be, and connect. The first role is primary."""
        user = sql.Identifier(name)
        self.admin.execute(sql.SQL("CREATE USER {} IDENTIFIED BY {}").format(user, PASSWORD))
        for role in roles:
            if role.upper() != "ACCOUNTADMIN":
                self.admin.execute(sql.SQL("CREATE ROLE IF NOT EXISTS {}").format(sql.Identifier(role)))
            self.admin.execute(sql.SQL("GRANT {} TO {}").format(sql.Identifier(role), user))
        return self.connect(name)

    def stage(self, statement: str) -> str:
        """If the proxy's role needs a superuser for this CREATE EXTENSION, run the command that the refusal names."""
        if self.gate.as_runner:
            try:
                with self.admin.transaction(force_rollback=True):
                    self.admin.execute(statement)
            except psycopg.errors.InsufficientPrivilege as error:
                options = shlex.split(error.diag.message_hint.partition("stage-extension --upstream SUPERUSER_DSN")[2])
                done = self.gate.run("stage-extension", *options)
                assert done.returncode == 0, done.stderr
        return statement

    def psql(
        self, *arguments: str, user: str = "admin", database: str = "shop", **options
    ) -> subprocess.CompletedProcess:
        return self.gate.psql(*arguments, login=self.login(user), password=PASSWORD, database=database, **options)

    def close(self) -> None:
        for connection in self._connections:
            connection.close()
