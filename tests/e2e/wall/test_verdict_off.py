"""With the proxy's verdict switched off, PostgreSQL alone refuses what the policy forbids."""

import os
from pathlib import Path

import pytest

from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import Gate
from tests.support.refusals import refused_upstream
from tests.support.released import WORK_TREE
from tests.support.tenant import Tenant

VERDICT_OFF = {"PYTHONPATH": os.pathsep.join(map(str, (Path(__file__).parent / "verdict_off", WORK_TREE)))}
SHOP = """
    CREATE TABLE secret (id serial PRIMARY KEY, word text);
    INSERT INTO secret (word) SELECT 'hidden' FROM generate_series(1, 50);
    ANALYZE secret;
    CREATE TABLE orders (id serial PRIMARY KEY, note text);
    INSERT INTO orders (note) VALUES ('first');
    CREATE SEQUENCE tickets;
    CREATE VIEW closed_view AS SELECT * FROM secret;
    CREATE MATERIALIZED VIEW closed_copy AS SELECT * FROM secret;
    CREATE VIEW invoker_view WITH (security_invoker) AS SELECT * FROM secret;
    CREATE VIEW open_view AS SELECT count(*) FROM secret;
    CREATE FUNCTION closed_definer() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'SELECT min(word) FROM secret';
    CREATE FUNCTION open_definer() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) FROM secret';
    CREATE FUNCTION open_invoker() RETURNS text LANGUAGE sql AS 'SELECT min(word) FROM secret';
    CREATE PROCEDURE wipe() LANGUAGE sql AS 'DELETE FROM secret';
    CREATE SCHEMA annex;
    CREATE ROLE clerk, maker;
    GRANT SELECT ON TABLE orders TO clerk;
    GRANT SELECT ON VIEW invoker_view TO clerk;
    GRANT SELECT ON VIEW open_view TO clerk;
    GRANT EXECUTE ON FUNCTION open_definer TO clerk;
    GRANT EXECUTE ON FUNCTION open_invoker TO clerk;
    GRANT EXECUTE ON FUNCTION wipe TO clerk;
    GRANT CREATE TABLE, CREATE VIEW, CREATE FUNCTION ON DATABASE shop TO maker;
"""


@pytest.fixture(scope="module")
def unguarded(cluster):
    with Gate(cluster, env=VERDICT_OFF) as gate:
        yield gate


@pytest.fixture(scope="module")
def shop(unguarded):
    with Tenant(unguarded) as tenant:
        tenant.admin.execute(SHOP)
        yield tenant
        assert tenant.admin.execute("SELECT count(*), min(word) FROM secret").fetchone() == (50, "hidden")
        assert tenant.admin.execute("SELECT * FROM orders").fetchall() == [(1, "first")]
        assert unguarded.doctor() == []


@pytest.fixture(scope="module")
def clerk(shop):
    return shop.user("carol", "clerk")


@pytest.fixture(scope="module")
def maker(shop):
    return shop.user("mike", "maker")


def test_what_is_granted_works(clerk):
    for query in ("SELECT count(*) * 50 FROM orders", "SELECT * FROM open_view", "SELECT open_definer()"):
        assert clerk.execute(query).fetchone() == (50,)


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT * FROM secret",
        "SELECT * FROM orders WHERE id IN (SELECT id FROM secret)",
        "WITH s AS (SELECT * FROM secret) SELECT count(*) FROM s",
        "EXPLAIN SELECT * FROM secret",
        "COPY secret TO STDOUT",
        "SELECT * FROM closed_view",
        "SELECT * FROM closed_copy",
        "SELECT * FROM invoker_view",
        "SELECT open_invoker()",
        "SELECT closed_definer()",
        "SELECT query_to_xml('SELECT * FROM secret', true, false, '')",
        "SELECT * FROM ts_stat('SELECT to_tsvector(word) FROM secret')",
        "DO $$ BEGIN EXECUTE 'SELECT * FROM sec' || 'ret'; END $$",
        "SELECT last_value FROM secret_id_seq",
        "SELECT nextval('tickets')",
        "SELECT nextval('orders_id_seq')",
        "SELECT setval('orders_id_seq', 9)",
        "INSERT INTO orders (id) VALUES (2)",
        "UPDATE orders SET note = ''",
        "DELETE FROM orders",
        "TRUNCATE orders",
        "MERGE INTO orders USING (SELECT 1) s ON true WHEN MATCHED THEN DELETE",
        "WITH gone AS (DELETE FROM orders RETURNING 1) SELECT * FROM gone",
        "SELECT * FROM orders FOR UPDATE",
        "DO $$ BEGIN LOCK orders; END $$",
        "CALL wipe()",
        "REFRESH MATERIALIZED VIEW closed_copy",
        "CREATE TABLE mine ()",
        "CREATE TEMP TABLE mine ()",
        "CREATE FUNCTION pg_temp.mine() RETURNS int RETURN 1",
        "CREATE INDEX ON orders (note)",
        "ALTER TABLE orders ADD extra int",
        "DROP TABLE orders",
        "COMMENT ON TABLE orders IS 'mine'",
        "CREATE SCHEMA mine",
        "ALTER SCHEMA annex RENAME TO mine",
    ],
)
def test_a_reader_is_refused(clerk, statement):
    with refused_upstream():
        clerk.execute(statement)


def test_table_to_xml_is_no_way_to_read():
    """The embedded server has no libxml, so there it fails before it reads the table."""
    with Cluster(debian_bin()) as cluster, Gate(cluster, env=VERDICT_OFF) as gate, Tenant(gate) as tenant:
        tenant.admin.execute("CREATE TABLE secret AS SELECT 'hidden'")
        reading = "SELECT table_to_xml('secret', true, false, '')"
        assert "hidden" in tenant.admin.execute(reading).fetchone()[0]
        with refused_upstream():
            tenant.user("carol", "clerk").execute(reading)


@pytest.mark.parametrize(
    "script",
    [
        "CREATE TABLE t AS SELECT * FROM secret",
        "CREATE MATERIALIZED VIEW m AS SELECT * FROM secret",
        "CREATE VIEW v AS SELECT * FROM secret; SELECT * FROM v",
        "CREATE VIEW v AS SELECT * FROM secret; DELETE FROM v",
        "CREATE FUNCTION f() RETURNS text SECURITY DEFINER RETURN (SELECT min(word) FROM secret); SELECT f()",
        "CREATE TABLE t (a int); CREATE RULE r AS ON INSERT TO t DO ALSO DELETE FROM secret; INSERT INTO t VALUES (1)",
        "CREATE TABLE t (a int); CREATE RULE r AS ON INSERT TO t DO ALSO TABLE secret; INSERT INTO t VALUES (1)",
        """CREATE TABLE t (a int);
           CREATE FUNCTION f() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql
               AS 'BEGIN DELETE FROM secret; RETURN NEW; END';
           CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f();
           INSERT INTO t VALUES (1)""",
        """CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
           CREATE TRIGGER g BEFORE INSERT ON secret FOR EACH ROW EXECUTE FUNCTION f()""",
        "CREATE RULE r AS ON INSERT TO secret DO INSTEAD NOTHING",
        "CREATE POLICY p ON secret USING (true)",
        "CREATE TABLE t (id int REFERENCES secret)",
        "CREATE TABLE t () INHERITS (secret)",
        "CREATE OR REPLACE VIEW open_view AS SELECT 1::bigint AS count",
        "CREATE OR REPLACE FUNCTION open_definer() RETURNS bigint SECURITY DEFINER RETURN 1",
        "DROP TABLE orders",
        "DROP VIEW closed_view",
        "DROP SEQUENCE tickets",
        "DROP FUNCTION closed_definer",
        "DROP SCHEMA annex",
        "DROP SCHEMA public CASCADE",
        "COMMENT ON SCHEMA annex IS 'mine'",
    ],
)
def test_creating_is_no_way_to_read_or_change(maker, script):
    *setup, last = script.rsplit(";", 1)
    with maker.transaction(force_rollback=True):
        for statements in setup:
            maker.execute(statements)
        with refused_upstream():
            maker.execute(last)


def test_statistics_show_only_readable_tables(shop, clerk):
    query = "SELECT most_common_vals::text FROM pg_stats WHERE tablename = 'secret' AND attname = 'word'"
    assert shop.admin.execute(query).fetchall() == [("{hidden}",)]
    assert clerk.execute(query).fetchall() == []
    with refused_upstream():
        clerk.execute("DO $$ BEGIN EXECUTE 'SELECT * FROM pg_' || 'statistic'; END $$")


def test_only_the_primary_role_creates(shop):
    both = shop.user("bea", "clerk", "maker")
    both.execute("SET SECONDARY ROLE ALL")
    with refused_upstream('"clerk" lacks CREATE TABLE'):
        both.execute("CREATE TABLE mine ()")


def test_a_secondary_role_counts_only_when_switched_on(shop):
    both = shop.user("sam", "maker", "clerk")
    with refused_upstream():
        both.execute("SELECT * FROM orders")
    both.execute("SET SECONDARY ROLE ALL")
    both.execute("SELECT * FROM orders")


def test_each_create_privilege_covers_only_its_kind(shop):
    user = shop.user("vera", "viewer")
    shop.admin.execute("GRANT CREATE VIEW ON DATABASE shop TO viewer")
    user.execute("CREATE VIEW one AS SELECT 1; DROP VIEW one")
    for statement in ("CREATE TABLE t ()", "CREATE TYPE e AS ENUM ()", "CREATE FUNCTION f() RETURNS int RETURN 1"):
        with refused_upstream("lacks CREATE"):
            user.execute(statement)


def test_drop_table_drops_tables_without_reading_them(shop):
    user = shop.user("dan", "dropper")
    shop.admin.execute("CREATE TABLE doomed (a int); GRANT DROP TABLE ON DATABASE shop TO dropper")
    for statement in ("SELECT * FROM doomed", "DROP VIEW closed_view"):
        with refused_upstream():
            user.execute(statement)
    user.execute("DROP TABLE doomed")


def test_alter_table_is_borrowed_for_one_statement(shop):
    user = shop.user("alf", "alterer")
    shop.admin.execute("CREATE TABLE wide (a int); GRANT ALTER TABLE ON DATABASE shop TO alterer")
    user.execute("ALTER TABLE wide ADD b serial")
    user.execute("SET SECONDARY ROLE ALL")
    with refused_upstream():
        user.execute("SELECT * FROM wide")


def test_a_revoke_reaches_postgresql(shop):
    user = shop.user("rita", "temp_reader")
    shop.admin.execute("GRANT SELECT ON TABLE shop.* TO temp_reader")
    user.execute("SELECT * FROM secret")
    shop.admin.execute("REVOKE SELECT ON TABLE shop.* FROM temp_reader")
    with refused_upstream():
        user.execute("SELECT * FROM secret")


def test_all_on_one_database_gives_nothing_in_another(shop):
    user = shop.user("deb", "developer")
    shop.admin.execute("CREATE DATABASE vault; GRANT ALL ON DATABASE shop TO developer")
    shop.admin.execute("CREATE TABLE vault.gold (a int); CREATE VIEW lens AS SELECT 1 AS a")
    # The view stays the admin's, but the developer can't lend it the admin's rights in the other database.
    lending = "CREATE OR REPLACE VIEW lens AS SELECT a FROM vault.gold"
    for statement in ("SELECT * FROM vault.gold", lending, "CREATE TABLE vault.mine ()"):
        with refused_upstream():
            user.execute(statement)
    shop.admin.execute(lending)
    user.execute("SELECT * FROM lens")


def test_another_account_is_out_of_reach(unguarded, shop):
    with unguarded.upstream() as upstream:
        (table,) = upstream.execute("SELECT oid::regclass::text FROM pg_class WHERE relname = 'secret'").fetchone()
    with Tenant(unguarded) as other:
        for statement in (f"SELECT * FROM {table}", f"DROP TABLE {table}", "SELECT * FROM rolegate.account"):
            with refused_upstream():
                other.admin.execute(f"DO $$ BEGIN EXECUTE '{statement}'; END $$")


def test_a_restricted_account_only_reads_and_deletes(unguarded):
    with Tenant(unguarded) as tenant, unguarded.connect() as root:
        admin = tenant.admin
        admin.execute("""
            CREATE TABLE notes (id serial, note text); INSERT INTO notes (note) VALUES ('a'), ('b');
            CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1);
            CREATE TABLE child (id int REFERENCES parent);
            CREATE FUNCTION grow() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'INSERT INTO notes VALUES (9)'
        """)
        root.execute(f"ALTER ACCOUNT {tenant.name} RESTRICTED")
        growing = ("INSERT INTO notes VALUES (3)", "UPDATE notes SET note = ''", "SELECT grow()", "CREATE TABLE t ()")
        for statement in (*growing, "ALTER TABLE notes ADD b int", "SELECT nextval('notes_id_seq')"):
            with refused_upstream():
                admin.execute(statement)
        admin.execute("DELETE FROM notes WHERE id = 1; DELETE FROM parent")
        root.execute(f"ALTER ACCOUNT {tenant.name} OPEN")
        for statement in growing:
            admin.execute(statement)
