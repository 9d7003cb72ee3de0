"""What the code behind a statement needs, and what finding that out costs."""

import pytest

from policy.sql import Effect
from tests.e2e.sql.conftest import Analyser
from tests.support.cluster import ExistingCluster

AUDITED = """
CREATE TABLE t (id serial, a int);
CREATE TABLE log (id serial, a int);
CREATE TABLE totals (n int);
CREATE VIEW v AS TABLE t;
CREATE FUNCTION tally() RETURNS void BEGIN ATOMIC UPDATE totals SET n = n + 1; END;
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN INSERT INTO log (a) SELECT abs(a) FROM added; PERFORM tally(); RETURN NULL; END $$;
CREATE TRIGGER note AFTER INSERT ON t REFERENCING NEW TABLE AS added EXECUTE FUNCTION note();
"""


def test_a_triggers_needs_are_implied_but_not_demanded(gate, tenant):
    tenant.admin.execute(
        AUDITED
        + """
        CREATE FUNCTION trusted() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM log);
        CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT 1'; END $$;
        CREATE FUNCTION forever() RETURNS void LANGUAGE plpgsql AS 'BEGIN PERFORM forever(); END'
        """
    )

    def listed(demands):
        return {f"{need.privilege} {need.object.name}" for need in demands.needs}

    with gate.upstream() as upstream:
        resolve = Analyser(tenant, upstream).resolve
        insert = resolve("INSERT INTO v (a) VALUES (1)")
        assert listed(insert.demands) == {"INSERT v", "INSERT t"}
        assert listed(insert.implied) == {"INSERT log", "EXECUTE tally", "UPDATE totals", "SELECT totals"}
        assert (insert.effects, insert.demands.opaque, insert.implied.opaque) == (Effect.NONE, None, None)
        assert listed(resolve("DELETE FROM t").implied) == set()
        assert listed(resolve("DO 'BEGIN DELETE FROM log; END'").implied) == {"DELETE log"}
        assert listed(resolve("SELECT trusted()").implied) == set()
        assert (resolve("SELECT trusted()").demands.grows, resolve("SELECT tally()").demands.grows) == (False, True)
        assert resolve("SELECT forever()").effects == Effect.NONE
        assert Effect.SETTINGS in resolve("SELECT dynamic()").effects
        assert resolve("SELECT dynamic()").implied.opaque == "dynamic SQL in function dynamic"


def test_a_stream_of_dml_costs_no_extra_upstream_query(cluster, gate, tenant):
    if isinstance(cluster, ExistingCluster):
        pytest.skip("reads the server's log")
    tenant.admin.execute(AUDITED + "CREATE USER u IDENTIFIED BY 'tenant-secret' DEFAULT ROLE accountadmin")
    with gate.upstream() as upstream:
        upstream.execute(f"ALTER DATABASE {gate.home} SET log_statement = 'all'")
        try:
            session = tenant.connect("u", prepare_threshold=None)
        finally:
            upstream.execute(f"ALTER DATABASE {gate.home} RESET log_statement")

    def work(n):
        """Ten statements, each of a shape not seen before or with new values."""
        session.execute(f"INSERT INTO v (a) VALUES ({n})")
        session.execute("BEGIN")
        session.execute("UPDATE t SET a = a + 1 WHERE id = %s", [n])
        session.execute(f"SELECT count(*) AS n{n} FROM public.t")
        session.execute("SELECT tally()")
        session.execute(f"DELETE FROM t AS t{n} WHERE a < {n}")
        session.execute(f"SELECT x.a, t.id, nextval('t_id_seq') + {n} FROM (TABLE t) AS x JOIN t USING (id)")
        session.execute(f"SET LOCAL app.user_id = {n}")
        session.execute("SELECT set_config('app.user_id', %s, true)", [str(n)])
        session.execute("COMMIT")

    def logged():
        pid = f"[{session.execute('SELECT pg_backend_pid()').fetchone()[0]}] LOG:"
        return sum(pid in line for line in cluster.server.log.read_text(errors="replace").splitlines())

    for n in range(2):
        work(n)
        before = logged()
    for n in range(2, 22):
        work(n)
    assert logged() - before == 20 * 10 + 1
