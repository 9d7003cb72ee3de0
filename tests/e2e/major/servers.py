"""The two routes from one major version to another, as docs/major-upgrades.md gives them."""

import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from proxy.embedded.access import ServerUser
from proxy.embedded.programs import public_copy
from tests.support.cluster import Cluster, free_port
from tests.support.gate import run


def programs_of(major: int, scratch: Path) -> Path:
    """From ROLEGATE_TEST_PG16_BIN and the like, or else conda-forge."""
    if given := os.environ.get(f"ROLEGATE_TEST_PG{major}_BIN"):
        return Path(given)
    if not shutil.which("micromamba"):
        pytest.fail(f"needs PostgreSQL {major}: name its programs in ROLEGATE_TEST_PG{major}_BIN, or get micromamba")
    prefix = scratch / str(major)
    if not prefix.exists():
        done = run("micromamba", "create", "-y", "-p", prefix, "-c", "conda-forge", f"postgresql={major}", timeout=600)
        assert done.returncode == 0, done.stderr
    return prefix / "bin"


def by_dump(old: Cluster, new: Cluster) -> None:
    password = {"PGPASSWORD": old.password}
    dump = new.directory / "all.sql"
    dumped = run(new.bin("pg_dumpall"), "--dbname", old.dsn, "--file", dump, env=password)
    assert dumped.returncode == 0, dumped.stderr
    restored = run(new.bin("psql"), "-X", "--quiet", "--dbname", new.dsn, "--file", dump)
    errors = [line.partition("ERROR:")[2].strip() for line in restored.stderr.splitlines() if "ERROR:" in line]
    assert errors == [f'role "{old.user}" already exists']


def by_pg_upgrade(old: Cluster, new: Cluster) -> None:
    done = pg_upgrade(old, new)
    logs = "".join(log.read_text(errors="replace")[-800:] for log in new.server.data.glob("pg_upgrade*/*/log/*dump_*"))
    assert done.returncode == 0, done.stdout + done.stderr + logs


def pg_upgrade(old: Cluster, new: Cluster, *options: str) -> subprocess.CompletedProcess:
    user = ServerUser(new.server.data)
    programs = new.programs
    if not user.reaches(programs / "postgres"):
        programs = public_copy(programs, new.directory / "programs")
    work = new.directory / "work"
    work.mkdir(exist_ok=True)
    user.take(work)
    surroundings = user.surroundings() | {"cwd": work}
    surroundings["env"] |= {"PGPASSWORD": old.password, "PGPORTOLD": str(free_port()), "PGPORTNEW": str(free_port())}
    with old.connect() as connection:
        checksums = connection.execute("SHOW data_checksums").fetchone() == ("on",)
    old.stop()
    new.stop()
    subprocess.run(
        [programs / "pg_checksums", "-N", "--enable" if checksums else "--disable", new.server.data],
        capture_output=True,
        **surroundings,
    )
    command = [programs / "pg_upgrade", "--no-sync", "-U", old.user, "-b", old.programs, "-B", programs]
    command += ["-d", old.server.data, "-D", new.server.data, *options]
    done = subprocess.run(command, capture_output=True, text=True, **surroundings)
    (old if "--check" in options else new).start()
    return done


@contextmanager
def successor(old: Cluster, programs: Path, kind: Callable[[Path], Cluster] = Cluster) -> Iterator[Cluster]:
    """An empty server. It has the old one's password, which either route brings along halfway through."""
    with kind(programs) as new:
        with new.connect() as connection:
            connection.execute(psycopg.sql.SQL("ALTER ROLE CURRENT_USER PASSWORD {}").format(old.password))
        shutil.copy(old.directory / "superuser-password", new.directory)
        yield new
