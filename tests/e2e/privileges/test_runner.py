"""After `rolegate init`, Rolegate runs as an ordinary role. With ROLEGATE_TEST_RUNNER=1 it does in all tests."""

from contextlib import closing

import psycopg
import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.cluster import RUNNER, RUNNER_PASSWORD, as_user
from tests.support.gate import ROLEGATE, Gate, run
from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant


@pytest.fixture(scope="module")
def moved(cluster):
    """An installation that a superuser has filled, and that then moves to the runner."""
    with Gate(cluster, as_runner=False) as before, Tenant(before, dedicated=True) as tenant:
        tenant.user("clerk", "clerks")
        tenant.admin.execute("CREATE TABLE orders (); GRANT SELECT ON TABLE orders TO clerks")
    cluster.create_runner()
    with closing(Gate(cluster, home=before.home, as_runner=True)) as tenant.gate:
        early = tenant.gate.run("doctor")
        assert (early.returncode, "run rolegate init" in early.stderr) == (1, True)
        tenant.gate.start()
        with tenant:
            tenant.admin = tenant.connect()
            yield tenant


@pytest.fixture
def gate(moved):
    return moved.gate


@pytest.fixture
def prefix(gate):
    with gate.upstream() as home:
        return home.execute("SELECT prefix FROM rolegate.secret").fetchone()[0]


@pytest.fixture
def runner(gate):
    with psycopg.connect(gate.cluster.dsn_for(gate.home, RUNNER, RUNNER_PASSWORD), autocommit=True) as connection:
        yield connection


def test_the_runner_manages_what_the_superuser_made_and_makes_dedicated_databases(moved, gate):
    clerk = moved.connect("clerk")
    dynamic(clerk, "TABLE orders")
    moved.admin.execute("REVOKE clerks FROM clerk")
    with refused_upstream():
        dynamic(moved.connect("clerk"), "TABLE orders")
    moved.admin.execute("DROP USER clerk; DROP ROLE clerks; CREATE DATABASE second DEDICATED")
    second = moved.connect(database="second")
    second.execute("CREATE SCHEMA sales; CREATE TABLE sales.orders ()")
    with refused_upstream():
        dynamic(second, "TABLE rolegate.secret")
    assert gate.doctor() == []
    moved.admin.execute("DROP DATABASE second")
    with gate.upstream() as home:
        users = (
            "SELECT DISTINCT usename FROM pg_stat_activity WHERE application_name ^@ 'rolegate store' AND datname = %s"
        )
        assert home.execute(users, [gate.home]).fetchall() == [(RUNNER,)]
        assert not home.execute("SELECT FROM rolegate.database WHERE name = 'second'").rowcount


def test_the_runner_cannot_change_what_a_superusers_session_runs(runner, prefix):
    (steward,) = runner.execute("SELECT min(upstream) FROM rolegate.principal WHERE kind = 'steward'").fetchone()
    owned = """SELECT proname FROM pg_proc WHERE pronamespace::regnamespace::text ~ '^rolegate'
               AND pronamespace <> 'rolegate_anchor'::regnamespace AND pg_has_role(proowner, 'MEMBER')"""
    assert runner.execute(owned).fetchall() == []
    runner.execute("SET session_replication_role = replica")
    for statement in (
        f"ALTER FUNCTION rolegate_anchor.{steward} SECURITY INVOKER",
        f"ALTER FUNCTION rolegate_anchor.{steward} SET search_path = public",
        f"CREATE FUNCTION rolegate_anchor.{steward}(text, int DEFAULT 1) RETURNS text RETURN ''",
        "CREATE DOMAIN rolegate_anchor.cast_to AS text",
    ):
        with refused_upstream("only a superuser may change"):
            runner.execute(statement)
    for statement in (
        "CREATE FUNCTION rolegate_wall.touched(int DEFAULT 1) RETURNS int RETURN 1",
        "ALTER EVENT TRIGGER rolegate_00_guard DISABLE",
        "UPDATE rolegate.installation SET prefix = 'x'",
        "DELETE FROM rolegate.sealed",
        "CREATE TRIGGER t BEFORE UPDATE ON rolegate.rule EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        f"ALTER DATABASE {prefix}_template RENAME TO mine",
        "TABLE pg_authid",
    ):
        with refused_upstream():
            runner.execute(statement)
    for statement in (
        "INSERT INTO rolegate.principal VALUES ('postgres', 1, 'owner')",
        "UPDATE rolegate.schema SET upstream = 'rolegate_wall'",
    ):
        with refused_upstream("guard", sqlstate="23514"):
            runner.execute(statement)


def test_code_that_came_to_run_as_the_owner_of_rolegates_functions_could_not_change_them(gate, prefix):
    with gate.upstream() as home:
        home.execute(f"SET session_replication_role = replica; SET ROLE {prefix}_keeper")
        with refused_upstream("only a superuser may change"):
            home.execute("ALTER FUNCTION rolegate_wall.on_end SECURITY INVOKER")


def test_a_superuser_runs_nothing_in_a_database_that_the_runner_has_made_up(gate, runner):
    runner.execute("CREATE DATABASE made_up")
    with psycopg.connect(gate.cluster.dsn_for("made_up", RUNNER, RUNNER_PASSWORD), autocommit=True) as made_up:
        made_up.execute("CREATE SCHEMA rolegate_catalog")
    done = gate.run("adopt", "--account", "x", "--database", "made_up")
    assert (done.returncode, 'a schema "rolegate_catalog" that Rolegate did not make' in done.stderr) == (1, True)
    runner.execute("DROP DATABASE made_up WITH (FORCE)")


@pytest.mark.parametrize(
    ("making", "complaint"),
    [
        ("", "does not exist. Make it first: CREATE ROLE"),
        ("LOGIN CREATEROLE", "lacks CREATEDB, membership in pg_signal_backend"),
        ("LOGIN CREATEROLE CREATEDB IN ROLE pg_signal_backend, postgres", "a superuser, or a member of one"),
        ("LOGIN CREATEROLE CREATEDB IN ROLE pg_signal_backend", f'runs as role "{RUNNER}"'),
    ],
)
def test_init_refuses_a_role_that_does_not_fit(gate, making, complaint):
    with gate.upstream() as home:
        home.execute("DROP ROLE IF EXISTS unfit" + (f"; CREATE ROLE unfit {making}" if making else ""))
    done = gate.run("init", "--role", "unfit")
    assert (done.returncode, complaint in done.stderr) == (1, True), done.stderr


def test_init_refuses_an_ordinary_roles_dsn(gate):
    done = run(*ROLEGATE, "init", "--upstream", as_user(gate.cluster.dsn, RUNNER, RUNNER_PASSWORD), "--role", RUNNER)
    assert (done.returncode, "needs a superuser's DSN" in done.stderr) == (1, True)
