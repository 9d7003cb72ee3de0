"""Workers, signals and takeover."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import psycopg
import pytest

from tests.support.cluster import free_port
from tests.support.gate import Gate
from tests.support.tenant import Tenant
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def installed(cluster):
    """An installation of its own, as a killed worker's lease holds up changes of policy."""
    with Gate(cluster) as gate, Tenant(gate) as tenant:
        tenant.admin.execute("CREATE TABLE orders (item text)")
        yield tenant


@pytest.fixture
def another(cluster, installed):
    return lambda *options, **more: Gate(cluster, *options, home=installed.gate.home, **more)


@pytest.fixture
def login(installed):
    return installed.login(), installed.password, "shop"


def ended(process: psutil.Process) -> bool:
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_sigterm_lets_transactions_finish_until_the_deadline(another, installed, login):
    with another("--drain-timeout", "3") as gate:
        idle, prompt, slow = (gate.connect(*login) for _ in range(3))
        prompt.execute("BEGIN; INSERT INTO orders VALUES ('prompt')")
        slow.execute("BEGIN; INSERT INTO orders VALUES ('slow')")
        gate.process.terminate()
        eventually(lambda: gate.get("/readyz") == (503, "not ready: draining\n"))
        eventually(lambda: gate.metrics().total("rolegate_sessions") == 2)
        prompt.execute("COMMIT")
        with pytest.raises(psycopg.OperationalError, match="refused"):
            gate.connect(*login)
        assert gate.process.wait(30) == 0
        for connection in (idle, prompt, slow):
            with connection, pytest.raises(psycopg.OperationalError):
                connection.execute("SELECT 1")
        assert "Traceback" not in gate.output()
    assert installed.admin.execute("SELECT item FROM orders WHERE item IN ('prompt', 'slow')").fetchall() == [
        ("prompt",)
    ]


def test_ctrl_c_cuts_a_drain_short(another, login):
    with another("--drain-timeout", "600") as gate:
        busy = gate.connect(*login)
        busy.execute("BEGIN")
        gate.process.terminate()
        eventually(lambda: "draining" in gate.output())
        assert gate.stop(signal.SIGINT) == 0
        assert "Traceback" not in gate.output()
        busy.close()


def test_a_takeover_refuses_no_connection(another, installed, login):
    done = threading.Event()

    def visit() -> int:
        visits = 0
        while not done.wait(0.01) and visits < 10_000:
            with old.connect(*login) as connection:
                visits += connection.execute("SELECT 1").fetchone()[0]
        return visits

    with another() as old, ThreadPoolExecutor() as pool:
        nowhere = f"postgresql://nobody@127.0.0.1:{free_port()}/postgres"
        broken = another("--takeover", upstream=nowhere, as_runner=False)
        new = another("--takeover")
        broken.port, broken.metrics_port = new.port, new.metrics_port = old.port, old.metrics_port
        busy = old.connect(*login)
        busy.execute("BEGIN; INSERT INTO orders VALUES ('across')")
        visitors = [pool.submit(visit) for _ in range(2)]
        try:
            with pytest.raises(AssertionError, match="ended with 1"):
                broken.__enter__()
            assert old.ready()
            with new:
                eventually(lambda: "taken over" in old.output())
                busy.execute("COMMIT")
                busy.close()
                assert old.process.wait(60) == 0
                eventually(lambda: new.metrics().total("rolegate_logins_total", result="ok") > 5)
                done.set()
                assert all(visitor.result() > 0 for visitor in visitors)
                assert new.ready()
        finally:
            done.set()
    assert installed.admin.execute("SELECT FROM orders WHERE item = 'across'").rowcount == 1


def test_counts_survive_a_worker_and_workers_do_not_survive_the_supervisor(another, installed, login):
    def selects():
        return gate.metrics().total("rolegate_decisions_total", account=installed.name, command="SELECT")

    with another("--workers", "2") as gate:
        doomed, spared = gate.workers()
        first, second = gate.connect_to(doomed, *login), gate.connect_to(spared, *login)
        for connection in (first, second) * 10:
            connection.execute("SELECT 1")
        doomed.kill()
        assert second.execute("SELECT 2").fetchone() == (2,)
        assert selects() == 21
        eventually(lambda: gate.metrics().total("rolegate_worker_restarts_total") == 1)
        eventually(lambda: gate.metrics().total("rolegate_workers_ready") == 2)
        (heir,) = set(gate.workers()) - {spared}
        with gate.connect_to(heir, *login) as third:
            third.execute("SELECT 3")
            assert selects() == 22
            assert gate.metrics().total("rolegate_sessions") == 2

        spared.suspend()
        gate.process.kill()
        eventually(lambda: ended(spared) and ended(heir))
        first.close()
        second.close()
