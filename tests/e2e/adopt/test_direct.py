"""The existing roles keep their rights, and release puts back what was there."""

from tests.e2e.adopt.legacy import PASSWORD
from tests.support.gate import run
from tests.support.refusals import denied, refused_upstream

ROLES = ("app", "report", "intern", "aloof", "member")

SCHEMA = """
    CREATE TYPE mood AS ENUM ('good');
    CREATE TYPE pair AS (a int, b int);
    CREATE TYPE span AS RANGE (subtype = float8);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    REVOKE USAGE ON DOMAIN positive FROM PUBLIC;
    CREATE TABLE orders (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY, note text);
    CREATE TABLE lines (id int REFERENCES orders ON DELETE CASCADE) PARTITION BY LIST (id);
    CREATE TABLE lines_rest PARTITION OF lines DEFAULT;
    CREATE STATISTICS related ON id, n FROM orders;
    CREATE TABLE "Append only" (a int);
    REVOKE UPDATE, DELETE ON "Append only" FROM {app};
    CREATE SEQUENCE tickets;
    CREATE VIEW recent AS TABLE orders;
    CREATE VIEW most_recent AS TABLE recent;
    CREATE VIEW inventory AS SELECT relname FROM pg_class;
    CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM orders;
    CREATE TABLE forced AS SELECT 1 AS a;
    ALTER TABLE forced ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY own ON forced TO {app} USING (true);
    CREATE VIEW through_policy AS TABLE forced;
    CREATE FUNCTION one() RETURNS int RETURN 1;
    CREATE FUNCTION counted() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM orders);
    REVOKE EXECUTE ON FUNCTION counted FROM PUBLIC;
    CREATE PROCEDURE nothing() LANGUAGE sql AS '';
    CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int);
    CREATE SCHEMA empty;
    SELECT lo_create(0);
    GRANT SELECT ON orders, recent TO {report} WITH GRANT OPTION;
    GRANT UPDATE (note) ON orders TO {report};
    GRANT EXECUTE ON FUNCTION counted TO {report};
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {report};
"""

RIGHTS = """
    SELECT role, relname, privilege FROM unnest(%(roles)s::name[]) AS role, pg_class c,
        unnest('{SELECT, INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER, SELECT WITH GRANT OPTION}'::text[]) AS privilege
    WHERE relnamespace::regnamespace::text !~ '^(rolegate|pg_t)' AND has_table_privilege(role, c.oid, privilege)
    UNION SELECT role, proname, 'EXECUTE' FROM unnest(%(roles)s::name[]) AS role, pg_proc p
    WHERE pronamespace::regnamespace::text !~ '^rolegate' AND has_function_privilege(role, p.oid, 'EXECUTE')
    UNION SELECT role, nspname, privilege
    FROM unnest(%(roles)s::name[]) AS role, pg_namespace n, unnest('{USAGE, CREATE}'::text[]) AS privilege
    WHERE nspname !~ '^(rolegate|pg_t)' AND has_schema_privilege(role, n.oid, privilege)
"""

WHO = "CREATE OR REPLACE FUNCTION who() RETURNS name LANGUAGE sql AS 'SELECT current_user'"

OWNER_S_WORK = """
    INSERT INTO orders (note) VALUES (''); INSERT INTO lines SELECT max(id) FROM orders; DELETE FROM orders;
    TABLE most_recent; TABLE inventory; TABLE information_schema.tables; TABLE pg_stat_activity;
    REFRESH MATERIALIZED VIEW totals; ANALYZE orders; SELECT counted(), pg_get_viewdef('recent');
    SELECT 1 / count(*) FROM through_policy; CALL nothing();
    CREATE SCHEMA scratch; CREATE TEMP TABLE passing (); CREATE TABLE scratch.t ();
    CREATE TABLE spare (id serial PRIMARY KEY); CREATE SEQUENCE spare_extra OWNED BY spare.id;
    ALTER TABLE spare ADD b serial; CREATE INDEX ON spare (b); GRANT INSERT ON spare TO {intern};
    CREATE TABLE empty.tree (id int PRIMARY KEY REFERENCES empty.tree); INSERT INTO empty.tree VALUES (1);
    CREATE OR REPLACE FUNCTION one() RETURNS int RETURN 1;
    DROP TABLE spare, passing, empty.tree; DROP SCHEMA scratch CASCADE;
"""


def test_rights_stay_as_they_were_and_release_is_exact(legacy):
    login = f"LOGIN PASSWORD '{PASSWORD}'"
    legacy.role("report")
    legacy.role("intern")
    legacy.role("aloof", f"{login} NOINHERIT")
    legacy.role("member", f"{login} IN ROLE {legacy['app']}")
    legacy.script(SCHEMA)
    if legacy.superuser.execute("SELECT FROM pg_available_extensions WHERE name = 'citext'").rowcount:
        legacy.script("CREATE EXTENSION citext; ALTER TABLE orders ADD email citext UNIQUE")
    legacy.script("GRANT SELECT ON orders TO {intern}", "report")
    legacy.script("CREATE SCHEMA apart AUTHORIZATION {aloof} CREATE TABLE own (id serial)", None)
    legacy.script("CREATE TABLE superuser_s (); CREATE VIEW both_s AS SELECT FROM superuser_s, orders", None)

    def rights():
        return set(legacy.superuser.execute(RIGHTS, {"roles": [legacy[role] for role in ROLES]}))

    def work():
        legacy.script(OWNER_S_WORK)
        legacy.script("UPDATE orders SET note = ''; TABLE recent; SELECT counted()", "report")
        legacy.script("TABLE orders", "intern")
        legacy.script("INSERT INTO apart.own DEFAULT VALUES; CREATE TABLE apart.t (); DROP TABLE apart.t", "aloof")

    work()
    before, held = legacy.state(), rights()
    legacy.run("adopt")
    assert rights() == held
    work()
    assert legacy.gate.doctor() == []
    dump = run(legacy.cluster.bin("pg_dump"), "-sOx", "-n", "public", "-T", "superuser_s", legacy.dsn())
    assert "CREATE TABLE public.orders" in dump.stdout, dump.stderr

    admin = legacy.admin()
    for thing in ("TABLE orders", "VIEW inventory", "SEQUENCE tickets", "FUNCTION counted", "TABLE apart.own"):
        grants = admin.execute(f"SHOW GRANTS ON {thing}").fetchall()
        assert [(row[0], row[3]) for row in grants] == [("OWNERSHIP", "accountadmin")]
    admin.execute("TABLE both_s; INSERT INTO apart.own DEFAULT VALUES; CREATE TABLE apart.t (); DROP TABLE apart.t")
    admin.execute("ALTER TABLE orders ALTER note SET DEFAULT 'none'; REFRESH MATERIALIZED VIEW totals")
    admin.execute(f"GRANT SELECT ON TABLE {legacy.name}.* TO {legacy['intern']}_role")
    admin.execute(f"GRANT OWNERSHIP ON TABLE orders TO {legacy['report']}_role")
    admin.execute(f"GRANT OWNERSHIP ON FUNCTION nothing TO {legacy['report']}_role")
    work()

    legacy.run("release")
    assert legacy.state() == before
    work()


def test_what_is_made_on_either_side_serves_both_and_goes_to_its_maker_s_login(legacy):
    legacy.role("clerk")
    legacy.script("CREATE TABLE old (); GRANT SELECT ON old TO {clerk}")
    legacy.script(f"ALTER DATABASE {legacy.name} OWNER TO CURRENT_USER; GRANT ALL ON SCHEMA public TO {{app}}", None)
    legacy.script(WHO)
    legacy.run("adopt")
    admin, direct, proxied, clerk = legacy.admin(), legacy.direct(), legacy.proxied(), legacy.proxied("clerk")
    admin.execute(f"ALTER USER {legacy['clerk']} ENFORCE")

    direct.execute("CREATE TABLE made_directly (id serial)")
    proxied.execute("CREATE TABLE made_through (id serial)")
    for table in ("made_directly", "made_through"):
        for connection in (direct, proxied, admin):
            connection.execute(f"INSERT INTO {table} DEFAULT VALUES")
        with denied("SELECT", table):
            clerk.execute(f"TABLE {table}")
        with refused_upstream():
            legacy.script(f"TABLE {table}", "clerk")

    # Code that was there first means the user by current_user once it is defined through the proxy.
    assert proxied.execute("SELECT who()").fetchone() != (legacy["app"],)
    admin.execute(WHO)
    assert proxied.execute("SELECT who()").fetchone() == (legacy["app"],)

    # A role or a schema that is younger than the adoption waits for the next run.
    legacy.role("late")
    legacy.script("CREATE SCHEMA later CREATE TABLE t ()", None)
    with refused_upstream():
        legacy.script("TABLE pg_class", "late")
    legacy.run("adopt")
    legacy.script("TABLE pg_class", "late")
    proxied = legacy.proxied()
    proxied.execute("TABLE later.t")

    proxied.execute("CREATE VIEW inventory AS SELECT relname FROM pg_class")
    assert "catalog: rule _RETURN on view public.inventory" in legacy.run("release", "--accept-code", status=1)
    direct.execute("CREATE OR REPLACE VIEW inventory AS SELECT relname FROM pg_class")
    legacy.run("release")
    assert direct.execute("SELECT who()").fetchone() == (legacy["app"],)
    made = "SELECT DISTINCT relowner::regrole::text, relacl FROM pg_class WHERE relname LIKE 'made%'"
    assert direct.execute(made).fetchall() == [(legacy["app"], None)]


def test_the_superusers_default_privileges_give_away_nothing_of_rolegates(legacy):
    legacy.script("CREATE TABLE t ()")
    for kind in ("SCHEMAS", "TABLES"):
        legacy.script(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO {{app}}", None)
    legacy.run("adopt")
    given = """
        SELECT nspname FROM pg_namespace WHERE nspname ~ '^rolegate' AND has_schema_privilege(oid, 'CREATE')
        UNION SELECT relname FROM pg_class
        WHERE relnamespace = 'rolegate'::regnamespace AND relkind = 'r' AND has_table_privilege(oid, 'SELECT, INSERT')
    """
    assert legacy.direct().execute(given).fetchall() == []
