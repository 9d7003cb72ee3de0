"""DDL and policy changes that overlap. PostgreSQL's own grants must end up right, whichever commits first."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.e2e.faults.load import verdict
from tests.support.refusals import refused_upstream
from tests.support.waiting import eventually


def postgresql_allows(connection, table: str) -> bool:
    try:
        connection.execute(f"DO $$ BEGIN PERFORM FROM {table}; END $$")
    except psycopg.errors.InsufficientPrivilege as error:
        assert error.diag.source_file  # noqa: PT017
        return False
    return True


def create_directly(upstream, marker: str, table: str) -> None:
    """Make a table beside the table `marker`."""
    (schema,) = upstream.execute(
        "SELECT relnamespace::regnamespace FROM pg_class WHERE relname = %s", [marker]
    ).fetchone()
    upstream.execute(f"CREATE TABLE {schema}.{table} ()")


@pytest.mark.parametrize("dedicated", [False, True], ids=["shared", "dedicated"])
def test_ddl_made_upstream_during_a_wildcard_change_gets_the_new_grants(gate, new_tenant, dedicated):
    tenant = new_tenant(dedicated=dedicated)
    ann, bob = tenant.user("ann", "losing"), tenant.user("bob", "gaining")
    tenant.admin.execute(f"CREATE TABLE {tenant.name} (); GRANT SELECT ON TABLE shop.* TO losing")
    with gate.upstream() as home:
        where = "SELECT upstream FROM rolegate.database WHERE account_name = %s AND name = 'shop'"
        (database,) = home.execute(where, [tenant.name]).fetchone()
    with gate.upstream(database) as upstream, upstream.transaction():
        create_directly(upstream, tenant.name, "orders")
        tenant.admin.execute("REVOKE SELECT ON TABLE shop.* FROM losing; GRANT SELECT ON TABLE shop.* TO gaining")
    assert verdict(ann, "orders") == "denied"
    eventually(lambda: not postgresql_allows(ann, "orders") and postgresql_allows(bob, "orders"), 10)


def test_ddl_from_a_snapshot_older_than_the_change_gets_the_new_grants(tenant):
    ann, developer = tenant.user("ann", "reader"), tenant.connect()
    tenant.admin.execute("GRANT SELECT ON TABLE shop.* TO reader")
    developer.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    tenant.admin.execute("REVOKE SELECT ON TABLE shop.* FROM reader")
    developer.execute("CREATE TABLE orders (); COMMIT")
    assert verdict(ann, "orders") == "denied"
    eventually(lambda: not postgresql_allows(ann, "orders"), 10)


def test_a_revoke_waits_for_a_lock_and_holds_up_no_other_account(new_tenant):
    tenant, other = new_tenant(), new_tenant()
    ann, developer = tenant.user("ann", "reader"), tenant.connect()
    tenant.admin.execute("CREATE TABLE orders (); CREATE TABLE items (); GRANT SELECT ON TABLE shop.* TO reader")
    with ThreadPoolExecutor() as threads:
        with developer.transaction():
            developer.execute("ALTER TABLE orders ADD COLUMN note text")
            revoking = threads.submit(tenant.admin.execute, "REVOKE SELECT ON TABLE shop.* FROM reader")
            eventually(lambda: verdict(ann, "items") == "denied")
            other.admin.execute("CREATE ROLE unhindered")
            assert not revoking.done()
        revoking.result()
    with refused_upstream("orders"):
        ann.execute("DO $$ BEGIN PERFORM FROM orders; END $$")


def test_grants_on_a_dropped_table_leave_the_document(tenant):
    ann = tenant.user("ann", "indexer")
    tenant.admin.execute("CREATE TABLE orders (); CREATE TABLE items ()")
    tenant.admin.execute("GRANT INDEX ON TABLE orders TO indexer; GRANT SELECT ON TABLE items TO indexer")
    rules = """SELECT array_agg(privilege ORDER BY privilege)
               FROM rolegate.rule JOIN rolegate.database d ON d.id = database_id
               WHERE account_name = %s AND object_key IS NOT NULL"""
    with tenant.gate.upstream() as home:
        assert home.execute(rules, [tenant.name]).fetchone() == (["INDEX", "SELECT"],)
        tenant.admin.execute("DROP TABLE orders")
        eventually(lambda: home.execute(rules, [tenant.name]).fetchone() == (["SELECT"],), 15)
    assert postgresql_allows(ann, "items")
