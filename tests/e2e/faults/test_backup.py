"""Backup and restore of the whole system, as docs/recovery.md describes them."""

import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.gate import Gate, run
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

SHOP = """
    CREATE SCHEMA sales;
    CREATE TABLE sales.orders (id serial PRIMARY KEY, item text); INSERT INTO sales.orders (item) VALUES ('tea');
    CREATE TABLE signed (kind text CHECK ('' <> concat(
        current_user, current_role, current_database(), current_schema, to_regtype(kind), to_regrole(kind))));
    INSERT INTO signed VALUES ('public.signed');
    CREATE MATERIALIZED VIEW stamped AS SELECT current_database();
    CREATE TABLE salaries AS SELECT 1 AS amount;
    CREATE VIEW total AS SELECT sum(amount) FROM salaries;
    CREATE FUNCTION twice(n integer) RETURNS integer LANGUAGE sql AS 'SELECT n * 2';
    CREATE ROLE reader; CREATE ROLE keeper;
    GRANT SELECT, INSERT ON TABLE sales.orders TO reader; GRANT SELECT ON VIEW shop.* TO reader;
    GRANT EXECUTE ON FUNCTION twice TO reader; GRANT OWNERSHIP ON TABLE salaries TO keeper
"""
SHOWS = ["USERS", "ROLES", "DATABASES", "TABLES", "GRANTS FOR ann", "GRANTS ON TABLE salaries"]


def describe(admin) -> list:
    return [admin.execute(f"SHOW {what}").fetchall() for what in SHOWS]


@pytest.fixture(scope="module")
def original():
    with Cluster() as cluster, Gate(cluster, "--workers", "1") as gate:
        tenants = [Tenant(gate), Tenant(gate, dedicated=True)]
        for tenant in tenants:
            tenant.admin.execute(SHOP)
            tenant.user("ann", "reader")
        yield gate, {tenant: describe(tenant.admin) for tenant in tenants}
        for tenant in tenants:
            tenant.close()


def check_restored(gate: Gate, tenants) -> None:
    assert gate.doctor() == []
    gate.connect().close()
    for tenant, description in tenants.items():
        with (
            gate.connect(tenant.login(), tenant.password, "shop") as admin,
            gate.connect(tenant.login("ann"), tenant.password, "shop") as ann,
        ):
            assert describe(admin) == description
            assert admin.execute("SELECT * FROM signed, stamped").fetchall() == [("public.signed", "shop")]
            ann.execute("INSERT INTO sales.orders (item) VALUES ('milk')")
            assert ann.execute("SELECT * FROM sales.orders").fetchall() == [(1, "tea"), (2, "milk")]
            assert ann.execute("SELECT twice(sum::integer) FROM total").fetchall() == [(2,)]
            with denied("SELECT", "salaries"):
                ann.execute("SELECT * FROM salaries")
            with refused_upstream("salaries"):
                ann.execute("DO $$ BEGIN PERFORM FROM salaries; END $$")

            admin.execute("CREATE VIEW later AS SELECT 1; REVOKE SELECT ON TABLE sales.orders FROM reader")
            assert ann.execute("SELECT * FROM later").fetchall() == [(1,)]
            with denied("SELECT", "orders"):
                ann.execute("SELECT * FROM sales.orders")


def tenants_rights(gate: Gate) -> dict[str, list]:
    """What every tenant may use of PostgreSQL's own objects, in each upstream database. A dump omits some revokes."""
    rights = """
        SELECT oid::regclass::text FROM pg_class WHERE oid < 16384 AND has_table_privilege(%(r)s, oid, 'SELECT')
        UNION ALL SELECT oid::regprocedure::text FROM pg_proc
                  WHERE oid < 16384 AND has_function_privilege(%(r)s, oid, 'EXECUTE')
        UNION ALL SELECT nspname FROM pg_namespace WHERE has_schema_privilege(%(r)s, oid, 'USAGE')
        ORDER BY 1
    """
    with gate.upstream() as home:
        (role,) = home.execute("SELECT prefix || '_tenant' FROM rolegate.installation").fetchone()
        databases = [name for (name,) in home.execute("SELECT DISTINCT upstream FROM rolegate.database")]
    found = {}
    for name in databases:
        with gate.upstream(name) as connection:
            found[name] = connection.execute(rights, {"r": role}).fetchall()
    return found


def test_a_dump_restores_on_a_new_server(original, tmp_path):
    gate, tenants = original
    dump = tmp_path / "rolegate.sql"
    # pg_dumpall doesn't hand the password in a URL on to pg_dump.
    password = {"PGPASSWORD": gate.cluster.password}
    dumped = run(gate.cluster.bin("pg_dumpall"), "--dbname", gate.cluster.dsn, "--file", dump, env=password)
    assert dumped.returncode == 0, dumped.stderr
    with Cluster() as cluster:
        # The dump brings the old superuser's password with it, so one connection must not depend on the new one.
        with cluster.connect() as connection:
            connection.execute(psycopg.sql.SQL("ALTER ROLE CURRENT_USER PASSWORD {}").format(gate.cluster.password))
        dsn = cluster.dsn_for("postgres", password=gate.cluster.password)
        restored = run(cluster.bin("psql"), "-X", "--quiet", "--dbname", dsn, "--file", dump)
        errors = [line.partition("ERROR:")[2].strip() for line in restored.stderr.splitlines() if "ERROR:" in line]
        assert errors == [f'role "{cluster.user}" already exists']
        with psycopg.connect(dsn, autocommit=True) as connection:
            connection.execute(psycopg.sql.SQL("ALTER ROLE CURRENT_USER PASSWORD {}").format(cluster.password))
        with Gate(cluster, "--workers", "1", home=gate.home) as copy:
            assert tenants_rights(copy) == tenants_rights(gate)
            check_restored(copy, tenants)


def test_a_base_backup_restores_on_a_new_server(original):
    gate, tenants = original
    cluster = gate.cluster.standby()
    (cluster.server.data / "standby.signal").unlink()
    with cluster, Gate(cluster, "--workers", "1", home=gate.home) as copy:
        check_restored(copy, tenants)
