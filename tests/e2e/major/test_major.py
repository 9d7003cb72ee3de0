"""From the wheel's PostgreSQL 16 to its 18. check_major.py has the other placements, routes and mishaps."""

import psycopg
import pytest

from proxy.embedded import wheel_bin
from tests.e2e.major.servers import by_pg_upgrade, successor
from tests.e2e.major.shop import fill, pre_upgrade
from tests.support.cluster import Cluster
from tests.support.gate import Gate


def test_pg_upgrade_works_after_pre_upgrade_and_nothing_is_served_meanwhile():
    with (
        Cluster(wheel_bin().parents[1] / "pginstall" / "bin") as old,
        Gate(old) as gate,
        successor(old, wheel_bin()) as new,
    ):
        shop = fill(gate, "shared")
        with shop.connect(gate) as session:
            # What dynamic SQL ties to Rolegate's insides must not stop the others' upgrade.
            session.execute(
                "DO $$ BEGIN EXECUTE 'CREATE VIEW v AS SELECT * FROM rolegate'"
                " || '_catalog._pg_stat_all_tables()'; END $$"
            )
            session.execute("""
                CREATE FUNCTION prüfe(who text) RETURNS boolean LANGUAGE sql
                    AS $$SELECT replace(who, '"', '') = current_user AND who !~ '"'$$;
                CREATE FUNCTION is_me(who text) RETURNS boolean LANGUAGE sql AS 'SELECT prüfe(who)';
                CREATE DOMAIN signed AS text CHECK (is_me(VALUE))
            """)
            shop.answers = shop.ask(gate)
            said = pre_upgrade(gate)
            assert ("Prepared 2 databases." if gate.as_runner else "Prepared 1 database.") in said  # With the template.
            assert [line.partition(" in schema public of database shop")[0] for line in said.split("\n  ")[1:]] == [
                *("check kinds_check of kinds", "check kinds_kind_check of kinds", "check salaries_check of salaries"),
                *("check signed_check of signed", "materialized view snapshot", "materialized view stamped"),
            ]
            with pytest.raises(psycopg.OperationalError):
                session.execute("SELECT 1")
        assert not gate.ready()
        gate.stop()
        by_pg_upgrade(old, new)
        with Gate(new, home=gate.home) as upgraded:
            shop.check(upgraded)
            assert upgraded.doctor() == []
