"""Who owns what, and which grants reach it, however the object came to be."""

import psycopg
import pytest

from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant


@pytest.fixture(scope="module", params=["shared", "dedicated"])
def shop(gate, request):
    with Tenant(gate, dedicated=request.param == "dedicated") as tenant:
        tenant.maker = tenant.user("mike", "maker", "second")
        tenant.reader = tenant.user("rita", "reader")
        tenant.admin.execute("""
            GRANT CREATE TABLE, CREATE VIEW, CREATE FUNCTION, CREATE SCHEMA ON DATABASE shop TO maker, second;
            GRANT SELECT, INSERT ON TABLE shop.* TO reader
        """)
        yield tenant


def owner(tenant, thing):
    rows = tenant.admin.execute(f"SHOW GRANTS ON {thing}").fetchall()
    (found,) = [row[3] for row in rows if row[0] == "OWNERSHIP"]
    return found


def direct(tenant):
    """A superuser's connection to where the tenant's `public` lives, with that schema on its path."""
    query = "SELECT id, upstream FROM rolegate.database WHERE account_name = %s AND name = 'shop'"
    with tenant.gate.upstream() as home:
        database, upstream = home.execute(query, [tenant.name]).fetchone()
    connection = tenant.gate.upstream(upstream)
    connection.execute(
        "SELECT set_config('search_path', upstream, false) FROM rolegate.schema WHERE database_id = %s AND name = %s",
        [database, "public"],
    )
    return connection


@pytest.mark.parametrize(
    ("script", "thing"),
    [
        ("CREATE TABLE a (id serial, n int GENERATED ALWAYS AS IDENTITY)", "SEQUENCE a_n_seq"),
        ("CREATE TABLE b AS SELECT 1 AS n", "TABLE b"),
        ("SELECT 1 AS n INTO c", "TABLE c"),
        ("CREATE TABLE d (n int) PARTITION BY LIST (n); CREATE TABLE d1 PARTITION OF d DEFAULT", "TABLE d1"),
        ("CREATE TABLE e (n int); CREATE SEQUENCE e_n OWNED BY e.n", "SEQUENCE e_n"),
        ("CREATE VIEW f AS SELECT 1", "VIEW f"),
        ("CREATE PROCEDURE g() LANGUAGE sql AS ''", "FUNCTION g"),
        ("CREATE SCHEMA h", "SCHEMA h"),
        ("DO $$ BEGIN EXECUTE 'CREATE TABLE ' || 'i ()'; END $$", "TABLE i"),
    ],
)
def test_the_primary_role_owns_what_it_creates(shop, script, thing):
    with shop.connect("mike") as mike:
        mike.execute("SET SECONDARY ROLE ALL")
        mike.execute(script)
        assert mike.execute("SELECT current_role").fetchone() == ("maker",)
    assert owner(shop, thing) == "maker"


def test_maintenance_that_runs_ddl_of_its_own(shop):
    for statement in (
        "CREATE TABLE parts (n int, note text) PARTITION BY LIST (n)",
        "CREATE TABLE part PARTITION OF parts FOR VALUES IN (1)",
        "CREATE INDEX CONCURRENTLY part_n ON part (n)",
        "REINDEX TABLE CONCURRENTLY part",
        "DROP INDEX CONCURRENTLY part_n",
        "ALTER TABLE parts DETACH PARTITION part CONCURRENTLY",
        "CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS n FROM part",
        "CREATE UNIQUE INDEX ON totals (n)",
        "INSERT INTO part VALUES (1)",
        "REFRESH MATERIALIZED VIEW CONCURRENTLY totals",
        "CREATE TEMP TABLE scratch (id serial PRIMARY KEY)",
        "INSERT INTO scratch DEFAULT VALUES",
    ):
        shop.maker.execute(statement)
    assert shop.maker.execute("SELECT n, id FROM totals, scratch").fetchall() == [(1, 1)]


def test_rollback_and_savepoints_undo_ownership(shop):
    with shop.connect("mike") as mike:
        mike.execute("BEGIN; CREATE TABLE undone (); ROLLBACK")
        mike.execute("BEGIN; SAVEPOINT s; CREATE TABLE undone (); ROLLBACK TO s")
        mike.execute("SET ROLE second; CREATE TABLE undone ()")
        mike.execute("SAVEPOINT s; DROP TABLE undone; SET ROLE maker; CREATE TABLE undone (); ROLLBACK TO s; COMMIT")
    assert owner(shop, "TABLE undone") == "second"


def test_replacing_changes_no_owner(shop):
    shop.maker.execute("CREATE VIEW kept AS SELECT 1 AS n; CREATE TABLE kept_too ()")
    shop.admin.execute("CREATE OR REPLACE VIEW kept AS SELECT 2 AS n; CREATE TABLE IF NOT EXISTS kept_too ()")
    assert owner(shop, "VIEW kept") == owner(shop, "TABLE kept_too") == "maker"


def test_wildcards_reach_new_tables_and_their_sequences_but_not_views_or_functions(shop):
    shop.maker.execute("""
        CREATE TABLE fresh (id serial); CREATE VIEW fresh_view AS SELECT 1;
        CREATE FUNCTION fresh_f() RETURNS int RETURN 1
    """)
    assert shop.reader.execute("INSERT INTO fresh DEFAULT VALUES RETURNING id").fetchone() == (1,)
    for query in ("SELECT * FROM fresh_view", "SELECT fresh_f()"):
        with refused_upstream():
            shop.reader.execute(f"DO $$ BEGIN EXECUTE '' || '{query}'; END $$")


def test_a_grant_follows_a_rename_and_dies_with_its_object(shop):
    delete = "DO $$ BEGIN EXECUTE 'DELETE FROM ' || 'renamed'; END $$"
    shop.maker.execute("CREATE TABLE named (); GRANT DELETE ON TABLE named TO reader")
    shop.maker.execute("ALTER TABLE named RENAME TO renamed")
    shop.reader.execute(delete)
    shop.maker.execute("DROP TABLE renamed; CREATE TABLE renamed ()")
    with refused_upstream():
        shop.reader.execute(delete)


def test_a_grant_made_while_a_table_is_being_created_reaches_it(shop):
    late = shop.user("lars", "late")
    with shop.connect("mike") as mike:
        mike.execute("BEGIN; CREATE TABLE racing ()")
        shop.admin.execute("GRANT SELECT ON TABLE shop.* TO late")
        mike.execute("COMMIT")
    late.execute("SELECT * FROM racing")


def test_a_revoke_made_while_a_table_is_being_created_reaches_it(shop):
    former = shop.user("fred", "former")
    shop.admin.execute("GRANT SELECT ON TABLE shop.* TO former")
    with shop.connect("mike") as mike:
        mike.execute("BEGIN; CREATE TABLE slipping ()")
        shop.admin.execute("REVOKE SELECT ON TABLE shop.* FROM former")
        mike.execute("COMMIT")
    with refused_upstream():
        former.execute("DO $$ BEGIN EXECUTE 'SELECT * FROM ' || 'slipping'; END $$")


def test_immediate_constraints_do_not_disturb_the_hand_over(shop):
    shop.maker.execute("BEGIN; SET CONSTRAINTS ALL IMMEDIATE; CREATE TABLE hasty (id serial); COMMIT")
    shop.reader.execute("INSERT INTO hasty DEFAULT VALUES")
    assert owner(shop, "TABLE hasty") == "maker"


def test_direct_ddl_goes_to_the_admin_and_takes_wildcards(shop):
    with direct(shop) as upstream:
        upstream.execute("CREATE TABLE behind (id serial)")
        assert owner(shop, "TABLE behind") == "accountadmin"
        shop.reader.execute("INSERT INTO behind DEFAULT VALUES")
        shop.admin.execute("GRANT DELETE ON TABLE behind TO reader")
        upstream.execute("DROP TABLE behind; CREATE TABLE behind ()")
    with denied("DELETE"):
        shop.reader.execute("DELETE FROM behind")


def test_a_transfer_leaves_the_old_owner_nothing_upstream(shop):
    heir = shop.user("hanna", "heir")
    shop.maker.execute("CREATE TABLE given (id serial); GRANT OWNERSHIP ON TABLE given TO heir")
    heir.execute("CREATE INDEX ON given (id); INSERT INTO given DEFAULT VALUES")
    shop.reader.execute("INSERT INTO given DEFAULT VALUES")
    with refused_upstream():
        shop.maker.execute("DO $$ BEGIN EXECUTE 'SELECT * FROM ' || 'given'; END $$")


def test_a_schema_s_owner_creates_in_it(shop):
    tenant = shop.user("tom", "lodger")
    shop.admin.execute("CREATE SCHEMA flat AUTHORIZATION lodger")
    tenant.execute("CREATE TABLE flat.sofa (); ALTER SCHEMA flat RENAME TO loft; DROP SCHEMA loft CASCADE")
    with pytest.raises(psycopg.errors.InvalidSchemaName):
        shop.admin.execute("CREATE TABLE loft.sofa ()")


def test_a_dropped_role_s_things_pass_to_its_owner(shop):
    user = shop.user("pat", "passing")
    shop.admin.execute("GRANT ALL ON DATABASE shop TO passing")
    user.execute("""
        CREATE SCHEMA estate; CREATE TABLE estate.house (id serial); CREATE VIEW estate.plan AS TABLE estate.house;
        CREATE TYPE estate.span AS RANGE (subtype = int); CREATE TEMP TABLE tent (); SELECT lo_create(0)
    """)
    shop.admin.execute("DROP ROLE passing")
    assert {owner(shop, thing) for thing in ("SCHEMA estate", "TABLE estate.house", "VIEW estate.plan")} == {
        "accountadmin"
    }
    assert shop.admin.execute("SELECT * FROM estate.plan").fetchall() == []
