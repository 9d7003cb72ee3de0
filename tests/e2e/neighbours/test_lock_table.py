"""Whoever fills PostgreSQL's lock table is stopped, and nobody else."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psycopg
import pytest

from proxy.catalog.locks import SIZE
from proxy.upstream.lock_table import Holder, culprits
from tests.support.waiting import eventually

CATCHING = """
    DO $$ BEGIN
        FOR key IN 1..1000000 LOOP
            BEGIN
                {};
            EXCEPTION WHEN OTHERS OR query_canceled THEN NULL;
            END;
        END LOOP;
    END $$
"""


@pytest.fixture
def size(small) -> int:
    with small.upstream() as server:
        return server.execute(f"SELECT {SIZE}").fetchone()[0]


@contextmanager
def working(tenant):
    """Meanwhile the tenant logs in on new backends and writes, and must never fail."""

    def work() -> None:
        for number in range(100_000):
            with tenant.connect(application_name=f"new {number}") as connection:
                connection.execute("INSERT INTO visit SELECT FROM pg_advisory_xact_lock(1)")
            if done.is_set():
                return

    tenant.admin.execute("CREATE TABLE visit ()")
    done = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        worker = threads.submit(work)
        try:
            yield
        finally:
            done.set()
        worker.result()


def stops(gate, tenant, event="session") -> list[dict]:
    lines = [json.loads(line) for line in gate.audit.read_text().splitlines()]
    wanted = {"event": event, "limit": "lock_table", "account": tenant.name}
    return [line for line in lines if wanted.items() <= line.items()]


def assert_stopped(gate, tenant, statement: str) -> None:
    greedy = tenant.connect()
    pid = greedy.info.backend_pid
    with pytest.raises(psycopg.errors.OutOfMemory, match="hold too many locks"):
        greedy.execute(statement)
    assert len(eventually(lambda: stops(gate, tenant))) == 1
    eventually(lambda: not tenant.admin.execute("SELECT FROM pg_stat_activity WHERE pid = %s", [pid]).rowcount)


@pytest.mark.parametrize(
    ("statement", "dedicated"),
    [
        ("SELECT count(pg_advisory_lock(key)) FROM generate_series(1, 100000) key", False),
        ("SELECT count(pg_try_advisory_xact_lock(key, 1)) FROM generate_series(1, 100000) key", True),
        (CATCHING.format("PERFORM pg_advisory_lock(key)"), False),
        (CATCHING.format("EXECUTE format('CREATE TABLE t%s (a text PRIMARY KEY)', key)"), False),
    ],
)
def test_the_session_is_stopped_and_a_neighbour_never_fails(small, new_tenant, statement, dedicated):
    tenant, neighbour = new_tenant(small, dedicated=dedicated), new_tenant(small)
    with working(neighbour):
        assert_stopped(small, tenant, statement)
    assert stops(small, neighbour) == []


def test_a_session_that_has_filled_the_table_to_the_last_place_is_stopped(small, new_tenant):
    """Dynamic SQL in a dedicated database reaches PostgreSQL's own function, which has no brake."""
    tenant = new_tenant(small, dedicated=True)
    tenant.user("ann", "accountadmin").close()
    greedy = tenant.connect("ann", application_name="new")
    with pytest.raises(psycopg.errors.OutOfMemory, match="hold too many locks"):
        greedy.execute(CATCHING.format("EXECUTE 'SELECT pg_advisory' || '_lock($1)' USING key"))
    assert tenant.connect(application_name="new").execute("SELECT pg_try_advisory_lock(1)").fetchone() == (True,)


def test_locks_that_are_spread_over_sessions_count_together(small, new_tenant, size):
    tenant, neighbour = new_tenant(small), new_tenant(small)
    take = "SELECT count(pg_advisory_lock(%s, key)) FROM generate_series(1, %s) key"
    neighbour.admin.execute(take, [0, size // 5])
    sessions = [tenant.connect() for _ in range(10)]
    with working(neighbour):
        for number, session in enumerate(sessions):
            with suppress(psycopg.errors.OutOfMemory):
                session.execute(take, [number, size * 9 // 100])
        eventually(lambda: stops(small, tenant))
    assert neighbour.admin.execute("SELECT pg_advisory_unlock(0, 1)").fetchone() == (True,)
    assert tenant.admin.execute("SELECT 1").fetchone() == (1,)


def test_work_that_fits_and_a_direct_connection_that_fills_the_table_stop_nobody(small, new_tenant, size):
    tenant = new_tenant(small)
    take = "SELECT count(pg_advisory_xact_lock(key)), pg_sleep(0.5) FROM generate_series(1, %s) key"
    assert tenant.admin.execute(take, [size * 95 // 100]).fetchone()[0] == size * 95 // 100
    with small.upstream() as direct, tenant.admin.transaction():
        tenant.admin.execute(take, [size // 5])
        direct.execute(take, [size * 85 // 100])
    assert stops(small, tenant) == []


def test_a_statement_that_meets_a_full_table_is_audited(small, new_tenant):
    tenant = new_tenant(small)
    tenant.admin.execute("CREATE TABLE t (); BEGIN; LOCK t; COMMIT; BEGIN; LOCK t IN ACCESS SHARE MODE; COMMIT")
    with small.upstream() as direct:
        with pytest.raises(psycopg.errors.OutOfMemory):
            direct.execute("SELECT count(pg_advisory_lock(key)) FROM generate_series(1, 100000) key")
        with pytest.raises(psycopg.errors.OutOfMemory, match="out of shared memory"):
            tenant.admin.execute("BEGIN; LOCK t; COMMIT")
    assert len(eventually(lambda: stops(small, tenant, "statement"))) == 1
    assert stops(small, tenant) == []


def test_no_account_is_blamed_for_a_table_that_is_too_small_for_all():
    assert culprits([Holder(pid, pid, 50) for pid in range(1, 20)], 1000) == []
    assert culprits([Holder(1, 7, 300), Holder(2, 8, 310), Holder(3, 7, 300), Holder(4, 7, 2)], 1000) == [1, 3]
