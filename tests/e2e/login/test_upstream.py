"""The connections behind sessions: reused only when clean and alive, and opened whatever was done to their role."""

import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.gate import Gate
from tests.support.tenant import Tenant
from tests.support.waiting import eventually
from tests.support.wire import TERMINATE, WireClient, first_values, sqlstates


def visit(tenant, *statements, user="admin", database="shop", **options):
    """Run a session to its very end. Returns its backend's pid, and the first value of each row."""
    with WireClient(tenant.gate.port) as client:
        assert sqlstates(client.log_in(tenant.login(user), tenant.password, database, **options)) == []
        replies = [reply for statement in statements for reply in client.ask(statement)]
        assert sqlstates(replies) == [], replies
        client.send(TERMINATE)
        client.until_closed()
    return int.from_bytes(client.key_data[:4], "big"), [value.decode() for value in first_values(replies)]


def alive(gate, pid) -> bool:
    with gate.upstream() as server:
        return bool(server.execute("SELECT FROM pg_stat_activity WHERE pid = %s", [pid]).rowcount)


def test_a_backend_is_reused_with_nothing_left_of_the_last_session(tenant):
    tenant.user("ann", "first", "second")
    state = [
        "SELECT current_role",
        "SELECT current_database()",
        "SHOW work_mem",
        "SHOW search_path",
        "SELECT count(*) FROM pg_listening_channels()",
        "PREPARE p AS SELECT 1",
        "DECLARE c CURSOR WITH HOLD FOR SELECT 1",
    ]
    mess = ["SET ROLE second", "SET work_mem = '9MB'", "SET search_path = x", "LISTEN x", "SELECT pg_advisory_lock(1)"]
    first, fresh = visit(tenant, *state, user="ann")
    second, [_, drawn, *_] = visit(
        tenant, "SELECT setseed(0)", "SELECT random()", "SELECT setseed(0)", *mess, user="ann"
    )
    third, [*after, random] = visit(tenant, *state, "SELECT random()", user="ann")
    assert first == second == third
    assert after == fresh
    assert random != drawn
    assert tenant.admin.execute("SELECT pg_try_advisory_lock(1)").fetchone() == (True,)


@pytest.mark.parametrize(
    ("mess", "question", "answer"),
    [
        ("BEGIN; CREATE TABLE t ()", "SELECT to_regclass('t') IS NULL", "t"),
        ("CREATE TEMP TABLE t AS SELECT 1", "SET temp_buffers = '1MB'; SELECT to_regclass('t') IS NULL", "t"),
        ("SET app.tenant = 7", "SELECT current_setting('app.tenant', true) IS NULL", "t"),
        ("SELECT set_config('app.tenant', '7', true)", "SELECT current_setting('app.tenant', true) IS NULL", "t"),
    ],
)
def test_what_a_reset_cannot_undo_does_not_reach_the_next_session(tenant, mess, question, answer):
    visit(tenant, mess)
    assert visit(tenant, question)[1] == [answer]


def test_a_backend_serves_only_its_own_user_database_and_options(tenant):
    tenant.user("ann")
    ways = [{}, {"user": "ann"}, {"database": "postgres"}, {"application_name": "other"}]
    pids = [visit(tenant, **way)[0] for way in ways]
    assert len(set(pids)) == len(ways)
    assert [visit(tenant, **way)[0] for way in ways] == pids


def test_a_backend_that_died_in_the_pool_is_not_handed_out(tenant):
    pid, _ = visit(tenant)
    with tenant.gate.upstream() as server:
        server.execute("SELECT pg_terminate_backend(%s)", [pid])
    heir, answers = visit(tenant, "SELECT 1")
    assert heir != pid
    assert answers == ["1"]


@pytest.mark.parametrize("statement", ["ALTER USER ann LOCK", "DROP USER ann", "DROP DATABASE side"])
def test_an_idle_backend_does_not_outlive_its_user_or_database(tenant, statement):
    tenant.user("ann")
    tenant.admin.execute(f"CREATE DATABASE side {'DEDICATED' if 'DATABASE' in statement else ''}")
    pid, _ = visit(tenant, user="ann", database="side")
    assert alive(tenant.gate, pid)
    tenant.admin.execute(statement)
    eventually(lambda: not alive(tenant.gate, pid), 10)


ENDLESS = "SCRAM-SHA-256$2000000000:" + "A" * 22 + "==$" + "A" * 43 + "=:" + "A" * 43 + "="


@pytest.mark.parametrize(
    "change",
    [
        "ALTER ROLE {} PASSWORD 'mine now'",
        "ALTER ROLE {} PASSWORD NULL",
        # ALTER ROLE would itself run all the iterations, to see whether the password is empty.
        pytest.param(f"UPDATE pg_authid SET rolpassword = '{ENDLESS}' WHERE rolname = '{{}}'", id="endless verifier"),
        "ALTER ROLE {} SET standard_conforming_strings = off",
        "ALTER ROLE {} SET work_mem = '77MB'",
        "ALTER ROLE {} SET statement_timeout = 1",
        "ALTER ROLE {} SET client_encoding = 'SJIS'",
        "ALTER ROLE {} SET local_preload_libraries = 'missing'",
    ],
)
def test_a_login_works_whatever_was_done_to_the_upstream_role(tenant, change):
    state = [
        f"SHOW {name}" for name in ("standard_conforming_strings", "work_mem", "statement_timeout", "client_encoding")
    ]
    pid, before = visit(tenant, *state)
    with tenant.gate.upstream() as server:
        [role] = server.execute("SELECT usename FROM pg_stat_activity WHERE pid = %s", [pid]).fetchone()
        assert server.execute(change.format(role)).rowcount != 0
    assert visit(tenant, *state, application_name="needs a new backend")[1] == before


def test_idle_backends_leave_room_and_give_way_when_postgresql_is_full():
    def idle() -> int:
        return server.execute("SELECT count(*) FROM pg_stat_activity WHERE application_name ~ '^idle'").fetchone()[0]

    with (
        Cluster(options={"max_connections": "24"}) as cluster,
        Gate(cluster) as gate,
        Tenant(gate) as tenant,
        gate.upstream() as server,
    ):
        for number in range(9):
            visit(tenant, application_name=f"idle {number}")
        eventually(lambda: idle() == 6)

        def fill():
            for _ in range(24):
                tenant.connect()

        with pytest.raises(psycopg.OperationalError, match="too many clients"):
            fill()
        assert idle() == 0
        assert tenant.admin.execute("SELECT 1").fetchone() == (1,)
