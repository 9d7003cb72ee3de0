"""The whole path for a database with three tenant schemas that one role owns, and one schema that all read."""

import psycopg

from tests.support.refusals import denied, refused_upstream

TENANTS = ("north", "south", "west")

COMMON = """
    CREATE SCHEMA common;
    CREATE TABLE common.countries (code text PRIMARY KEY);
    INSERT INTO common.countries VALUES ('FI');
    CREATE FUNCTION common.vat(net numeric) RETURNS numeric RETURN net / 4;
"""
TENANT = """
    CREATE SCHEMA TENANT;
    SET search_path = TENANT;
    CREATE TABLE orders (id serial PRIMARY KEY, shop text DEFAULT 'TENANT', country text REFERENCES common.countries);
    CREATE VIEW totals AS SELECT shop, count(*) FROM orders GROUP BY shop;
    CREATE VIEW abroad AS SELECT id, code FROM orders JOIN common.countries ON code = country;
    CREATE TABLE TENANT_secrets (word text);
"""


def work(connection, tenant):
    connection.execute(f"SET search_path = {tenant}, common")
    connection.execute("INSERT INTO orders (country) SELECT code FROM countries WHERE vat(8) = 2")
    assert connection.execute("SELECT DISTINCT shop, code FROM totals, abroad").fetchall() == [(tenant, "FI")]


def test_adopt_observe_suggest_enforce_release(legacy):
    legacy.script(COMMON + "".join(TENANT.replace("TENANT", tenant) for tenant in TENANTS))
    extended = legacy.superuser.execute("SELECT FROM pg_available_extensions WHERE name = 'citext'").rowcount
    if extended:
        legacy.script("CREATE EXTENSION citext SCHEMA common")
    before, direct = legacy.state(), legacy.direct()
    for tenant in TENANTS:
        legacy.run("adopt", "--schema", tenant, "--shared-schema", "common", account=tenant)
        for each in TENANTS:
            work(direct, each)
    apps = {tenant: legacy.proxied(account=tenant) for tenant in TENANTS}
    admins = {tenant: legacy.admin(tenant) for tenant in TENANTS}

    for tenant, other in zip(TENANTS, (*TENANTS[1:], TENANTS[0]), strict=True):
        work(apps[tenant], tenant)
        # The user is still in OBSERVE mode.
        for connection in (apps[tenant], admins[tenant]):
            assert_sealed(connection, tenant, other)
        grants = [each for each in legacy.suggestions(admins[tenant]) if not each.startswith("--")]
        assert grants == [
            f"GRANT INSERT ON TABLE {tenant}.orders",
            f"GRANT SELECT ON VIEW {tenant}.abroad",
            f"GRANT SELECT ON VIEW {tenant}.totals",
        ]
        legacy.enforce(admins[tenant])
        work(apps[tenant], tenant)
        if extended:
            assert apps[tenant].execute("SELECT strpos('A'::citext, 'a'::citext)").fetchone() == (1,)
        with denied("SELECT", f"{tenant}_secrets"):
            apps[tenant].execute(f"SELECT * FROM {tenant}_secrets")
    assert legacy.gate.doctor() == []

    assert 'belongs to account "north"' in legacy.run("adopt", "--schema", "north", account="south", status=1)
    assert "is shared" in legacy.run("adopt", "--schema", "common", account="south", status=1)

    for left, tenant in enumerate(TENANTS, 1):
        legacy.run("release", account=tenant)
        for each in TENANTS[left:]:
            work(apps[each], each)
        work(direct, tenant)
    assert legacy.state() == before


def assert_sealed(connection: psycopg.Connection, tenant: str, other: str):
    schemas = {row[0] for row in connection.execute("SELECT nspname FROM pg_namespace")}
    assert schemas & {*TENANTS, "common", "public"} == {tenant, "common"}
    named = connection.execute("SELECT relname FROM pg_class WHERE relname LIKE '%secrets'").fetchall()
    assert named == [(f"{tenant}_secrets",)]
    with denied("does not exist", sqlstate="42P01"):
        connection.execute(f"SELECT * FROM {other}.orders")
    for statement in ("DELETE FROM common.countries", "CREATE TABLE common.mine ()", "DROP TABLE common.countries"):
        with denied("shared"):
            connection.execute(statement)
    for statement in (f"SELECT * FROM {other}.orders", "DELETE FROM common.countries", "SELECT * FROM pg_class"):
        with refused_upstream():
            connection.execute(f"DO $$ BEGIN EXECUTE '' || '{statement}'; END $$")
