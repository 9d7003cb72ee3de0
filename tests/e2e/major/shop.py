"""The same database in each placement, with what an upgrade could lose, and the checks that it has not."""

from contextlib import ExitStack
from dataclasses import dataclass, field

import psycopg

from tests.e2e.adopt import legacy
from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import PASSWORD, Tenant

PLACEMENTS = ("shared", "dedicated", "adopted")

CONTENTS = f"""
    CREATE SCHEMA sales;
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE DOMAIN small AS integer CHECK (VALUE < 10);
    CREATE TABLE sales.notes (id serial PRIMARY KEY, author name DEFAULT current_user, body text);
    ALTER TABLE sales.notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON sales.notes USING (
        author = current_user AND EXISTS (SELECT FROM pg_roles WHERE rolname = current_user));
    CREATE TABLE salaries (id integer PRIMARY KEY, amount integer CHECK (current_setting('server_encoding') <> ''));
    INSERT INTO salaries VALUES (1, 100);
    CREATE MATERIALIZED VIEW by_key AS SELECT id, amount FROM salaries GROUP BY id;
    CREATE FUNCTION is_type(n text) RETURNS boolean LANGUAGE sql STABLE
        RETURN EXISTS (SELECT FROM pg_type WHERE typname = n) AND EXISTS (SELECT FROM information_schema.schemata);
    CREATE FUNCTION is_known(n text) RETURNS boolean LANGUAGE sql STABLE AS 'SELECT public.is_type(n)';
    CREATE TABLE kinds (kind text CHECK (is_known(kind)), who name CHECK (current_user <> ''));
    INSERT INTO kinds VALUES ('int4');
    CREATE MATERIALIZED VIEW stamped AS SELECT current_database();
    CREATE VIEW me AS SELECT current_user AS who, current_database() AS place, current_schema AS schema;
    CREATE VIEW relations AS SELECT c.* FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = 'sales';
    CREATE VIEW attributes AS SELECT attname, attstattarget, attcacheoff, format_type(atttypid, atttypmod)
        FROM pg_attribute WHERE attrelid = 'sales.notes'::regclass AND attnum > 0;
    CREATE VIEW fields AS SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'notes';
    CREATE VIEW activity AS SELECT usename FROM pg_stat_activity WHERE pid = pg_backend_pid();
    CREATE MATERIALIZED VIEW snapshot AS SELECT relname::text, format_type(reltype, NULL) FROM relations;
    CREATE FUNCTION columns_of(t regclass) RETURNS bigint LANGUAGE sql
        RETURN (SELECT count(*) FROM pg_attribute WHERE attrelid = t AND attnum > 0);
    CREATE FUNCTION cheer(moods mood[]) RETURNS integer LANGUAGE sql AS 'SELECT 1';
    CREATE FUNCTION cheer(one mood) RETURNS integer LANGUAGE sql AS 'SELECT 2';
    CREATE TYPE "mood[]" AS ENUM ();
    CREATE FUNCTION cheer(namesake "mood[]") RETURNS integer LANGUAGE sql AS 'SELECT 3';
    CREATE ROLE reader; CREATE ROLE keeper;
    CREATE USER ann PASSWORD '{PASSWORD}'; GRANT reader TO ann;
    CREATE USER bob PASSWORD '{PASSWORD}'; GRANT reader TO bob;
    CREATE USER eve PASSWORD '{PASSWORD}'; ALTER USER eve LOCK;
    GRANT SELECT, INSERT ON TABLE sales.notes TO reader; GRANT SELECT ON VIEW me TO reader;
    GRANT EXECUTE ON FUNCTION cheer(mood[]) TO reader; GRANT OWNERSHIP ON TABLE salaries TO keeper
"""

QUERIES = (
    "TABLE me",
    "SELECT relname, relkind, relhasindex, relrowsecurity FROM relations ORDER BY 1",
    "SELECT attname, format_type FROM attributes ORDER BY 1",
    "TABLE fields ORDER BY 1",
    "TABLE activity",
    "TABLE by_key",
    "SELECT * FROM kinds, stamped",
    "SELECT columns_of('sales.notes'::regclass)",
    "SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = 'sales.notes'::regclass ORDER BY adnum",
    *(f"SHOW {what}" for what in ("USERS", "ROLES", "TABLES", "GRANTS FOR ann", "GRANTS ON TABLE salaries")),
)


@dataclass
class Shop:
    account: str
    database: str
    admin_password: str
    answers: list = field(default_factory=list)

    def connect(self, gate: Gate, user: str = "admin") -> psycopg.Connection:
        password = self.admin_password if user == "admin" else PASSWORD
        return gate.connect(f"{self.account}:{user}", password, self.database)

    def ask(self, gate: Gate) -> list:
        with self.connect(gate) as admin:
            return [admin.execute(query).fetchall() for query in QUERIES]

    def check(self, gate: Gate) -> None:
        for query, before, after in zip(QUERIES, self.answers, self.ask(gate), strict=True):
            assert before == after, (query, before, after)
        with ExitStack() as stack:
            admin, ann, bob = (stack.enter_context(self.connect(gate, user)) for user in ("admin", "ann", "bob"))
            definitions = admin.execute(
                "SELECT string_agg(definition, '') FROM pg_views WHERE schemaname = 'public' AND viewname <> 'v'"
            )
            (text,) = definitions.fetchone()
            assert ("FROM pg_attribute" in text, "rg:" in text, "rolegate" in text) == (True, False, False), text
            assert admin.execute("SELECT count(*) FROM snapshot").fetchone() in [(0,), (3,)]  # Never others' rows.
            admin.execute("REFRESH MATERIALIZED VIEW snapshot")
            assert admin.execute("SELECT count(*) FROM snapshot").fetchone() == (3,)

            bob.execute("INSERT INTO sales.notes (body) VALUES ('after')")
            assert ann.execute("SELECT author, body FROM sales.notes").fetchall() == [("ann", "before")]
            assert bob.execute("SELECT DISTINCT author, body FROM sales.notes").fetchall() == [("bob", "after")]
            assert ann.execute("SELECT who, cheer('{sad}'::mood[]) FROM me").fetchall() == [("ann", 1)]
            with refused_upstream("cheer"):
                ann.execute("SELECT cheer('sad'::mood)")
            with denied("SELECT", "salaries"):
                ann.execute("TABLE salaries")
            with refused_upstream("salaries"):
                ann.execute("DO $$ BEGIN PERFORM FROM salaries; END $$")
            with refused_upstream("pg_class"):
                ann.execute("DO $$ BEGIN EXECUTE 'SELECT FROM pg_' || 'class'; END $$")
            with refused_upstream():
                ann.execute("DO $$ BEGIN CREATE TEMPORARY TABLE t (); END $$")

            admin.execute("CREATE FUNCTION later() RETURNS integer RETURN 1; GRANT EXECUTE ON FUNCTION later TO reader")
            assert ann.execute("SELECT later()").fetchone() == (1,)
            admin.execute("DROP FUNCTION later; REVOKE SELECT ON TABLE sales.notes FROM reader")
            with refused_upstream("notes"):
                ann.execute("DO $$ BEGIN PERFORM FROM sales.notes; END $$")
            admin.execute("GRANT SELECT ON TABLE sales.notes TO reader")


def fill(gate: Gate, placement: str) -> Shop:
    if placement == "adopted":
        with legacy.Legacy(gate) as old:
            old.script("CREATE TABLE inherited AS SELECT 1 AS n")
            old.run("adopt")
            old.admin()
            shop = Shop(old.name, old.name, legacy.PASSWORD)
    else:
        with Tenant(gate, dedicated=placement == "dedicated") as tenant:
            shop = Shop(tenant.name, "shop", PASSWORD)
    with shop.connect(gate) as admin:
        admin.execute(CONTENTS)
    with shop.connect(gate, "ann") as ann:
        ann.execute("INSERT INTO sales.notes (body) VALUES ('before')")
    shop.answers = shop.ask(gate)
    return shop


def pre_upgrade(gate: Gate) -> str:
    done = gate.run("pre-upgrade", superuser=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
