"""The users that adoption makes, and what OBSERVE mode lets through."""

import hashlib
from contextlib import nullcontext

import psycopg
import pytest

from tests.e2e.adopt.legacy import PASSWORD, Legacy
from tests.support.refusals import denied, refused_upstream
from tests.support.waiting import eventually

WORK = {
    "reader": ("SELECT * FROM recent", "SELECT ON VIEW public.recent"),
    "counter": ("SELECT nextval('tickets')", "USAGE ON SEQUENCE public.tickets"),
    "locker": ("SELECT FROM orders FOR UPDATE", "SELECT ON TABLE public.orders", "UPDATE ON TABLE public.orders"),
    "writer": (
        "INSERT INTO orders (note) VALUES ('')",
        "EXECUTE ON FUNCTION public.stamp()",
        "INSERT ON TABLE public.orders",
        "USAGE ON SEQUENCE public.tickets",
    ),
    "caller": ("CALL tidy()", "DELETE ON TABLE public.orders", "EXECUTE ON FUNCTION public.tidy()"),
    "trusting": ("SELECT headcount()", "EXECUTE ON FUNCTION public.headcount()"),
    "drafter": ("CREATE TEMP TABLE draft (); DROP TABLE draft", "TEMPORARY ON DATABASE DB"),
}
"""For each user, a statement and the least that it takes."""

SCHEMA = """
    CREATE SEQUENCE tickets;
    CREATE FUNCTION stamp() RETURNS bigint LANGUAGE sql AS $$ SELECT nextval('tickets') $$;
    CREATE TABLE orders (id serial, stamp bigint DEFAULT stamp(), note text);
    CREATE TABLE staff ();
    CREATE VIEW recent AS TABLE orders;
    CREATE PROCEDURE tidy() LANGUAGE plpgsql AS 'BEGIN DELETE FROM orders; END';
    CREATE FUNCTION headcount() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM staff);
    CREATE FUNCTION wipe(name text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'TRUNCATE ' || name; END $$;
    CREATE SCHEMA annex CREATE TABLE shelf ();
"""


@pytest.fixture(scope="module")
def legacy(gate):
    with Legacy(gate) as legacy:
        legacy.script(SCHEMA)
        legacy.role("users", "NOLOGIN")
        legacy.script("GRANT SELECT ON orders TO {users}")
        member = f"LOGIN IN ROLE {legacy['users']}"
        for role in (*WORK, "switched", "dynamic", "tuned", "boxed"):
            legacy.role(role, f"{member} PASSWORD '{PASSWORD}'")
        md5 = hashlib.md5((PASSWORD + legacy["ancient"]).encode()).hexdigest()
        legacy.role("ancient", f"{member} PASSWORD 'md5{md5}'")
        legacy.role("expired", f"{member} PASSWORD '{PASSWORD}' VALID UNTIL '2001-01-01'")
        legacy.script(
            f"""ALTER ROLE {{tuned}} SET work_mem = '1MB'; ALTER ROLE {{tuned}} SET log_statement = 'ddl';
                ALTER ROLE {{tuned}} IN DATABASE {legacy.name} SET work_mem = '7MB';
                ALTER DATABASE {legacy.name} SET search_path = public, annex;
                ALTER DATABASE {legacy.name} SET lock_timeout = '77s'""",
            None,
        )
        before = legacy.state()
        legacy.report = legacy.run("adopt")
        legacy.accountadmin = legacy.admin()
        yield legacy
        # Dropping the account gives the database back too, and leaves release only Rolegate's own things to remove.
        with gate.connect() as root, denied("superuser", sqlstate="2BP01") if gate.as_runner else nullcontext():
            root.execute(f"DROP ACCOUNT {legacy.name}")
        legacy.run("release")
        assert legacy.state() == before


@pytest.fixture
def admin(legacy):
    return legacy.accountadmin


@pytest.mark.parametrize("user", WORK)
def test_the_suggestions_are_enough_and_each_is_needed(legacy, admin, user):
    statement, *least = WORK[user]
    session, role = legacy.proxied(user), f"{legacy[user]}_role"
    session.execute(statement)
    assert legacy.suggestions(admin, user) == [f"GRANT {each}".replace("DB", legacy.name) for each in least]
    legacy.enforce(admin, user)
    session.execute(statement)
    for grant in (each.replace("DB", legacy.name) for each in least):
        admin.execute(f"REVOKE {grant} FROM {role}")
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            session.execute(statement)
        admin.execute(f"GRANT {grant} TO {role}")


def test_dynamic_sql_is_flagged(legacy, admin):
    legacy.proxied("dynamic").execute("SELECT wipe('staff')")
    assert legacy.suggestions(admin, "dynamic") == [
        "GRANT EXECUTE ON FUNCTION public.wipe(text)",
        "-- can't see what this needs: dynamic SQL in function wipe",
    ]


def test_enforce_and_observe_reach_an_open_transaction_and_a_prepared_statement(legacy, admin):
    session, user = legacy.proxied("switched"), legacy["switched"]
    hidden = "DO $$ BEGIN EXECUTE 'TABLE ' || 'staff'; END $$"
    with session.transaction():
        for _ in range(2):
            session.execute("TABLE staff", prepare=True)
            session.execute(hidden)
            admin.execute(f"ALTER USER {user} ENFORCE")
            with denied("SELECT", "staff"), session.transaction():
                session.execute("TABLE staff", prepare=True)
            with refused_upstream("staff"), session.transaction():
                session.execute(hidden)
            admin.execute(f"ALTER USER {user} OBSERVE")

    def counted(decision):
        labels = {"account": legacy.name, "role": f"{user}_role", "decision": decision}
        return sum(each.value for each in legacy.gate.metrics().samples("rolegate_denials_total", **labels))

    eventually(lambda: counted("would_deny") == 2)


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER USER {boxed} ENFORCE",
        "CREATE USER friend IDENTIFIED BY 'pw'",
        "GRANT SELECT ON TABLE orders TO {boxed}_role",
        "GRANT accountadmin TO {boxed}",
        "SET ROLE accountadmin",
        "ALTER TABLE orders OWNER TO {boxed}_role",
        "SHOW SUGGESTED GRANTS FOR {app}",
        "CREATE DATABASE another",
        "DROP DATABASE postgres",
        "ALTER SYSTEM RESET work_mem",
        "SET session_replication_role = replica",
    ],
)
def test_administration_and_the_server_stay_enforced(legacy, statement):
    with denied():
        legacy.proxied("boxed").execute(statement.format_map(legacy))


def test_an_md5_password_must_be_set_again(legacy, admin):
    assert f"login {legacy['ancient']} has an MD5 password" in legacy.report
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        legacy.proxied("ancient")
    admin.execute(f"ALTER USER {legacy['ancient']} IDENTIFIED BY '{PASSWORD}'")
    legacy.proxied("ancient").execute("TABLE orders")


def test_an_expired_login_is_locked(legacy):
    with pytest.raises(psycopg.OperationalError, match="locked"):
        legacy.proxied("expired")


def test_stored_settings_come_along(legacy):
    query = "SELECT current_setting('search_path'), current_setting('work_mem'), current_setting('lock_timeout')"
    session = legacy.proxied("tuned")
    assert session.execute(query).fetchone() == legacy.direct("tuned").execute(query).fetchone()
    session.execute("SET search_path = public; RESET ALL; TABLE shelf")
    assert f"login {legacy['tuned']} has settings that no user may: log_statement" in legacy.report


def test_observations_that_were_shown_survive_a_kill(legacy, admin):
    legacy.proxied().execute("TRUNCATE staff")
    shown = legacy.suggestions(admin)
    legacy.gate.kill()
    legacy.gate.start()
    legacy.accountadmin = legacy.admin()
    assert legacy.suggestions(legacy.accountadmin) == shown == ["GRANT TRUNCATE ON TABLE public.staff"]
