"""The whole path for pgbench, which changes only its port and never stops connecting directly either."""

import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime

from psycopg.conninfo import make_conninfo

from tests.e2e.adopt.legacy import Legacy
from tests.support.gate import Gate, environment, run
from tests.support.refusals import denied
from tests.support.waiting import eventually

MODES = ("simple", "extended", "prepared")


def pgbench(cluster, dsn, *options):
    done = run(cluster.bin("pgbench"), *options, dsn)
    assert done.returncode == 0, done.stderr
    assert "error" not in done.stderr.lower()


@contextmanager
def direct_load(legacy):
    """Two direct clients, which must make progress before and after the block, and never meet an error."""

    def progress():
        count = "SELECT count(*) FROM pgbench_history"
        before = legacy.superuser.execute(count).fetchone()
        eventually(lambda: load.poll() is not None or legacy.superuser.execute(count).fetchone() > before)

    command = [legacy.cluster.bin("pgbench"), "-n", "-c2", "-T170", "-R100", "-Mprepared", legacy.dsn()]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as load:
        try:
            progress()
            yield
            progress()
            assert load.poll() is None
        finally:
            load.terminate()
            complaints = load.stderr.read().decode()
        assert complaints == ""


def test_adopt_observe_suggest_enforce_release(cluster):
    with Gate(cluster, "--default-account", "bank") as gate, Legacy(gate) as legacy:
        pgbench(cluster, legacy.dsn(), "-i", "-q", "-I", "dtGvpf")
        legacy.script("CREATE TABLE salaries (amount int)")
        before = legacy.state()
        with direct_load(legacy):
            legacy.run("adopt", account="bank")
        moved = make_conninfo(legacy.dsn(), host=gate.host, port=gate.port)

        started = datetime.now(UTC)
        for mode in MODES:
            pgbench(cluster, moved, "-n", "-c2", "-t10", "-M", mode)
        eventually(
            lambda: gate.metrics().total("rolegate_decisions_total", decision="would_deny", command="UPDATE") == 180
        )
        gate.stop()
        gate.start()

        admin = legacy.admin("bank")
        rows = admin.execute(f"SHOW SUGGESTED GRANTS FOR {legacy['app']}").fetchall()
        assert dict(zip(legacy.suggestions(admin), (row[1] for row in rows), strict=True)) == {
            "GRANT INSERT ON TABLE public.pgbench_history": 60,
            "GRANT SELECT ON TABLE public.pgbench_accounts": 120,
            "GRANT SELECT ON TABLE public.pgbench_branches": 63,
            "GRANT SELECT ON TABLE public.pgbench_tellers": 60,
            "GRANT UPDATE ON TABLE public.pgbench_accounts": 60,
            "GRANT UPDATE ON TABLE public.pgbench_branches": 60,
            "GRANT UPDATE ON TABLE public.pgbench_tellers": 60,
        }
        assert all(started < row[2] < datetime.now(UTC) for row in rows)

        # Without -n it also vacuums and truncates, and only prints the errors of those.
        pgbench(cluster, moved, "-t1")
        legacy.enforce(admin)
        assert legacy.suggestions(admin) == []
        for mode in MODES:
            pgbench(cluster, moved, "-c2", "-t10", "-M", mode)
        app = legacy.connect(moved)
        with denied("SELECT", "salaries"):
            app.execute("SELECT * FROM salaries")
        with denied("DELETE", "pgbench_accounts"):
            app.execute("DELETE FROM pgbench_accounts")
        assert gate.doctor() == []

        with direct_load(legacy):
            legacy.run("release", account="bank")
        assert legacy.state() == before
