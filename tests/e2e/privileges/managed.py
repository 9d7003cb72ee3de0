"""A server as a managed service gives it: an admin role that may create event triggers, and is no superuser."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.cluster import RUNNER, RUNNER_PASSWORD, Cluster, as_user, debian_bin
from tests.support.gate import Gate, run

MAKERS = "event_trigger_makers"
PASSED_ON = "pg_read_all_stats, pg_signal_backend"


class Managed(Cluster):
    """The superuser is there only for the test to look and to set the scene."""

    def __init__(self, programs: Path | None = None, *, empty: bool = False) -> None:
        """An `empty` one is to get its roles from an upgrade."""
        self._empty = empty
        programs = programs or Path(os.environ.get("ROLEGATE_TEST_PG_BIN") or debian_bin())
        asking = programs / "pg_config"
        headers = Path(run(asking, "--includedir-server").stdout.strip() if asking.exists() else programs)
        if not (headers / "postgres.h").exists() or not shutil.which("cc"):
            pytest.skip("needs a C compiler and Debian's package postgresql-server-dev-15")
        super().__init__(programs)
        library, source = self.directory / "lend_event_triggers.so", Path(__file__).with_name("lend_event_triggers.c")
        (self.directory / "xlocale.h").write_text("#include <locale.h>\n")  # conda-forge's headers ask for it.
        paths = [f"-I{each}" for each in (headers, programs.parent / "include", self.directory)]
        subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-Werror", *paths, "-o", library, source], check=True)
        library.chmod(0o755)
        self.server.options = {**self.server.options, "shared_preload_libraries": str(library)}

    def start(self) -> None:
        super().start()
        if self._empty:
            return
        self.create_runner()
        with self.connect() as connection:
            connection.execute(f'CREATE ROLE {MAKERS} ROLE "{RUNNER}"')
        self.pass_on()

    def pass_on(self) -> None:
        if self.version >= 16:
            with self.connect() as connection:
                connection.execute(f'GRANT {PASSED_ON} TO "{RUNNER}" WITH ADMIN OPTION')

    def gate(self, *options: str, **more) -> Gate:
        return Gate(self, *options, upstream=as_user(self.dsn, RUNNER, RUNNER_PASSWORD), as_runner=False, **more)
