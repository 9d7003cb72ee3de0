"""An account's code gets no extra rights from the database's old owners, and their own code still works."""

import pytest

from tests.e2e.adopt.test_seal import SHOPS, adopt
from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream

# The account may redefine `helper`, so `api` runs whatever it likes.
API = """
    CREATE FUNCTION SCHEMA.helper(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END';
    CREATE FUNCTION SCHEMA.api(text) RETURNS void SECURITY DEFINER LANGUAGE sql AS 'SELECT SCHEMA.helper($1)';
"""
APPLICATION = """
    CREATE FUNCTION k(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
    CREATE TABLE events (id int) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF events DEFAULT;
    CREATE INDEX ON events (k(id)); CREATE TABLE log (id serial);
    CREATE FUNCTION logging() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO log DEFAULT VALUES; RETURN NEW; END';
    CREATE TRIGGER logging AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION logging();
    CREATE MATERIALIZED VIEW latest AS SELECT k(max(id)) FROM log; CREATE UNIQUE INDEX ON latest (k);
    GRANT ALL ON events TO {app};
"""


def api(connection, statement, schema="public"):
    connection.execute(f"SELECT {schema}.api(%s)", [statement])


@pytest.mark.parametrize("owner", ["app", None])
def test_one_application_is_adopted_unasked_and_its_definer_functions_work(legacy, owner):
    legacy.script(APPLICATION + API.replace("SCHEMA", "public"), owner)
    legacy.run("adopt")
    proxied = legacy.proxied()
    for connection in (legacy.direct(), proxied):
        connection.execute("INSERT INTO events VALUES (1)")
        api(connection, "REFRESH MATERIALIZED VIEW latest; REFRESH MATERIALIZED VIEW CONCURRENTLY latest")
        api(connection, "CREATE TEMP TABLE t (id serial); ALTER TABLE t ADD b int; TABLE t; DROP TABLE t")
    api(proxied, "CREATE TABLE second PARTITION OF events FOR VALUES IN (2); CREATE TABLE made (id serial PRIMARY KEY)")
    proxied.execute("INSERT INTO events VALUES (2); INSERT INTO made DEFAULT VALUES; ALTER TABLE made ADD b int")
    api(proxied, "DROP TABLE second")
    with refused_upstream():
        api(proxied, "TABLE pg_authid")


def test_ddl_as_an_old_owner_is_held_and_recorded(legacy):
    legacy.script(APPLICATION + API.replace("SCHEMA", "public"))
    legacy.script("CREATE TABLE t AS SELECT 1 AS a; CREATE INDEX ON t (k(a))", None)
    legacy.run("adopt")
    admin = legacy.admin()
    for statement in (
        f"CREATE SCHEMA {legacy.cluster.user}",
        "GRANT SELECT ON log TO PUBLIC",
        "CREATE FUNCTION planted() RETURNS int RETURN 1",
        "CREATE FUNCTION pg_temp.planted() RETURNS int RETURN 1",
        "ALTER FUNCTION api RENAME TO planted",
        "ALTER FUNCTION k OWNER TO CURRENT_USER",
    ):
        with refused_upstream("permission denied: "):
            api(admin, statement)
    api(admin, "CREATE OR REPLACE FUNCTION k(int) RETURNS int IMMUTABLE RETURN 2")
    # Another old owner's table has an index on that function.
    for connection in (admin, legacy.superuser):
        connection.execute("ANALYZE t; REINDEX TABLE t")
    # Under autovacuum there is no client's statement, as there is none for a trigger that is deferred to a Sync.
    legacy.script("""
        CREATE FUNCTION late() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql
            AS 'BEGIN CREATE SCHEMA planted; RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON log INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()
    """)
    with refused_upstream("permission denied: "):
        legacy.superuser.execute("INSERT INTO log VALUES (%s)", [1])
    legacy.script("CREATE MATERIALIZED VIEW direct AS SELECT k(1)")
    for name in ("unseen", "touched"):
        api(admin, f"EXPLAIN ANALYZE CREATE MATERIALIZED VIEW public.{name} AS SELECT public.k(1)")
    legacy.script("COMMENT ON MATERIALIZED VIEW touched IS 'seen'")
    printed = legacy.run("release", status=1)
    assert "function public.k(integer), to" in printed
    assert [f"view public.{name}, to" in printed for name in ("unseen", "touched", "direct")] == [True, True, False]
    legacy.script("DROP MATERIALIZED VIEW unseen")  # It has no key, which the doctor would report.


def test_beside_another_account_no_code_runs_as_an_old_owner(legacy):
    """North has the whole database at first."""
    for side in ("north", "south"):
        legacy.role(side)
    legacy.script("DROP SCHEMA public; CREATE SCHEMA north AUTHORIZATION {north}", None)
    legacy.script(API.replace("SCHEMA", "north") + "GRANT USAGE ON SCHEMA north TO {south}", "north")
    legacy.run("adopt", account=f"{legacy.name}_north")
    unseen = "EXPLAIN ANALYZE CREATE MATERIALIZED VIEW north.unseen AS SELECT 1"
    api(legacy.admin(f"{legacy.name}_north"), unseen, "north")
    legacy.script("CREATE SCHEMA south AUTHORIZATION {south}; GRANT USAGE ON SCHEMA south TO {north}", None)
    legacy.script(API.replace("SCHEMA", "south"), "south")
    legacy.run("adopt", "--schema", "south", "--accept-code", account=f"{legacy.name}_south")
    for side, other in (("north", "south"), ("south", "north")):
        admin = legacy.admin(f"{legacy.name}_{side}")
        api(admin, "SELECT 1", side)
        for statement in ("TABLE pg_proc", f"SELECT {other}.helper('SELECT 1')"):
            with refused_upstream():
                api(admin, statement, side)
    assert "materialized view north.unseen, to" in legacy.run("release", account=f"{legacy.name}_north", status=1)
    consents = "SELECT DISTINCT account_name FROM rolegate.accepted LEFT JOIN rolegate.database ON id = database_id"
    assert legacy.superuser.execute(consents).fetchall() == [(f"{legacy.name}_south",)]

    # South's code would run as its old owner again, and may call north's.
    legacy.script(
        """CREATE FUNCTION south.k(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
           CREATE TABLE south.indexed (a int); CREATE INDEX ON south.indexed (south.k(a));
           CREATE TABLE south.plain (a int); CREATE MATERIALIZED VIEW south.m AS SELECT 1""",
        "south",
    )
    with legacy.gate.connect() as root, denied("stronger owner", sqlstate="2BP01"):
        root.execute(f"DROP ACCOUNT {legacy.name}_south")
    printed = legacy.run("release", account=f"{legacy.name}_south", status=1)
    listed = [f"south.{name}" in printed for name in ("api(text)", "indexed", "m ", "plain")]
    assert listed == [True, True, True, False]
    legacy.run("release", "--accept-code", account=f"{legacy.name}_south")
    assert legacy.superuser.execute(consents).fetchall() == [(f"{legacy.name}_north",)]
    assert [line for line in legacy.gate.doctor() if legacy.name in line] == []


def test_a_right_on_the_server_makes_an_owner_stronger(legacy):
    powers = {
        "filer": "EXECUTE ON FUNCTION pg_read_file(text)",
        "roamer": "CONNECT ON DATABASE template1",
        "aloof": "EXECUTE ON FUNCTION pg_read_file(text)",
        "editor": "UPDATE (proowner) ON pg_proc",
        "extended": "EXECUTE ON FUNCTION closed",
        "wrapper": "USAGE ON FOREIGN DATA WRAPPER w",
        "server": "USAGE ON FOREIGN SERVER s",
        "writer": "UPDATE ON routines",
    }
    harmless = {"plain": "", "reader": "SELECT ON routines", "caller": "EXECUTE ON FUNCTION open"}
    legacy.script(
        """CREATE FUNCTION open() RETURNS int RETURN 1; ALTER EXTENSION plpgsql ADD FUNCTION open;
           CREATE FUNCTION closed() RETURNS int RETURN 1; ALTER EXTENSION plpgsql ADD FUNCTION closed;
           REVOKE ALL ON FUNCTION closed FROM PUBLIC; CREATE VIEW routines AS SELECT proowner FROM pg_proc;
           CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w""",
        None,
    )
    for role, power in (powers | harmless).items():
        legacy.role(role, "NOINHERIT" if role == "aloof" else "")
        legacy.script(f"CREATE FUNCTION {role}() RETURNS int SECURITY DEFINER RETURN 1", None)
        legacy.script(f"ALTER FUNCTION {role} OWNER TO {{{role}}};" + (power and f"GRANT {power} TO {{{role}}}"), None)
    legacy.script("CREATE FUNCTION app() RETURNS int SECURITY DEFINER RETURN 1")
    legacy.script("GRANT SELECT (rolpassword) ON pg_authid TO pg_database_owner", None)
    # Before PostgreSQL 16 no stand-in can take a NOINHERIT role's function, so that is a link.
    plan = legacy.run("adopt", "--dry-run", status=int(legacy.superuser.info.server_version < 160000))
    legacy.script("DROP OWNED BY {roamer}", None)
    assert [role for role in powers | harmless if f"public.{role}() runs code as its owner" in plan] == list(powers)
    assert "public.app() runs code as its owner" in plan


def test_code_that_runs_as_an_ordinary_owner_keeps_the_catalog(legacy):
    if legacy.superuser.execute("SELECT FROM pg_available_extensions WHERE name = 'citext'").rowcount:
        legacy.script("CREATE EXTENSION citext")
    legacy.script("""
        CREATE TABLE p (id int PRIMARY KEY);
        CREATE FUNCTION look() RETURNS void LANGUAGE sql AS 'SELECT FROM information_schema.columns';
        CREATE FUNCTION curious() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM look(); RETURN OLD; END';
        CREATE FUNCTION dull() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM now(); RETURN OLD; END';
        CREATE TABLE c (id int REFERENCES p ON DELETE CASCADE); CREATE TABLE d (id int REFERENCES p ON DELETE CASCADE);
        CREATE TRIGGER t BEFORE DELETE ON c FOR EACH ROW EXECUTE FUNCTION curious();
        CREATE TRIGGER t BEFORE DELETE ON d FOR EACH ROW EXECUTE FUNCTION dull();
        CREATE MATERIALIZED VIEW sizes AS SELECT pg_relation_size('p');
        CREATE MATERIALIZED VIEW names AS SELECT format_type(23, NULL);
        CREATE FUNCTION one() RETURNS int RETURN 1; CREATE MATERIALIZED VIEW ones AS SELECT one(), count(*) FROM p
    """)
    legacy.role("aloof", "NOINHERIT")
    legacy.script("GRANT {aloof} TO {app}; GRANT ALL ON ALL FUNCTIONS IN SCHEMA public TO {app}", None)
    printed = legacy.run("adopt")
    kept = {line.split("public.")[1].split()[0] for line in printed.splitlines() if "keeps its upstream owner" in line}
    assert kept == {"c", "sizes", "names"}
    direct, proxied = legacy.direct(), legacy.proxied()
    for connection in (direct, proxied):
        connection.execute("INSERT INTO p VALUES (1); INSERT INTO c VALUES (1); INSERT INTO d TABLE c; DELETE FROM p")
    direct.execute("REFRESH MATERIALIZED VIEW sizes; REFRESH MATERIALIZED VIEW names; REFRESH MATERIALIZED VIEW ones")
    proxied.execute("REFRESH MATERIALIZED VIEW ones; ALTER TABLE d ADD b int")


def test_code_goes_on_using_a_shared_schema_and_no_policy_reads_as_a_views_owner(legacy):
    legacy.script(f"""{SHOPS}
        CREATE TABLE common.countries AS SELECT 1 AS id; INSERT INTO north.orders VALUES (1);
        CREATE VIEW north.v AS SELECT id FROM north.orders JOIN common.countries USING (id);
        CREATE MATERIALIZED VIEW north.m AS SELECT id FROM north.orders JOIN common.countries USING (id);
        CREATE FUNCTION common.a(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
        CREATE FUNCTION common.b(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN common.a($1); END';
        CREATE INDEX ON north.orders (common.b(id));
        CREATE TABLE north.tree (id int PRIMARY KEY REFERENCES north.tree ON DELETE CASCADE);
        CREATE TRIGGER t BEFORE UPDATE ON north.tree FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()
    """)
    before = legacy.state()
    printed = adopt(legacy, "north")
    assert [line.split()[1] for line in printed.splitlines() if "keeps its upstream owner" in line] == ["north.v"]
    north = legacy.admin(f"{legacy.name}_north")
    for connection in (north, legacy.direct()):
        connection.execute("REFRESH MATERIALIZED VIEW north.m; ANALYZE north.orders")
    with refused_upstream("policy can read only"):
        dynamic(north, "CREATE POLICY p ON north.orders USING (EXISTS (TABLE pg_catalog.pg_proc))")
    north.execute("CREATE POLICY p ON north.orders USING (EXISTS (SELECT FROM common.countries, pg_class))")
    north.execute("DROP POLICY p ON north.orders")
    legacy.run("release", "--accept-code", account=f"{legacy.name}_north")
    assert legacy.state() == before
