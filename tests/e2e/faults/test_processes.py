"""A change is in force on every worker of every proxy when it returns, even if some are dead or frozen."""

from concurrent.futures import ThreadPoolExecutor

from tests.e2e.faults.load import Load, verdict
from tests.support.refusals import refused_upstream
from tests.support.waiting import eventually


def test_no_session_anywhere_gets_the_old_verdict(first, second):
    with Load(first, second) as load:
        admin = load.tenant.admin
        admin.execute("CREATE TABLE orders AS SELECT 1")
        sessions = [load.connect(gate, worker=worker) for gate in (first, second) for worker in gate.workers()]
        for change, expected in 8 * [("GRANT {} TO reader", "allowed"), ("REVOKE {} FROM reader", "denied")]:
            admin.execute(change.format("SELECT ON TABLE orders"))
            assert [verdict(session, "orders", prepare=True) for session in sessions] == [expected] * 3
        for session in sessions:
            session.close()


def test_a_killed_worker_is_replaced(first, second):
    with Load(second, first) as load:
        for worker in second.workers():
            worker.kill()
        load.await_changes(1, 10)
        load.await_service()
        eventually(lambda: len(second.workers()) == 2, 10)


def test_a_killed_proxy_stops_no_other_and_comes_back_current(first, second):
    with Load(first, second) as load:
        second.kill()
        assert not second.ready()
        load.await_changes(2, 10)
        assert first.ready()
        second.start()
        load.await_service()


def test_a_worker_frozen_during_a_revoke_never_gives_the_old_verdict(first, second):
    with Load(first, second) as load, ThreadPoolExecutor() as threads:
        admin = load.tenant.admin
        admin.execute("CREATE TABLE orders AS SELECT 1; GRANT SELECT ON TABLE orders TO reader")
        frozen, other = second.workers()
        with load.connect(second, worker=frozen) as ann, load.connect(second, worker=other) as elsewhere:
            assert verdict(ann, "orders", prepare=True) == "allowed"
            frozen.suspend()
            try:
                admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
                assert verdict(elsewhere, "orders") == "denied"
                assert second.ready()
                # The statement is waiting in the socket when the worker wakes.
                asking = threads.submit(verdict, ann, "orders", prepare=True)
                load.await_changes(2)
            finally:
                frozen.resume()
            assert asking.result(10) == "denied"
        load.await_service()


def test_a_worker_frozen_in_the_middle_of_its_own_grant_blocks_nobody_and_undoes_nothing(first, second, new_tenant):
    tenant = new_tenant(first)
    ann, blocker, worker = tenant.user("ann", "reader"), tenant.connect(), second.workers()[0]
    tenant.admin.execute("CREATE TABLE orders AS SELECT 1")
    with (
        Load(first, second) as load,
        second.connect_to(worker, tenant.login(), tenant.password, "shop") as admin,
        first.upstream() as upstream,
        ThreadPoolExecutor() as threads,
    ):

        def frozen_at_the_wall() -> bool:
            worker.suspend()
            ports = [each.laddr.port for each in worker.net_connections()]
            waiting = "SELECT FROM pg_stat_activity WHERE client_port = ANY (%s) AND wait_event_type = 'Lock'"
            if upstream.execute(waiting + " AND query LIKE '%%repair%%'", [ports]).rowcount:
                return True
            worker.resume()
            return False

        try:
            # While the table is being altered, PostgreSQL's own GRANT has to wait.
            with blocker.transaction():
                blocker.execute("ALTER TABLE orders ADD COLUMN note text")
                granting = threads.submit(admin.execute, "GRANT SELECT ON TABLE shop.* TO reader")
                eventually(frozen_at_the_wall)
            threads.submit(tenant.admin.execute, "REVOKE SELECT ON TABLE shop.* FROM reader").result(10)
        finally:
            worker.resume()
        granting.result(10)
        assert verdict(ann, "orders") == "denied"
        with refused_upstream("orders"):
            ann.execute("DO $$ BEGIN PERFORM FROM orders; END $$")
        load.await_service()
