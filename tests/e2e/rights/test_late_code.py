"""Code that arrives after a verdict on its object runs with no more rights than its author's."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream
from tests.support.waiting import eventually


@pytest.fixture
def maker(tenant):
    tenant.user("maker", "makers")
    tenant.admin.execute("""
        CREATE TABLE t AS SELECT 1 AS a; GRANT SELECT, INDEX ON TABLE t TO makers;
        GRANT CREATE TABLE, CREATE FUNCTION, ALTER TABLE ON DATABASE shop TO makers""")
    connection = tenant.connect("maker")
    connection.execute("CREATE FUNCTION code() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN true; END'")
    return connection


@contextmanager
def held_up(tenant, holder, waiter, statement):
    """The statement waits for a lock until the block ends, and `holder` commits."""
    with ThreadPoolExecutor() as pool, tenant.gate.upstream() as server:
        waiting = pool.submit(waiter.execute, statement)
        blocked = "SELECT FROM pg_stat_activity WHERE %s = ANY (pg_blocking_pids(pid))"
        try:
            eventually(lambda: server.execute(blocked, [holder.info.backend_pid]).rowcount)
            yield waiting
        finally:
            holder.execute("COMMIT")


def test_nothing_temporary_is_in_reach_of_a_borrowed_statement(maker):
    maker.execute("CREATE DOMAIN pg_temp.d AS int; CREATE TABLE mine (id int PRIMARY KEY)")
    maker.execute("ALTER TABLE t ADD b int REFERENCES mine")
    maker.execute("CREATE POLICY p ON mine USING (id::pg_temp.d > 0)")
    with denied("control of the table"):
        maker.execute("ALTER TABLE t ADD c int REFERENCES mine")


@pytest.mark.parametrize(("isolation", "sqlstate"), [("read committed", "42501"), ("repeatable read", "40001")])
def test_a_domain_that_was_given_away_gets_no_check_from_its_former_owner(tenant, maker, isolation, sqlstate):
    other = tenant.connect("maker")
    other.execute(f"CREATE DOMAIN d AS int; SET default_transaction_isolation = '{isolation}'")
    maker.execute("BEGIN; CREATE INDEX ON t (a)")
    with held_up(tenant, maker, other, "ALTER DOMAIN d ADD CHECK (code())") as adding:
        tenant.connect("maker").execute("GRANT OWNERSHIP ON TYPE d TO accountadmin")
        maker.execute("CREATE INDEX ON t ((a::d + 1))")
    with pytest.raises(psycopg.Error) as raised:
        adding.result()
    assert raised.value.sqlstate == sqlstate


def test_a_logins_table_that_gets_code_meanwhile_does_not_pass_to_the_admin(tenant, maker):
    dynamic(maker, "SET LOCAL ROLE NONE; EXPLAIN ANALYZE CREATE TABLE stray AS SELECT 1 AS a")
    maker.execute("BEGIN")
    dynamic(maker, "SET LOCAL ROLE NONE; CREATE INDEX ON stray ((a > 0 AND code()))")
    with held_up(tenant, maker, tenant.admin, "GRANT SELECT ON TABLE t TO public") as granting:
        pass
    granting.result()
    owner = tenant.admin.execute("SELECT tableowner FROM pg_tables WHERE tablename = 'stray'").fetchone()
    assert owner == ("public",)


def test_no_later_command_lends_the_admins_other_databases_to_a_holder_of_all_on_one(tenant):
    tenant.user("local", "locals")
    tenant.admin.execute("CREATE DATABASE vault")
    tenant.admin.execute("CREATE TABLE vault.public.s (a int); CREATE TABLE t (); GRANT ALL ON DATABASE shop TO locals")
    with refused_upstream("another database", sqlstate="0A000"):
        tenant.admin.execute("CREATE RULE r AS ON DELETE TO t DO ALSO DELETE FROM vault.public.s")
    policy = "CREATE POLICY p ON t USING (EXISTS (TABLE vault.public.s))"
    with refused_upstream("another database"):
        tenant.connect("local").execute(policy)
    tenant.admin.execute(policy)
    oids = tenant.admin.execute("SELECT 't'::regclass::oid, 'vault.public.s'::regclass::oid").fetchone()
    with tenant.gate.upstream() as server:
        (owner,) = server.execute("SELECT relowner::regrole::text FROM pg_class WHERE oid = %s", oids[:1]).fetchone()
        making = f"CREATE MATERIALIZED VIEW unchecked AS SELECT '{oids[1]}'::regclass IS NULL AS x"
        dynamic(tenant.connect("local"), f"SET LOCAL ROLE {owner}; EXPLAIN ANALYZE {making}")
        tenant.admin.execute("REFRESH MATERIALIZED VIEW unchecked")
        owning = "SELECT relowner::regrole::text FROM pg_class WHERE relname = 'unchecked'"
        assert server.execute(owning).fetchall() == [(owner,)]
