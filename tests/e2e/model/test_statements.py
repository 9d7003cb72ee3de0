"""Administrative statements through real clients: both protocols, scripts, transactions and races."""

import asyncpg
import psycopg
import psycopg2
import pytest

from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream
from tests.support.waiting import eventually


def roles(tenant) -> set[str]:
    return {row[0] for row in tenant.admin.execute("SHOW ROLES")} - {"accountadmin", "public"}


async def test_they_can_be_prepared_described_and_run_again(tenant):
    admin = await asyncpg.connect(**tenant.keywords())
    try:
        show = await admin.prepare("SHOW ROLES LIKE 'r'")
        assert await show.fetch() == []
        await (await admin.prepare("CREATE ROLE r")).fetch()
        assert dict(await show.fetchrow()) == {"role": "r", "inherits": "", "owner": "accountadmin", "active": False}
        assert await admin.execute("DROP ROLE r") == "DROP ROLE"
    finally:
        await admin.close()


def test_a_migration_creates_a_table_and_grants_on_it_in_one_transaction(tenant):
    ann = tenant.user("ann", "reader")
    migration = psycopg2.connect(tenant.dsn())
    for statement in ("CREATE TABLE t ()", "CREATE ROLE base", "GRANT SELECT ON t TO base", "GRANT base TO reader"):
        migration.cursor().execute(statement)
    assert roles(tenant) == {"reader"}
    migration.commit()
    migration.close()
    ann.execute("TABLE t")


def test_they_are_checked_at_once_and_vanish_on_rollback(tenant):
    admin = tenant.connect(autocommit=False)
    admin.execute("CREATE ROLE kept")
    with denied("already exists", sqlstate="42710"), admin.transaction():
        admin.execute("CREATE ROLE undone")
        admin.execute("CREATE ROLE kept")
    admin.commit()
    admin.execute("CREATE ROLE gone")
    admin.rollback()
    assert roles(tenant) == {"kept"}


@pytest.mark.parametrize(
    "script", ["CREATE ROLE a, b, a", "CREATE USER u IDENTIFIED BY ';'; CREATE ROLE a; SELECT 1/0"]
)
def test_a_statement_and_a_script_are_all_or_nothing(tenant, script):
    with pytest.raises((psycopg.errors.DuplicateObject, psycopg.errors.DivisionByZero)):
        tenant.admin.execute(script)
    assert roles(tenant) == set()


def test_a_syntax_error_points_into_the_script(tenant):
    script = "SELECT 'é'; CREATE ROLE r; GRANT SELECT ON TABLE shop.* TOO r"
    with denied("expected", "TO", sqlstate="42601") as caught:
        tenant.admin.execute(script)
    assert caught.value.diag.statement_position == str(script.index("TOO") + 1)


def test_two_admins_cannot_close_a_cycle_between_them(tenant):
    tenant.admin.execute("CREATE ROLE a, b")
    one, two = tenant.connect(autocommit=False), tenant.connect(autocommit=False)
    one.execute("GRANT a TO b")
    two.execute("GRANT b TO a")
    one.commit()
    with denied("cycle", sqlstate="0LP01"):
        two.commit()
    assert [row[1] for row in tenant.admin.execute("SHOW ROLES LIKE '_'")] == ["", "a"]


def test_two_admins_cannot_remove_each_other(tenant):
    tenant.user("second", "accountadmin")
    one, two = tenant.connect(autocommit=False), tenant.connect("second", autocommit=False)
    one.execute("REVOKE accountadmin FROM second")
    two.execute("REVOKE accountadmin FROM admin")
    one.commit()
    with denied("only an admin"):
        two.commit()


def test_inheritance_is_live_in_both_walls_and_explains_itself(tenant):
    ann = tenant.user("ann", "analyst")
    tenant.admin.execute("CREATE ROLE reader; GRANT SELECT ON TABLE shop.* TO reader; GRANT reader TO analyst")
    tenant.admin.execute("CREATE TABLE later (n int)")
    unseen = "DO $$ BEGIN EXECUTE 'TABLE later'; END $$"
    ann.execute(f"TABLE later; {unseen}")
    assert set(ann.execute("EXPLAIN PRIVILEGES DELETE FROM later WHERE n = 1")) == {
        ("DELETE", "TABLE", "shop.public.later", False, ""),
        ("SELECT", "TABLE", "shop.public.later", True, "analyst -> reader -> SELECT ON TABLE shop.*"),
    }
    tenant.admin.execute("REVOKE reader FROM analyst")
    with denied("GRANT SELECT ON TABLE shop.public.later TO analyst"):
        ann.execute("TABLE later")
    with refused_upstream():
        ann.execute(unseen)


def test_explain_privileges_runs_nothing(tenant):
    tenant.admin.execute("CREATE TABLE t AS SELECT 1 AS n")
    for statement in ("DROP TABLE t", "CREATE ROLE r", "CREATE SCHEMA s"):
        assert [row[3] for row in tenant.admin.execute(f"EXPLAIN PRIVILEGES {statement}")] == [True]
    assert tenant.admin.execute("TABLE t").fetchall() == [(1,)]
    assert roles(tenant) == set()


def test_roles_return_to_the_state_at_login(tenant):
    tenant.user("ann", "first", "second", "third")
    ann = tenant.connect("ann", "second")
    for script, role in [
        ("SET ROLE third", "third"),
        ("RESET ROLE", "second"),
        ("BEGIN; SET LOCAL ROLE first", "first"),
        ("COMMIT", "second"),
        ("BEGIN; SET ROLE first; ROLLBACK", "second"),
        ("SET ROLE first; SET SESSION AUTHORIZATION DEFAULT", "second"),
        ("SET ROLE first; RESET SESSION AUTHORIZATION", "second"),
        ("SET ROLE public", "public"),
        ("DISCARD ALL", "second"),
    ]:
        ann.execute(script)
        assert ann.execute("SELECT current_role, current_role()", prepare=False).fetchone() == (role, role), script


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
def test_an_open_transaction_does_not_keep_an_owners_rights_alive(tenant, isolation):
    ann = tenant.user("ann", "old", "spare")
    tenant.admin.execute("CREATE TABLE t (); ALTER TABLE t OWNER TO old")
    ann.execute(f"BEGIN ISOLATION LEVEL {isolation}; GRANT SELECT ON t TO spare")
    tenant.admin.execute("ALTER TABLE t OWNER TO accountadmin")
    with denied("grant option"):
        ann.execute("COMMIT")


def test_a_change_leaves_another_accounts_cached_verdicts_alone(cluster, new_tenant):
    with Gate(cluster, "--workers", "1") as gate:  # Its own, because the counts cover every account.
        changed, bystander = new_tenant(gate), new_tenant(gate)

        def counted(hits: int, misses: int) -> bool:
            metrics = gate.metrics()
            found = [metrics.total("rolegate_cache_lookups_total", result=each) for each in ("hit", "miss")]
            return found == [hits, misses]

        bystander.admin.execute("SELECT 1")
        changed.admin.execute("CREATE ROLE r")
        bystander.admin.execute("SELECT 1")
        eventually(lambda: counted(hits=1, misses=1))
        bystander.admin.execute("CREATE ROLE r")
        bystander.admin.execute("SELECT 1")
        eventually(lambda: counted(hits=1, misses=2))
