"""A server as a managed service gives it: an admin role that may create event triggers, and is no superuser."""

import shutil
import subprocess
from pathlib import Path

import pytest
from psycopg import sql

from tests.support.cluster import RUNNER, RUNNER_PASSWORD, Cluster, as_user, debian_bin
from tests.support.gate import Gate

MAKERS = "event_trigger_makers"


class Managed(Cluster):
    """The superuser is there only for the test to look and to set the scene."""

    def __init__(self) -> None:
        programs = debian_bin()
        headers = Path("/usr/include/postgresql") / programs.parent.name / "server"
        if not (headers / "postgres.h").exists() or not shutil.which("cc"):
            pytest.skip("needs a C compiler and Debian's package postgresql-server-dev-15")
        super().__init__(programs)
        library, source = self.directory / "lend_event_triggers.so", Path(__file__).with_name("lend_event_triggers.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-I", headers, "-o", library, source], check=True)
        library.chmod(0o755)
        self.server.options = {**self.server.options, "shared_preload_libraries": str(library)}

    def start(self) -> None:
        super().start()
        self.create_runner()
        with self.connect() as connection:
            connection.execute(sql.SQL(f"CREATE ROLE {MAKERS} ROLE {{}}").format(sql.Identifier(RUNNER)))

    def gate(self, *options: str, **more) -> Gate:
        return Gate(self, *options, upstream=as_user(self.dsn, RUNNER, RUNNER_PASSWORD), as_runner=False, **more)
