"""What stays with an owner who is stronger than the account lends the account none of that owner's rights."""

from tests.e2e.adopt.test_owners import API, api
from tests.e2e.adopt.test_seal import SHOPS, adopt
from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream

CAST = """
    CREATE TYPE public.e AS ENUM ('a');
    CREATE FUNCTION public.c(public.e) RETURNS int IMMUTABLE RETURN 1;
    CREATE CAST (public.e AS int) WITH FUNCTION public.c(public.e) AS IMPLICIT
"""


def test_no_write_and_no_key_passes_through_a_superusers_object(legacy):
    legacy.script(API.replace("SCHEMA", "public") + "CREATE TABLE t (a int); CREATE TABLE parent (a int)")
    legacy.script(
        """CREATE VIEW routines AS SELECT proname, proowner FROM pg_proc; CREATE VIEW nested AS TABLE routines;
           CREATE VIEW plain AS TABLE t; CREATE TABLE packaged (id int PRIMARY KEY);
           ALTER EXTENSION plpgsql ADD TABLE packaged; GRANT REFERENCES, TRIGGER ON packaged TO PUBLIC;
           GRANT ALL ON routines TO {app}""",
        None,
    )
    assert "table public.packaged takes foreign keys or triggers from PUBLIC" in legacy.run("adopt", status=1)
    legacy.run("adopt", "--accept-code")
    admin = legacy.admin()
    admin.execute("TABLE routines; TABLE nested; INSERT INTO plain VALUES (1)")
    for connection in (admin, legacy.proxied()):
        for view in ("routines", "nested"):
            for statement in (f"UPDATE {view} SET proowner = 10 WHERE false", f"TABLE {view} FOR UPDATE"):
                for run in (dynamic, api):
                    with refused_upstream("permission denied for view"):
                        run(connection, statement)
    legacy.script("CREATE OR REPLACE VIEW plain AS SELECT relpages AS a FROM pg_class", None)
    with refused_upstream("permission denied for view"):
        dynamic(admin, "DELETE FROM plain WHERE false")

    dynamic(admin, CAST)
    dynamic(admin, "CREATE TABLE child (FOREIGN KEY (a) REFERENCES packaged) INHERITS (parent)")
    for statement in ("CREATE TABLE fk (a e REFERENCES packaged)", "ALTER TABLE parent ALTER a TYPE e USING 'a'"):
        with refused_upstream("can't use a type of the account's"):
            dynamic(admin, statement)
    trigger = "TRIGGER t BEFORE UPDATE ON packaged EXECUTE FUNCTION suppress_redundant_updates_trigger()"
    with refused_upstream("rights beyond"):
        dynamic(admin, f"CREATE {trigger}")
    admin.execute("CREATE TABLE own (id int PRIMARY KEY); CREATE TABLE fk (a e REFERENCES own)")

    dynamic(admin, "ALTER TABLE fk ADD b int; CREATE TABLE later (a int)")
    stale = legacy.admin()
    stale.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    dynamic(admin, "ALTER TABLE later ALTER a TYPE e USING 'a'")
    dynamic(admin, "CREATE TABLE unseen (a e, id int PRIMARY KEY REFERENCES unseen)")
    for statement in (
        "ALTER TABLE later ADD FOREIGN KEY (a) REFERENCES packaged",
        "ALTER TABLE unseen ADD FOREIGN KEY (a) REFERENCES packaged NOT VALID",
        "CREATE CAST (e AS text) WITH INOUT",
        "DROP TABLE fk",
    ):
        with refused_upstream("READ COMMITTED", sqlstate="0A000"), stale.transaction():
            dynamic(stale, statement)
    stale.execute("ROLLBACK")

    admin.execute("CREATE MATERIALIZED VIEW m AS SELECT 1 AS a; CREATE UNIQUE INDEX once ON m (a)")
    stale.execute("SET default_transaction_isolation = serializable")
    for statement in ("CREATE INDEX CONCURRENTLY ON m (a)", "DROP INDEX CONCURRENTLY once"):
        with refused_upstream("READ COMMITTED", sqlstate="0A000"):
            stale.execute(statement)
    assert legacy.superuser.execute("SELECT FROM pg_index WHERE NOT indisvalid").rowcount == 0
    stale.execute("REFRESH MATERIALIZED VIEW m; REFRESH MATERIALIZED VIEW CONCURRENTLY m")
    stale.execute("CREATE TEMP TABLE scratch (id serial PRIMARY KEY, b text); DROP TABLE scratch")
    assert legacy.gate.doctor() == []


def test_outside_adoption_ddl_on_what_the_snapshot_lacks_is_to_be_retried(new_tenant):
    tenant = new_tenant()
    stale = tenant.connect()
    stale.execute("SET default_transaction_isolation = 'repeatable read'")
    stale.execute("BEGIN; SELECT 1")
    tenant.admin.execute("CREATE TABLE unseen (a int)")
    with refused_upstream(sqlstate="40001"):
        dynamic(stale, "ALTER TABLE unseen ALTER a SET DEFAULT 1")
    stale.execute("ROLLBACK")
    for statement in (
        "ALTER TABLE unseen ADD b serial UNIQUE",
        "ALTER TABLE unseen ALTER b TYPE bigint, DROP a",
        "CREATE INDEX CONCURRENTLY i ON unseen (b)",
        "REINDEX INDEX CONCURRENTLY i",
        "DROP INDEX CONCURRENTLY i",
    ):
        stale.execute(statement)


def test_a_shared_table_is_only_read_through_a_view_and_no_key_casts_as_its_owner(legacy):
    legacy.script(f"""{SHOPS}
        CREATE TYPE common.size AS ENUM (); CREATE TABLE common.sizes (s common.size PRIMARY KEY);
        CREATE TABLE common.prices (p int PRIMARY KEY); CREATE VIEW north.prices AS TABLE common.prices;
        GRANT REFERENCES ON common.prices, common.sizes TO PUBLIC
    """)
    assert "table common.prices takes foreign keys" in adopt(legacy, "north", status=1)
    adopt(legacy, "north", "--accept-code")
    north = legacy.admin(f"{legacy.name}_north")
    north.execute("TABLE north.prices")
    with refused_upstream("permission denied for view"):
        dynamic(north, "UPDATE north.prices SET p = 666")
    dynamic(north, CAST.replace("public", "north"))
    with refused_upstream("can't use a type of the account's"):
        dynamic(north, "CREATE TABLE north.fk (a north.e REFERENCES common.prices)")
    dynamic(north, "CREATE TABLE north.fk (a int REFERENCES common.prices, s common.size REFERENCES common.sizes)")


def test_release_lists_operators_and_casts_whatever_is_renamed(legacy):
    legacy.script("CREATE TABLE t (); CREATE TYPE e AS ENUM (); GRANT ALL ON t TO {app}", None)
    legacy.run("adopt")
    admin = legacy.admin()
    dynamic(
        admin,
        """CREATE OPERATOR public.|| (leftarg = tsquery, rightarg = text, function = pg_catalog.ts_rewrite);
           CREATE CAST (e AS text) WITH INOUT AS IMPLICIT; CREATE CAST (t[] AS int) WITH INOUT;
           ALTER TYPE e RENAME TO renamed; CREATE COLLATION harmless FROM "C" """,
    )
    with legacy.gate.connect() as root, denied("stronger owner", sqlstate="2BP01"):
        root.execute(f"DROP ACCOUNT {legacy.name}")
    printed = legacy.run("release", status=1)
    assert [line.strip().rpartition(", to ")[0] for line in printed.splitlines() if line.startswith("  ")] == [
        "cast from public.renamed to text",
        "cast from public.t[] to integer",
        "operator public.||(tsquery,text)",
    ]
    legacy.run("release", "--accept-code")
