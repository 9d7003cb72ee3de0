"""Dynamic SQL is out of the proxy's sight. The event triggers hold it to the policy."""

import psycopg
import pytest
from psycopg import sql

from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant


def dynamic(connection, statement):
    """Run a statement that the proxy can neither judge nor translate."""
    connection.execute(sql.SQL("DO $code$ BEGIN EXECUTE '' || {}; END $code$").format(statement))


@pytest.fixture(scope="module")
def shop(gate):
    with Tenant(gate) as tenant:
        tenant.dev = tenant.user("dev", "developer")
        tenant.user("other", "others")
        tenant.admin.execute("GRANT ALL ON DATABASE shop TO developer")
        tenant.dev.execute("CREATE TABLE t (a int); CREATE TYPE e AS ENUM (); CREATE FUNCTION f() RETURNS int RETURN 1")
        with gate.upstream() as upstream:
            rows = upstream.execute(
                """SELECT p.kind || '_' || coalesce(p.name, 'shop'), p.upstream
                   FROM rolegate.principal p JOIN rolegate.database d USING (account_id)
                   WHERE d.account_name = %s AND d.name = 'shop' AND coalesce(p.database_id, d.id) = d.id""",
                [tenant.name],
            )
            tenant.upstream_names = dict(rows.fetchall())
        yield tenant


@pytest.mark.parametrize(
    "statement",
    [
        "GRANT SELECT ON t TO PUBLIC",
        "REVOKE ALL ON t FROM {owner_developer}",
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC",
        "ALTER TABLE t OWNER TO {owner_accountadmin}",
        "ALTER TABLE t ADD b int, OWNER TO {owner_accountadmin}",
        "ALTER FUNCTION f OWNER TO {owner_accountadmin}",
        "ALTER TYPE e OWNER TO {owner_accountadmin}",
        "REASSIGN OWNED BY {owner_developer} TO {owner_accountadmin}",
        "DROP OWNED BY {owner_developer}",
        "CREATE SCHEMA mine",
        "CREATE PUBLICATION everything",
        "CREATE ROLE mine",
        "GRANT {role_developer} TO {user_other}",
        "GRANT {user_dev} TO {user_other}",
        "SET ROLE {role_accountadmin}",
        "SET session_replication_role = replica",
        "SET rolegate.wall = on; GRANT SELECT ON t TO PUBLIC",
        "SELECT rolegate_wall.run_repairs(ARRAY['SELECT 1'], '1s')",
    ],
)
def test_full_development_access_does_not_administer(shop, statement):
    with refused_upstream():
        dynamic(shop.dev, statement.format(**shop.upstream_names))


def test_a_claim_to_another_primary_role_is_checked(shop):
    admin_id = shop.upstream_names["role_accountadmin"].rpartition("_r")[2]
    with refused_upstream("no primary role"):
        dynamic(shop.dev, f"SET LOCAL role = none; SET LOCAL rolegate.role = '{admin_id}'; CREATE TABLE forged ()")


def test_the_guards_hold_on_an_old_snapshot(shop):
    with shop.connect("dev") as old:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        shop.dev.execute("CREATE TABLE newer ()")
        with refused_upstream(sqlstate="40001"):
            dynamic(old, "ALTER TABLE newer OWNER TO {owner_accountadmin}".format(**shop.upstream_names))


def test_a_changed_upstream_password_and_settings_are_put_back(shop):
    user = shop.user("wilful")
    dynamic(user, "SET LOCAL role = none; ALTER ROLE SESSION_USER PASSWORD 'mine'")
    dynamic(user, "SET LOCAL role = none; ALTER ROLE SESSION_USER SET work_mem = '77kB'")
    assert shop.connect("wilful").execute("SHOW work_mem").fetchone() != ("77kB",)


def test_a_locked_user_can_not_log_in_upstream(gate, shop):
    shop.user("leaver").close()
    query = """SELECT rolcanlogin FROM pg_roles JOIN rolegate.principal ON upstream = rolname
               WHERE name = 'leaver' AND kind = 'user'"""
    with gate.upstream() as upstream:
        shop.admin.execute("ALTER USER leaver LOCK")
        assert upstream.execute(query).fetchall() == [(False,)]
        shop.admin.execute("ALTER USER leaver UNLOCK")
        assert upstream.execute(query).fetchall() == [(True,)]


def test_an_observed_user_has_the_databases_and_nothing_more(shop):
    user = shop.user("watched", "watched_role")
    shop.admin.execute("ALTER USER watched OBSERVE")
    user.execute("SELECT 1")
    dynamic(user, "INSERT INTO t VALUES (1); CREATE TABLE seen ()")
    with refused_upstream():
        dynamic(user, "GRANT SELECT ON t TO PUBLIC")
    shop.admin.execute("ALTER USER watched ENFORCE")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        dynamic(user, "INSERT INTO t VALUES (2)")
    user.execute("SELECT * FROM seen")
