"""With no superuser at all, Rolegate runs as a role that may create event triggers."""

import psycopg
import pytest

from tests.e2e.privileges.managed import MAKERS, PASSED_ON, Managed
from tests.e2e.rights.holes import HOLES, dynamic
from tests.support.cluster import RUNNER, RUNNER_PASSWORD, as_user
from tests.support.gate import ROLEGATE, run
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant


@pytest.fixture(scope="module")
def cluster():
    with Managed() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def gate(cluster):
    with cluster.gate() as gate:
        yield gate


@pytest.fixture(scope="module")
def shop(gate):
    with Tenant(gate) as tenant:
        yield tenant


def test_the_hook_lends_nothing_but_event_triggers(cluster):
    with psycopg.connect(as_user(cluster.dsn, RUNNER, RUNNER_PASSWORD), autocommit=True) as runner:
        for statement in (
            "TABLE pg_authid",
            "SET session_replication_role = replica",
            "UPDATE pg_proc SET proacl = NULL",
        ):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                runner.execute(statement)


def test_start_names_each_right_that_is_missing_and_makes_nothing(cluster):
    def complaint():
        done = run(*ROLEGATE, "serve", "--upstream", as_user(cluster.dsn, "weak", "weak"), "--listen", "127.0.0.1:0",
                   "--metrics-listen", "127.0.0.1:0", "--home-database", "unmade")  # fmt: skip
        assert done.returncode == 1
        return done.stderr

    with cluster.connect() as server:
        server.execute("CREATE ROLE weak LOGIN NOINHERIT PASSWORD 'weak'")
        options = "ADMIN OPTION on pg_read_all_stats, ADMIN OPTION on pg_signal_backend, " * (cluster.version >= 16)
        missing = "INHERIT, CREATEROLE, CREATEDB, membership in pg_signal_backend, "
        missing += f"{options}the right to create event triggers"
        assert f'role "weak" lacks {missing} (with a superuser at hand, run rolegate init' in complaint()
        server.execute(f"ALTER ROLE weak INHERIT CREATEROLE; GRANT {PASSED_ON}, {MAKERS} TO weak WITH ADMIN OPTION")
        assert complaint() == 'rolegate: role "weak" lacks CREATEDB\n'
        assert not server.execute("SELECT FROM pg_database WHERE datname = 'unmade'").rowcount


def test_both_walls_hold_and_follow_the_policy(shop):
    clerk = shop.user("clerk", "clerks")
    shop.admin.execute("CREATE TABLE orders (id serial PRIMARY KEY); INSERT INTO orders DEFAULT VALUES")
    shop.admin.execute("GRANT SELECT ON TABLE orders TO clerks")
    assert clerk.execute("TABLE orders").fetchall() == [(1,)]
    assert clerk.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall() == [("orders",)]
    assert ("clerks",) in clerk.execute("SELECT rolname FROM pg_roles").fetchall()
    shop.admin.execute("REVOKE SELECT ON TABLE orders FROM clerks")
    with denied():
        clerk.execute("TABLE orders")
    for statement in ("TABLE orders", "CREATE TABLE unasked ()", "TABLE rolegate.secret"):
        with refused_upstream():
            dynamic(clerk, statement)

    shop.admin.execute("ALTER TABLE orders OWNER TO clerks; CREATE EXTENSION hstore")
    clerk.execute("ALTER TABLE orders ADD tags hstore")
    assert shop.admin.execute(
        "SELECT pg_terminate_backend(%s)", [clerk.execute("SELECT pg_backend_pid()").fetchone()[0]]
    ).fetchone() == (True,)
    shop.admin.execute("DROP USER clerk; DROP ROLE clerks; DROP EXTENSION hstore CASCADE")
    assert shop.admin.execute("TABLE orders").fetchall() == [(1,)]


@pytest.mark.parametrize("hole", HOLES)
def test_a_known_way_to_rolegates_rights_leads_only_to_the_tenant(shop, hole):
    assert hole(shop.connect) == {"accountadmin"}


def test_every_database_is_dedicated_and_no_tenant_may_enter_the_home_database(gate, shop):
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="superuser"):
        shop.admin.execute("CREATE DATABASE other SHARED")
    with gate.upstream() as home:
        assert home.execute("SELECT count(*) > 2, bool_or(translated) FROM rolegate.database").fetchone() == (
            True,
            False,
        )
        entering = (
            "SELECT FROM rolegate.principal WHERE has_database_privilege(upstream, current_database(), 'CONNECT')"
        )
        assert not home.execute(entering).rowcount


def test_dynamic_sql_sees_the_servers_names_but_not_another_accounts_queries(shop, gate):
    """The manual lists this as a weaker promise."""
    with gate.connect() as root:
        root.execute("SELECT 'a secret of sys'")
        shop.admin.execute("""CREATE FUNCTION ask(query text, OUT answer text) LANGUAGE plpgsql
                              AS 'BEGIN EXECUTE query INTO answer; END'""")
        asking = "SELECT ask(%s)"
        assert gate.home in shop.admin.execute(asking, ["SELECT array_agg(datname) FROM pg_database"]).fetchone()[0]
        assert (
            "of sys" not in shop.admin.execute(asking, ["SELECT array_agg(query) FROM pg_stat_activity"]).fetchone()[0]
        )


def test_a_superuser_does_not_run_what_the_role_has_installed(gate, cluster):
    done = run(*ROLEGATE, "doctor", "--upstream", cluster.dsn, "--home-database", gate.home)
    assert (done.returncode, "connect as that role" in done.stderr) == (1, True)


def test_all_of_the_filtered_catalog_can_be_read_but_for_the_statistics(shop):
    looker = shop.user("looker", "lookers")
    names = """SELECT table_schema || '.' || table_name FROM information_schema.tables
               WHERE table_schema IN ('pg_catalog', 'information_schema')"""
    relations, refused = [row[0] for row in looker.execute(names)], set()
    for relation in relations:
        try:
            looker.execute(f"SELECT * FROM {relation} LIMIT 1")
        except psycopg.errors.InsufficientPrivilege:
            refused.add(relation)
    assert len(relations) > 150
    assert refused == {f"pg_catalog.pg_stats{ending}" for ending in ("", "_ext", "_ext_exprs")}
