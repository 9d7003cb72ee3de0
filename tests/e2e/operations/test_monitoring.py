"""Metrics, the audit log and the SHOW statements, on a proxy with two workers."""

import gzip
import json
import os
import shutil
import signal
from contextlib import closing
from datetime import datetime
from http.client import HTTPConnection

import psycopg
import pytest

from tests.support.gate import Gate, run
from tests.support.refusals import denied
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def audit_log(tmp_path_factory):
    return tmp_path_factory.mktemp("audit") / "audit.jsonl"


@pytest.fixture(scope="module")
def gate(cluster, audit_log):
    with Gate(cluster, "--workers", "2", "--audit-log", audit_log) as gate:
        yield gate


@pytest.fixture
def readers(gate, tenant):
    """One session of a reader on each worker."""
    tenant.admin.execute("CREATE TABLE orders (note text); CREATE ROLE reader; GRANT SELECT ON orders TO reader")
    tenant.admin.execute(f"CREATE USER ann IDENTIFIED BY '{tenant.password}' DEFAULT ROLE reader")
    connections = [gate.connect_to(worker, tenant.login("ann"), tenant.password, "shop") for worker in gate.workers()]
    yield connections
    for connection in connections:
        connection.close()


def lines(path, **wanted):
    found = [json.loads(line) for line in path.read_text().split("\n")[:-1]]
    return [line for line in found if wanted.items() <= line.items()]


def test_counts_start_at_zero_and_are_exact_over_workers(gate, tenant, readers):
    def counts():
        metrics, account = gate.metrics(), {"account": tenant.name}
        return [
            metrics.total("rolegate_decisions_total", **account, decision="allow", command="SELECT"),
            metrics.total("rolegate_decisions_total", **account, decision="deny", command="DELETE"),
            metrics.total("rolegate_denials_total", **account, role="reader", privilege="DELETE", object_type="TABLE"),
            metrics.total("rolegate_role_switches_total", **account),
        ]

    assert counts() == [0, 0, 0, 0]
    for reader in readers:
        for number in range(25):
            reader.execute("SELECT count(*) + %s FROM orders", [number])
        for _ in range(3):
            with denied("DELETE"):
                reader.execute("DELETE FROM orders")
        reader.execute("SET SECONDARY ROLE ALL")
    assert counts() == [50, 6, 6, 2]
    eventually(lambda: gate.metrics().total("rolegate_sessions", account=tenant.name) == 3)

    for reader in readers:
        with denied():
            reader.execute("SHOW DENIALS")
    assert [row.count("ann") for row in tenant.admin.execute("SHOW DENIALS") if "DELETE" in row] == [1] * 6
    assert sum("ann" in row for row in tenant.admin.execute("SHOW SESSIONS")) == 2


def test_promtool_accepts_the_metrics(gate, tenant):
    if not shutil.which("promtool"):
        pytest.skip("needs Debian's package prometheus")
    done = run("promtool", "check", "metrics", input=gate.metrics().text)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.parametrize(("accepted", "encoding"), [("br, gzip", "gzip"), ("gzip;q=0", None), ("identity", None)])
def test_a_scrape_is_compressed_if_the_scraper_accepts_that(gate, accepted, encoding):
    with closing(HTTPConnection(gate.host, gate.metrics_port)) as connection:
        connection.request("GET", "/metrics", headers={"Accept-Encoding": accepted})
        reply = connection.getresponse()
        assert reply.getheader("Content-Encoding") == encoding
        assert b"\nrolegate_workers 2\n" in (gzip.decompress if encoding else bytes)(reply.read())


def test_probes(gate):
    assert [gate.get(path)[0] for path in ("/healthz", "/readyz", "/metrics?x=1", "/")] == [200, 200, 200, 404]
    metrics = gate.metrics()
    assert (metrics.total("rolegate_upstream_up"), metrics.total("rolegate_workers")) == (1, 2)


def test_the_audit_log_tells_who_was_denied_what(gate, tenant, readers, audit_log):
    with denied():
        readers[0].execute("UPDATE orders SET note = 'confidential' -- classified")
    tenant.admin.execute("ALTER USER ann OBSERVE")
    readers[1].execute("DELETE FROM orders")
    readers[1].execute("SELECT 1")

    (denial,) = eventually(lambda: lines(audit_log, account=tenant.name, decision="deny"))
    assert datetime.fromisoformat(denial.pop("time")).utcoffset().total_seconds() == 0
    assert denial.pop("address").startswith("127.0.0.1")
    assert denial == {
        "event": "statement",
        "decision": "deny",
        "account": tenant.name,
        "user": "ann",
        "roles": ["reader"],
        "database": "shop",
        "command": "UPDATE",
        "missing": [{"privilege": "UPDATE", "object_type": "TABLE", "object": "shop.public.orders"}],
        "sqlstate": "42501",
        "statement": "UPDATE orders SET note = ?",
    }
    (observed,) = eventually(lambda: lines(audit_log, account=tenant.name, decision="would_deny"))
    assert observed["statement"] == "DELETE FROM orders"
    assert len(lines(audit_log, account=tenant.name, event="login", user="ann", result="ok")) == 2
    changes = [line["statement"] for line in lines(audit_log, account=tenant.name, event="policy_change")]
    assert "GRANT SELECT ON orders TO reader" in changes
    assert not lines(audit_log, event="statement", decision="allow")
    assert tenant.password not in audit_log.read_text() + gate.output()


def test_only_committed_changes_are_audited_and_in_the_account_they_touch(gate, tenant, audit_log):
    tenant.admin.execute("BEGIN; CREATE ROLE undone; ROLLBACK")
    with gate.connect() as root:
        root.execute(f"ALTER ACCOUNT {tenant.name} ADMIN_NAME admin IDENTIFIED BY 'brand-new'")
    by_root = {"account": tenant.name, "event": "policy_change", "user": "sys:root"}
    eventually(lambda: any(line["statement"].startswith("ALTER ACCOUNT") for line in lines(audit_log, **by_root)))
    assert "undone" not in audit_log.read_text()
    assert "brand-new" not in audit_log.read_text()


def test_text_from_a_failed_login_is_kept_nowhere(gate, audit_log):
    before = gate.metrics().total("rolegate_logins_total", result="failed")
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        gate.connect("intruder:intruder", "intruder", "intruder")
    assert gate.metrics().total("rolegate_logins_total", result="failed") == before + 1
    eventually(lambda: lines(audit_log, event="login", decision="deny", result="failed"))
    assert "intruder" not in gate.metrics().text + audit_log.read_text()


def test_sighup_reopens_the_audit_log(gate, tenant, audit_log):
    rotated = audit_log.rename(audit_log.with_suffix(".1"))
    workers = gate.workers()
    gate.process.send_signal(signal.SIGHUP)
    eventually(audit_log.exists)
    tenant.admin.execute("CREATE ROLE after_rotation")
    eventually(lambda: "after_rotation" in audit_log.read_text())
    assert "after_rotation" not in rotated.read_text()
    assert gate.workers() == workers


def test_a_stalled_audit_log_stalls_no_query(cluster, gate, tmp_path):
    os.mkfifo(tmp_path / "stalled")
    # Escaped, these names make long lines, so few statements fill the buffer.
    wide = "SELECT " + ", ".join(["1 AS " + "\N{PACKAGE}" * 15] * 40)
    with (
        open(os.open(tmp_path / "stalled", os.O_RDONLY | os.O_NONBLOCK), "rb") as disk,
        Gate(cluster, "--audit-log", tmp_path / "stalled", "--audit-allowed", home=gate.home) as stalled,
        stalled.connect(prepare_threshold=None) as root,
    ):
        for _ in range(100):
            for _ in range(100):
                root.execute(wide)
            if lost := stalled.metrics().total("rolegate_audit_lost_lines_total"):
                break
        assert lost
        assert stalled.ready()
        assert any(b'"decision": "allow"' in line and b"SELECT ? AS" in line for line in disk.read(20_000).splitlines())
