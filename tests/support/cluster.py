"""A real PostgreSQL server for tests."""

import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, urlencode

import psycopg
import pytest
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from proxy.embedded import SUPERUSER, Server, wheel_bin

OPTIONS = {
    "listen_addresses": "127.0.0.1",
    "fsync": "off",
    "full_page_writes": "off",
    "max_connections": "600",
    "shared_buffers": "64MB",
}

RUNNER, RUNNER_PASSWORD = "Gate Keeper", "runner-secret"
"""An ordinary role to run Rolegate as. Its name needs quotes."""


def as_user(dsn: str, user: str, password: str) -> str:
    """The same server, as another user."""
    if "://" not in dsn:
        return make_conninfo(dsn, user=user, password=password)
    return re.sub("//([^@/]*@)?", f"//{quote(user, safe='')}:{quote(password, safe='')}@", dsn, count=1)


def free_port() -> int:
    """A port below the range from which the kernel picks, so that no connection takes it during a restart."""
    for _ in range(100):
        with socket.socket() as probe:
            port = 12000 + secrets.randbelow(20000)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise RuntimeError("no free port")


def debian_bin() -> Path:
    """The programs of Debian's PostgreSQL, which has TLS and the contrib extensions. Skips the test without them."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        pytest.skip("needs Debian's package postgresql")
    return found[0].parent


def _programs_of(version: int) -> Path:
    """That major version's programs if this machine has them, or else the embedded server's."""
    for folder in (*wheel_bin().parents[1].glob("pginstall*/bin"), *Path("/usr/lib/postgresql").glob("*/bin")):
        if (folder / "pg_dump").exists():
            said = subprocess.run([folder / "pg_dump", "--version"], capture_output=True, text=True).stdout
            if re.search(rf"\(PostgreSQL\) {version}\b", said):
                return folder
    return wheel_bin()


class Cluster:
    """A throw-away server on loopback; use it in `with`. `programs` is a folder with initdb and postgres."""

    def __init__(self, programs: Path | str | None = None, options: Mapping[str, str] | None = None) -> None:
        self.programs = Path(programs or os.environ.get("ROLEGATE_TEST_PG_BIN") or wheel_bin()).absolute()
        self.directory = Path(tempfile.mkdtemp(prefix="rolegate-test-"))
        self.directory.chmod(0o755)
        self.host, self.port, self.user = "127.0.0.1", free_port(), SUPERUSER
        self.server = Server(self.directory, {**OPTIONS, "port": str(self.port), **(options or {})}, self.programs)
        self.parameters: dict[str, str] = {}

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_) -> None:
        self.close()

    @property
    def password(self) -> str:
        return self.server.password

    @property
    def dsn(self) -> str:
        """The superuser's URL, which libpq and asyncpg both read."""
        return self.dsn_for("postgres")

    def dsn_for(self, database: str, user: str | None = None, password: str | None = None) -> str:
        who = f"{quote(user or self.user, safe='')}:{quote(password or self.password, safe='')}"
        query = f"?{urlencode(self.parameters)}" if self.parameters else ""
        return f"postgresql://{who}@{quote(self.host, safe='')}:{self.port}/{quote(database, safe='')}{query}"

    def bin(self, name: str) -> str:
        return str(self.programs / name)

    def connect(self, database: str = "postgres", **options) -> psycopg.Connection:
        """A superuser's connection, in autocommit."""
        return psycopg.connect(self.dsn_for(database), **{"autocommit": True, **options})

    def create_database(self, stem: str = "test") -> str:
        name = f"{stem}_{secrets.token_hex(4)}"
        with self.connect() as connection:
            connection.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(name)))
        return name

    def create_runner(self) -> None:
        making = sql.SQL("CREATE ROLE {} LOGIN CREATEROLE CREATEDB IN ROLE pg_signal_backend PASSWORD {}")
        with self.connect() as connection, suppress(psycopg.errors.DuplicateObject):
            connection.execute(making.format(sql.Identifier(RUNNER), RUNNER_PASSWORD))

    @property
    def version(self) -> int:
        """The major version."""
        with self.connect() as connection:
            return connection.info.server_version // 10000

    def add_file(self, name: str, content: bytes) -> Path:
        """Write a file, such as a TLS key, that only the server can read."""
        path = self.directory / name
        path.write_bytes(content)
        path.chmod(0o600)
        self.server.hand_over(path)
        return path

    def standby(self, name: str = "standby") -> "Cluster":
        """A streaming standby whose application_name is `name`, not yet started. `SELECT pg_promote()` promotes it."""
        copy = Cluster(self.programs, {key: value for key, value in self.server.options.items() if key != "port"})
        source = f"{self.dsn}?application_name={name}"
        command = [self.bin("pg_basebackup"), "-d", source, "-D", str(copy.server.data), "-R", "-N", "-c", "fast"]
        subprocess.run(command, check=True)
        shutil.copy(self.directory / "superuser-password", copy.directory)
        return copy

    def start(self) -> None:
        self.server.start()

    def stop(self) -> None:
        self.server.stop()

    def crash(self) -> None:
        """Stop with no checkpoint, so that the next start has to recover."""
        self.server.stop(signal.SIGQUIT)

    def close(self) -> None:
        self.crash()
        shutil.rmtree(self.directory, ignore_errors=True)


class ExistingCluster(Cluster):
    """The server in ROLEGATE_TEST_UPSTREAM. Tests that stop a server start a `Cluster` of their own."""

    def __init__(self, dsn: str) -> None:
        self.parameters = {name: str(value) for name, value in conninfo_to_dict(dsn).items()}
        self.host = self.parameters.pop("host", "127.0.0.1")
        self.port = int(self.parameters.pop("port", 5432))
        self.user = self.parameters.pop("user", SUPERUSER)
        self._password = self.parameters.pop("password", "")
        self.parameters.pop("dbname", None)

    @property
    def password(self) -> str:
        return self._password

    def start(self) -> None:
        # A newer pg_dump writes what an older server can't load.
        self.programs = Path(os.environ.get("ROLEGATE_TEST_PG_BIN") or _programs_of(self.version))

    def close(self) -> None:
        pass
