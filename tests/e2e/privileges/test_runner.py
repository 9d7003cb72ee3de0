"""After `rolegate init`, Rolegate runs as an ordinary role. With ROLEGATE_TEST_RUNNER=1 it does in all tests."""

import shlex
from contextlib import closing

import psycopg
import pytest

from tests.e2e.adopt.legacy import Legacy
from tests.e2e.rights.holes import dynamic
from tests.support.cluster import RUNNER, RUNNER_PASSWORD, Cluster, as_user, debian_bin
from tests.support.gate import ROLEGATE, Gate, run
from tests.support.refusals import denied, refused_upstream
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


def test_adoption_takes_a_superuser_and_then_the_runner_keeps_all_the_grants(gate):
    with Legacy(gate) as legacy:
        legacy.script("CREATE TABLE notes ()")
        legacy.script("CREATE VIEW tables AS SELECT count(*) FROM pg_class; GRANT SELECT ON tables TO {app}", None)
        done = gate.run("adopt", "--account", legacy.name, "--database", legacy.name, superuser=False)
        assert (done.returncode, "rolegate adopt --upstream SUPERUSER_DSN" in done.stderr) == (1, True)
        assert "public.tables keeps its upstream owner" in legacy.run("adopt", "--accept-code")
        writing = "SELECT has_table_privilege(%s, 'tables', 'INSERT, UPDATE, DELETE')"
        assert legacy.superuser.execute(writing, [RUNNER]).fetchone() == (False,)
        admin, app = legacy.admin(), legacy.proxied()
        admin.execute(f"ALTER USER {legacy['app']} ENFORCE; GRANT SELECT ON VIEW * TO {legacy['app']}_role")
        dynamic(app, "TABLE tables")
        admin.execute(f"REVOKE SELECT ON VIEW * FROM {legacy['app']}_role")
        with refused_upstream():
            dynamic(app, "TABLE tables")

        # The owner's own DDL makes the grants on this one, and only the owner or a superuser can revoke those.
        admin.execute(f"GRANT SELECT ON VIEW * TO {legacy['app']}_role")
        legacy.script("CREATE VIEW types AS SELECT count(*) FROM pg_type", None)
        notices = []
        admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        admin.execute(f"REVOKE SELECT ON VIEW * FROM {legacy['app']}_role")
        assert "may not be in force" in notices[0]
        assert "rolegate doctor --fix --upstream SUPERUSER_DSN" in gate.output()
        with denied():
            app.execute("TABLE types")
        gate.doctor(fix=True, superuser=True)
        with refused_upstream():
            dynamic(app, "TABLE types")

        with gate.connect() as root, denied("rolegate release", sqlstate="2BP01"):
            root.execute(f"DROP ACCOUNT {legacy.name}")
        legacy.run("release")
        assert not [each for each in legacy.state() if RUNNER in each]


def test_another_version_of_the_sql_takes_init_again_and_a_superusers_dsn_still_serves(moved, gate):
    with gate.upstream() as home:
        home.execute("COMMENT ON SCHEMA rolegate_wall IS 'older'")
    done = gate.run("doctor")
    assert (done.returncode, "up to date" in done.stderr, "run rolegate init" in done.stderr) == (1, True, True)
    gate.initialise()
    with (
        Gate(gate.cluster, home=gate.home, as_runner=False) as superusers,
        Tenant(superusers, dedicated=True) as tenant,
    ):
        tenant.user("clerk", "clerks")
        tenant.connect(database="postgres").execute("DROP DATABASE shop")
    assert gate.doctor() == []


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


def test_only_an_extension_that_takes_a_superuser_asks_for_one():
    with (
        Cluster(debian_bin()) as cluster,
        Gate(cluster, "--extensions", "hstore,moddatetime", as_runner=True) as gate,
        Tenant(gate, dedicated=True) as tenant,
    ):
        for admin in (tenant.admin, tenant.connect(database="postgres")):
            admin.execute("CREATE SCHEMA tools; CREATE EXTENSION hstore; SELECT 'a=>1'::hstore")
            with denied("rolegate stage-extension") as caught:
                admin.execute("CREATE EXTENSION moddatetime SCHEMA tools")
            done = gate.run("stage-extension", *shlex.split(caught.value.diag.message_hint.partition("_DSN")[2]))
            assert done.returncode == 0, done.stderr
            admin.execute("CREATE EXTENSION moddatetime SCHEMA tools; SELECT 'tools.moddatetime'::regproc")
            admin.execute("DROP EXTENSION moddatetime; DROP EXTENSION hstore")
