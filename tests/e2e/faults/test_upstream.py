"""Losing PostgreSQL, or the way to it."""

import psycopg
import pytest

from tests.e2e.faults.load import Load, verdict
from tests.e2e.faults.relay import Relay
from tests.support.cluster import Cluster
from tests.support.gate import Gate
from tests.support.waiting import eventually


def test_postgresql_crashes_and_restarts():
    with Cluster() as cluster, Gate(cluster, "--workers", "2") as gate, Load(gate, dedicated=True) as load:
        cluster.crash()
        eventually(lambda: not gate.ready(), 3, "/readyz to fail")
        assert gate.get("/healthz")[0] == 200
        with pytest.raises(psycopg.OperationalError, match="not available"):
            load.connect(gate)
        cluster.start()
        load.await_service()


def test_a_synchronous_standby_is_promoted():
    with Cluster() as primary, primary.standby("standby") as standby:
        with primary.connect() as connection:
            connection.execute("ALTER SYSTEM SET synchronous_standby_names = standby")
            connection.execute("SELECT pg_reload_conf()")
            eventually(lambda: connection.execute("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'").rowcount)
        both = primary.dsn.replace(f":{primary.port}/", f":{primary.port},{standby.host}:{standby.port}/")
        with Gate(primary, "--workers", "2", upstream=both) as gate, Load(gate) as load:
            primary.crash()
            eventually(lambda: not gate.ready(), 3, "/readyz to fail")
            with standby.connect() as connection:
                assert not gate.ready()
                connection.execute("SELECT pg_promote()")
            load.await_service()

            # The former primary comes back, first in the DSN, and the proxy has to choose again.
            primary.start()
            with standby.connect() as connection:
                ended = (
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name ^@ 'rolegate store'"
                )
                assert connection.execute(ended).rowcount
            load.await_changes(2)
            load.await_service()


def test_a_proxy_cut_off_from_the_store_allows_nothing(cluster):
    with (
        Gate(cluster, "--workers", "1") as healthy,
        Relay(cluster) as relay,
        Gate(cluster, "--workers", "1", home=healthy.home, upstream=relay.dsn) as cut_off,
        Load(healthy, cut_off) as load,
    ):
        admin = load.tenant.admin
        admin.execute("CREATE TABLE orders AS SELECT 1; GRANT SELECT ON TABLE orders TO reader")
        with load.connect(cut_off) as ann:
            assert verdict(ann, "orders", prepare=True) == "allowed"
            relay.cut()
            admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
            assert (healthy.ready(), cut_off.ready()) == (True, False)
            with pytest.raises(psycopg.OperationalError, match="policy"):
                verdict(ann, "orders", prepare=True)
        relay.mend()
        load.await_service()
        with load.connect(cut_off) as ann:
            assert verdict(ann, "orders") == "denied"
