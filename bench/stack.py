"""The three ways to one PostgreSQL server, each with the same data."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import psycopg
from psycopg.conninfo import make_conninfo

from tests.support.cluster import Cluster, free_port
from tests.support.gate import Gate, run
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

SCALE = 10
PASSWORD = "bench-secret"
DIRECT, PGBOUNCER, ROLEGATE = "direct", "PgBouncer", "Rolegate"
_PRIVILEGES = "SELECT, INSERT, UPDATE, TRUNCATE"
_SINK = "CREATE UNLOGGED TABLE sink (n int, filler text)"


@dataclass(frozen=True)
class Route:
    name: str
    dsn: str
    process: psutil.Process | None
    """The proxy, if there is one."""

    def connect(self) -> psycopg.Connection:
        return psycopg.connect(self.dsn, autocommit=True, prepare_threshold=None)

    def cpu_seconds(self) -> float:
        return sum(self.process.cpu_times()[:2]) if self.process else 0.0


@dataclass(frozen=True)
class Stack:
    cluster: Cluster
    gate: Gate
    tenant: Tenant
    routes: dict[str, Route]


def checked(*command: str, timeout: float = 600, **options: object) -> str:
    done = run(*command, timeout=timeout, **options)
    if done.returncode:
        raise RuntimeError(f"{Path(command[0]).name} failed:\n{done.stderr}")
    return done.stdout


def load(cluster: Cluster, dsn: str, scale: int = SCALE) -> None:
    checked(cluster.bin("pgbench"), "-i", "-q", "-s", str(scale), dsn)
    with psycopg.connect(dsn, autocommit=True) as connection:
        connection.execute(_SINK)


def rolegate_route(gate: Gate, tenant: Tenant, scale: int = SCALE) -> Route:
    """An ordinary user, whose role holds table privileges and nothing else."""
    load(gate.cluster, tenant.dsn(), scale)
    tenant.user("teller", "tellers").close()
    tenant.admin.execute(f"GRANT {_PRIVILEGES} ON TABLE shop.* TO tellers")
    return Route(ROLEGATE, tenant.dsn("teller"), gate.workers()[0])


@contextmanager
def running() -> Iterator[Stack]:
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(options={"shared_buffers": "1GB", "max_wal_size": "8GB"}))
        with cluster.connect() as superuser:
            superuser.execute(f"CREATE USER teller PASSWORD '{PASSWORD}'")
            superuser.execute("CREATE DATABASE plain")
        load(cluster, cluster.dsn_for("plain"))
        with cluster.connect("plain") as owner:
            owner.execute(f"GRANT {_PRIVILEGES} ON ALL TABLES IN SCHEMA public TO teller")
        direct = Route(DIRECT, cluster.dsn_for("plain", "teller", PASSWORD), None)
        gate = stack.enter_context(Gate(cluster, "--workers", "1"))
        tenant = stack.enter_context(Tenant(gate))
        routes = (direct, stack.enter_context(_pgbouncer(cluster)), rolegate_route(gate, tenant))
        yield Stack(cluster, gate, tenant, {route.name: route for route in routes})


@contextmanager
def _pgbouncer(cluster: Cluster) -> Iterator[Route]:
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        raise SystemExit("the benchmark needs PgBouncer: apt-get install pgbouncer")
    with cluster.connect() as superuser:
        (verifier,) = superuser.execute("SELECT rolpassword FROM pg_authid WHERE rolname = 'teller'").fetchone()
    port = free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "users").write_text(f'"teller" "{verifier}"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\nplain = host={cluster.host} port={cluster.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {folder / 'users'}\npool_mode = session\ndefault_pool_size = 50\n"
            "log_connections = 0\nlog_disconnections = 0\n"
        )
        unprivileged = ["-u", "nobody"] if os.geteuid() == 0 else []
        with subprocess.Popen([program, "-q", *unprivileged, folder / "pgbouncer.ini"]) as process:
            try:
                proxy = psutil.Process(process.pid)
                eventually(lambda: any(each.status == "LISTEN" for each in proxy.net_connections()), 10, "PgBouncer")
                dsn = make_conninfo(host="127.0.0.1", port=port, user="teller", password=PASSWORD, dbname="plain")
                yield Route(PGBOUNCER, dsn, proxy)
            finally:
                process.kill()
