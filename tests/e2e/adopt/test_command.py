"""`rolegate adopt` and `rolegate release`: the plan, locks, interruption and mistakes."""

import signal
import subprocess
from itertools import takewhile

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from tests.e2e.adopt.legacy import PASSWORD
from tests.e2e.adopt.test_seal import SHOPS
from tests.support.gate import AS_RUNNER, environment
from tests.support.waiting import eventually

RISKY = """
    CREATE TABLE notices (author name DEFAULT current_user);
    GRANT SELECT ON notices TO PUBLIC;
    GRANT CREATE ON SCHEMA public TO PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC;
    CREATE TABLE rows (); ALTER TABLE rows ENABLE ROW LEVEL SECURITY;
    CREATE FUNCTION anything() RETURNS int SECURITY DEFINER RETURN 1;
    CREATE FUNCTION raw(int) RETURNS int LANGUAGE internal AS 'int4abs';
    CREATE FUNCTION who() RETURNS name LANGUAGE sql AS 'SELECT session_user';
    CREATE FUNCTION tables() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM pg_class';
    CREATE FUNCTION harmless() RETURNS void LANGUAGE sql AS 'SELECT FROM pg_sleep(0)';
    CREATE VIEW inventory AS SELECT relname FROM pg_class;
    CREATE SCHEMA other; CREATE TABLE other.ledger (); CREATE VIEW peek AS TABLE other.ledger;
    CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE);
    CREATE TRIGGER lazy BEFORE UPDATE ON tree FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
    GRANT SELECT ON rows TO {report}, {barred};
    REVOKE CONNECT ON DATABASE DB FROM PUBLIC; GRANT CONNECT ON DATABASE DB TO {report}, {stranger};
"""
WARNINGS = (
    "PUBLIC has SELECT on table public.notices",
    "PUBLIC has CREATE on schema public",
    "PUBLIC has EXECUTE on 5 of the functions",
    "grant to PUBLIC",
    "public.anything() is SECURITY DEFINER: it runs with the rights of the superuser",
    "public.raw(integer) is written in internal",
    "public.who() uses current_user or session_user",
    "a default of table public.notices uses current_user",
    "public.tables() seems to read the system catalog",
    "view public.inventory reads the system catalog",
    "view public.peek reads table other.ledger, which is outside",
    "table public.rows has row-level security",
    "_report doesn't own every table",
)


def test_a_dry_run_prints_the_plan_and_the_warnings_and_changes_nothing(legacy):
    for role in ("report", "barred", "stranger"):
        legacy.role(role)
    legacy.script(RISKY.replace("DB", legacy.name), None)
    before = legacy.state()

    plan = legacy.run("adopt", "--schema", "public", "--dry-run", status=1)
    assert "function public.anything() is SECURITY DEFINER, and its owner postgres has rights beyond" in plan
    warnings = "\n".join(line for line in plan.splitlines() if line.startswith("  warning: "))
    assert [words for words in WARNINGS if words not in warnings] == []
    assert "schema public goes to the admin role: 5 functions, 3 tables, 2 views" in plan
    assert f"user {legacy['report']}, in OBSERVE mode, with the empty role {legacy['report']}_role" in plan
    assert [word for word in ("harmless", "_barred", "_stranger", "SCRAM-SHA", PASSWORD) if word in plan] == []
    assert legacy.state() == before
    with legacy.gate.connect() as root:
        assert root.execute(f"SHOW ACCOUNTS LIKE '{legacy.name}'").fetchall() == []


@pytest.mark.parametrize(
    ("verb", "options", "complaint"),
    [
        ("adopt", ("--database", "nowhere"), 'no database "nowhere"'),
        ("adopt", ("--database", "template1"), "is a template"),
        ("adopt", ("--database", "HOME"), "is Rolegate's own"),
        ("adopt", ("--database", "postgres", "--schema", "nowhere"), 'no schema "nowhere"'),
        ("adopt", ("--database", "postgres", "--schema", "public", "--shared-schema", "public"), "can't be both"),
        ("release", ("--database", "postgres"), "has not adopted"),
    ],
)
def test_a_mistake_is_one_line(gate, verb, options, complaint):
    done = gate.run(verb, "--account", "mistaken", *(option.replace("HOME", gate.home) for option in options))
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert complaint in done.stderr


def start(legacy, verb, *options, account=None):
    command = legacy.command(verb, *options, account=account)
    return subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_until_it_queues_for(legacy, table):
    query = "SELECT FROM pg_locks WHERE relation = %s::regclass AND NOT granted"
    eventually(lambda: legacy.superuser.execute(query, [table]).rowcount, 90, f"a wait for {table}")


def test_runs_on_one_database_take_turns_and_one_that_loses_its_lock_stops(legacy):
    legacy.script(SHOPS + "CREATE VIEW north.peek AS TABLE south.orders")
    holder, waiting = legacy.direct(), "Waiting for another adopt or release of this database\n"
    end_holder = """SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_database d ON d.oid = database
                    WHERE locktype = 'advisory' AND objsubid = 1 AND datname = %s"""
    with holder.transaction():
        holder.execute("TABLE north.orders")
        with start(legacy, "adopt", "--schema", "north") as first:
            assert "Waiting for table north.orders\n" in first.stdout
            with (
                start(legacy, "adopt", "--schema", "south", account=legacy["south"]) as second,
                start(legacy, "release", account="nobody") as third,
            ):
                assert [run.stdout.readline() for run in (second, third)] == [waiting, waiting]
                legacy.superuser.execute(end_holder, [legacy.gate.home])
                assert "lock was lost" in first.stdout.read()
                assert "view north.peek uses table south.orders" in second.stdout.read()
                assert "has not adopted" in third.stdout.read()
    assert [run.returncode for run in (first, second, third)] == [1, 1, 1]
    legacy.run("release")
    assert legacy.gate.doctor() == []


@pytest.mark.skipif(AS_RUNNER, reason="an ordinary role drops no account that has adopted")
def test_code_that_drop_account_gives_back_during_an_adoption_takes_consent(legacy):
    legacy.script(SHOPS + "CREATE FUNCTION north.n() RETURNS int SECURITY DEFINER RETURN 1")
    legacy.run("adopt", "--schema", "north", "--accept-code")
    with start(legacy, "adopt", "--schema", "south", account=legacy["south"]) as run, legacy.gate.connect() as root:
        assert "Installing event triggers and catalog views\n" in run.stdout
        run.send_signal(signal.SIGSTOP)
        try:
            root.execute(f"DROP ACCOUNT {legacy.name}")
        finally:
            run.send_signal(signal.SIGCONT)
        assert "north.n() is SECURITY DEFINER" in run.stdout.read()
    assert run.returncode == 1
    legacy.run("adopt", "--schema", "south", "--accept-code", account=legacy["south"])
    legacy.proxied(account=legacy["south"]).execute("TABLE south.orders")


def test_a_later_run_ends_sessions_only_if_it_has_schemas_to_take(legacy):
    legacy.run("adopt")
    admin = legacy.admin()
    legacy.run("adopt")
    admin.execute("SELECT 1")
    legacy.script("CREATE SCHEMA later; CREATE TABLE later.t ()")
    # A backend that no proxy knows of, as one that outlived its proxy is.
    login = "SELECT usename FROM pg_stat_activity WHERE datname = current_database() AND usename ~ '_u[0-9]+$'"
    (role,) = legacy.superuser.execute(login).fetchone()
    legacy.script(f"ALTER ROLE {role} PASSWORD '{PASSWORD}'", None)
    orphan = legacy.connect(make_conninfo(legacy.dsn(), user=role))
    legacy.run("adopt")
    with pytest.raises(psycopg.OperationalError):
        orphan.execute("SELECT 1")
    with pytest.raises(psycopg.errors.AdminShutdown, match="being adopted"):
        admin.execute("SELECT 1")
    legacy.admin().execute("TABLE later.t")


def test_a_locked_table_holds_up_no_reader_and_a_killed_run_is_finished_by_the_next(legacy):
    legacy.role("boss", f"SUPERUSER LOGIN PASSWORD '{PASSWORD}'")
    legacy.script("CREATE TABLE busy ();" + "".join(f"CREATE TABLE t{number} ();" for number in range(110)))
    legacy.script("CREATE TABLE minutes ()", "boss")
    before, holder, reader = legacy.state(), legacy.direct(), legacy.direct()
    # Far above the lock timeout, but a wait that had none would reach it.
    reader.execute("SET statement_timeout = '8s'")

    with holder.transaction():
        holder.execute("TABLE busy")
        for how, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
            with start(legacy, "adopt") as adopt:
                try:
                    said = "".join(takewhile(lambda line: line != "Waiting for table public.busy\n", adopt.stdout))
                    assert how is signal.SIGKILL or "Handed over 100 of 112 objects" in said
                    wait_until_it_queues_for(legacy, "busy")
                    reader.execute("TABLE busy; TABLE t0; TABLE t109")
                finally:
                    adopt.send_signal(how)
            assert adopt.returncode == status
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            legacy.proxied()
        with pytest.raises(psycopg.OperationalError, match="is being adopted"):
            legacy.admin()

    assert "Handed over 1 object\n" in legacy.run("adopt")
    for role in ("app", "boss"):
        legacy.proxied(role).execute("TABLE busy; TABLE t109; TABLE minutes")
    legacy.admin().execute(f"ALTER USER {legacy['app']} ENFORCE")
    assert "keeps its password and its ENFORCE mode" in legacy.run("adopt")

    with holder.transaction():
        holder.execute("TABLE busy")
        with start(legacy, "release") as release:
            try:
                wait_until_it_queues_for(legacy, "busy")
                reader.execute("TABLE busy; TABLE t0; TABLE t109")
            finally:
                release.kill()
    legacy.run("release")
    assert legacy.state() == before
