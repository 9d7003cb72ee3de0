"""A role can be named by the rest of the transaction that creates it."""

import psycopg
import pytest

from tests.support.refusals import denied, refused_upstream

MIGRATION = [
    "CREATE ROLE IF NOT EXISTS app",
    "CREATE SCHEMA own AUTHORIZATION app",
    "CREATE TABLE own.t AS SELECT generate_series(1, 2) AS n",
    "ALTER TABLE own.t ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY first ON own.t TO app USING (n = 1)",
    "GRANT SELECT ON own.t TO app",
    "GRANT app TO ann",
]


def upstream_roles(gate) -> set[str]:
    with gate.upstream() as direct:
        ours = "SELECT rolname FROM pg_roles WHERE starts_with(rolname, (SELECT prefix FROM rolegate.installation))"
        return set(direct.execute(ours))


@pytest.mark.parametrize("dedicated", [False, True], ids=["shared", "dedicated"])
def test_a_policy_and_a_schema_name_a_role_of_the_same_transaction(gate, new_tenant, dedicated):
    tenant = new_tenant(dedicated=dedicated)
    ann, before = tenant.user("ann"), upstream_roles(gate)
    with tenant.admin.transaction(force_rollback=True):
        tenant.admin.execute(";".join(MIGRATION))
    assert upstream_roles(gate) == before
    with tenant.admin.transaction():
        for statement in MIGRATION:
            tenant.admin.execute(statement)
    ann.execute("SET ROLE app; CREATE TABLE own.mine ()")
    assert ann.execute("TABLE own.t").fetchall() == [(1,)]
    assert ann.execute("SELECT roles::text FROM pg_policies").fetchall() == [("{app}",)]


def test_a_policy_names_the_role_that_replaced_another(tenant):
    ann = tenant.user("ann", "app")
    tenant.admin.execute("CREATE TABLE t AS SELECT 1 AS n; ALTER TABLE t ENABLE ROW LEVEL SECURITY")
    policy = "CREATE POLICY p ON t TO app USING (true)"
    tenant.admin.execute(policy)
    tenant.admin.execute(f"DROP POLICY p ON t; DROP ROLE app; CREATE ROLE app; {policy}; GRANT app TO ann")
    tenant.admin.execute("GRANT SELECT ON t TO app")
    ann.execute("SET ROLE app")
    assert ann.execute("TABLE t").fetchall() == [(1,)]


def test_a_role_that_is_not_committed_after_all_leaves_nothing(gate, tenant):
    tenant.admin.execute("CREATE TABLE t (); CREATE ROLE old")
    before = upstream_roles(gate)
    tenant.admin.execute("CREATE ROLE IF NOT EXISTS old; CREATE ROLE brief; DROP ROLE brief")
    tenant.admin.execute("BEGIN; SAVEPOINT s; CREATE ROLE undone; ROLLBACK TO s; COMMIT")
    for use in ("CREATE POLICY p ON t TO brief", "CREATE SCHEMA s AUTHORIZATION brief"):
        with refused_upstream("no longer creates", sqlstate="2BP01"):
            tenant.admin.execute(f"CREATE ROLE brief; {use}; DROP ROLE brief")
    assert upstream_roles(gate) == before


def test_a_tenant_cannot_reserve_or_release_a_role_itself(tenant):
    for function in ("reserve_role", "release_role"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege, match="only the proxy"):
            tenant.admin.execute(f"DO $$ BEGIN EXECUTE 'SELECT role' || 'gate.{function}(''key'', 1)'; END $$")


def test_a_session_is_told_that_a_new_database_or_role_waits_for_the_commit(tenant):
    with denied("COMMIT", sqlstate="3D000"):
        tenant.admin.execute("CREATE DATABASE later; USE later")
    with denied("COMMIT"):
        tenant.admin.execute("CREATE ROLE later; GRANT later TO admin; SET ROLE later")
