"""A real `rolegate serve`, in a process of its own."""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
from prometheus_client.parser import text_string_to_metric_families
from psycopg.conninfo import make_conninfo

from tests.support.cluster import RUNNER, RUNNER_PASSWORD, Cluster, as_user, free_port
from tests.support.waiting import eventually

ROOT_PASSWORD = "root-secret"
AS_RUNNER = bool(os.environ.get("ROLEGATE_TEST_RUNNER"))
"""Whether the proxies run as an ordinary role, after `rolegate init`."""
NEED_SUPERUSER = ("init", "adopt", "release", "stage-extension", "pre-upgrade")
ROLEGATE = (sys.executable, "-m", "proxy")


def environment(**extra: str) -> dict[str, str]:
    """This process's environment, less what would configure Rolegate or libpq."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("ROLEGATE_", "PG"))}
    return {**kept, **extra}


def run(*command, env: Mapping[str, str] | None = None, timeout: float = 120, **options) -> subprocess.CompletedProcess:
    """Run a program to its end, and keep what it printed."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    words = [str(word) for word in command]
    return subprocess.run(
        words, env=environment(**(env or {})), capture_output=True, text=True, timeout=timeout, **options
    )


def fetch(url: str) -> tuple[int, str]:
    """The status and the body; status 0 if nothing answers."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


class Metrics:
    """One scrape."""

    def __init__(self, text: str) -> None:
        self.text = text

    def samples(self, name: str, **labels: str) -> list:
        # Parsing is slow, and most lines are other accounts' zeros.
        hints = [value for value in labels.values() if value.isidentifier()]
        lines = [line for line in self.text.split("\n") if line.startswith(name) and all(h in line for h in hints)]
        parsed = [sample for family in text_string_to_metric_families("\n".join(lines)) for sample in family.samples]
        return [sample for sample in parsed if sample.name == name and labels.items() <= sample.labels.items()]

    def total(self, name: str, **labels: str) -> float:
        """The sum of the matching series, of which there must be one."""
        samples = self.samples(name, **labels)
        assert samples, f"no series {name}{labels}"
        return sum(sample.value for sample in samples)


class Gate:
    """Use it in `with`. `options` are further flags. Gates with the same `home` are proxies of one installation."""

    def __init__(
        self,
        cluster: Cluster,
        *options: str | Path,
        home: str | None = None,
        upstream: str | None = None,
        env: Mapping[str, str] | None = None,
        command: Sequence[str] = ROLEGATE,
        as_runner: bool | None = None,
    ) -> None:
        self.cluster = cluster
        self.options = [str(option) for option in options]
        self.home = home or f"rolegate_{secrets.token_hex(4)}"
        self.upstream_dsn = self.superuser_dsn = upstream or cluster.dsn
        # The released commit has no init.
        self.as_runner = AS_RUNNER and command is ROLEGATE and bool(cluster) if as_runner is None else as_runner
        self._initialised = False
        if self.as_runner:
            self.upstream_dsn = as_user(self.superuser_dsn, RUNNER, RUNNER_PASSWORD)
        self.env = {"ROLEGATE_ROOT_PASSWORD": ROOT_PASSWORD, **(env or {})}
        self.command = list(command)
        self.host, self.port, self.metrics_port = "127.0.0.1", free_port(), free_port()
        self.directory = Path(tempfile.mkdtemp(prefix="rolegate-gate-"))
        self.log = self.directory / "output"
        self.process: subprocess.Popen | None = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_) -> None:
        self.close()

    def start(self) -> None:
        """Start it, or start it again on the same ports, and wait until it serves."""
        if self.as_runner and not self._initialised:
            self.initialise()
        earlier = self.output().count("is ready")
        command = [*self.command, "serve", "--upstream", self.upstream_dsn, "--home-database", self.home]
        command += ["--listen", f"{self.host}:{self.port}", "--metrics-listen", f"{self.host}:{self.metrics_port}"]
        with self.log.open("ab") as log:
            self.process = process = subprocess.Popen(
                [*command, *self.options],
                env=environment(**self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(lambda: process.poll() is not None or self.output().count("is ready") > earlier, 120, "the proxy")
        assert process.poll() is None, f"rolegate serve ended with {process.returncode}:\n{self.output()}"

    def initialise(self) -> None:
        """Run `rolegate init`, after making the role if the server lacks it."""
        self.cluster.create_runner()
        done = self.run("init", "--role", RUNNER)
        assert done.returncode == 0, done.stdout + done.stderr
        self._initialised = True

    def stop(self, how: signal.Signals = signal.SIGINT) -> int:
        """Send a signal, wait for the end, and give the exit status."""
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self) -> None:
        """SIGKILL for the whole proxy at once."""
        workers = self.workers()
        self.process.kill()
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.kill()
        self.process.wait()

    def close(self) -> None:
        if self.process is not None and self.process.poll() is None:
            try:
                self.stop()
            except subprocess.TimeoutExpired:
                self.kill()
                raise
        shutil.rmtree(self.directory, ignore_errors=True)

    def output(self) -> str:
        """All that the proxy has printed and logged."""
        return self.log.read_text(errors="replace") if self.log.exists() else ""

    def workers(self) -> list[psutil.Process]:
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                if "proxy.server.worker" in child.cmdline():
                    found.append(child)
        return found

    def worker_of(self, connection: psycopg.Connection) -> psutil.Process:
        port = next(each.laddr.port for each in psutil.Process().net_connections() if each.fd == connection.fileno())
        return next(
            worker
            for worker in self.workers()
            if any(each.raddr and each.raddr.port == port for each in worker.net_connections())
        )

    def connect_to(self, worker: psutil.Process, *login: str, **options) -> psycopg.Connection:
        """Like `connect`, but to a chosen worker: the others are paused meanwhile."""
        others = [other for other in self.workers() if other.pid != worker.pid]
        for other in others:
            other.suspend()
        try:
            return self.connect(*login, **options)
        finally:
            for other in others:
                other.resume()

    def dsn(self, login: str = "root", password: str = ROOT_PASSWORD, database: str = "postgres") -> str:
        """In libpq's keyword form."""
        return make_conninfo(host=self.host, port=self.port, user=login, password=password, dbname=database)

    def connect(
        self, login: str = "root", password: str = ROOT_PASSWORD, database: str = "postgres", **options
    ) -> psycopg.Connection:
        return psycopg.connect(self.dsn(login, password, database), **{"autocommit": True, **options})

    def psql(
        self, *arguments: str, login: str = "root", password: str = ROOT_PASSWORD, database: str = "postgres", **options
    ) -> subprocess.CompletedProcess:
        """Run psql, as in `gate.psql("-Atc", "SELECT 1")`. `input=` gives it a script."""
        return run(self.cluster.bin("psql"), "-X", "-d", self.dsn(login, password, database), *arguments, **options)

    def upstream(self, database: str | None = None) -> psycopg.Connection:
        """A superuser's connection straight to PostgreSQL, by default to the home database."""
        return self.cluster.connect(database or self.home)

    def dsn_of(self, command: str) -> str:
        return self.superuser_dsn if command in NEED_SUPERUSER else self.upstream_dsn

    def run(self, command: str, *arguments: str, superuser: bool | None = None) -> subprocess.CompletedProcess:
        """Run another `rolegate` command, such as adopt, on this installation: as a superuser only if it takes one."""
        dsn = self.dsn_of(command) if superuser is None else self.superuser_dsn if superuser else self.upstream_dsn
        return run(*self.command, command, "--upstream", dsn, "--home-database", self.home, *arguments)

    def doctor(self, fix: bool = False, *, superuser: bool = False) -> list[str]:
        """The differences that `rolegate doctor` reports: none, if all is well."""
        done = self.run("doctor", *(["--fix"] if fix else []), superuser=superuser)
        differences = done.stdout.splitlines()[:-1]
        assert done.returncode == (1 if differences and not fix else 0), done.stdout + done.stderr
        return differences

    def get(self, path: str) -> tuple[int, str]:
        return fetch(f"http://{self.host}:{self.metrics_port}{path}")

    def ready(self) -> bool:
        return self.get("/readyz")[0] == 200

    def metrics(self) -> Metrics:
        status, text = self.get("/metrics")
        assert status == 200, text
        return Metrics(text)
