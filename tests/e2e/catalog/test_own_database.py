"""In a database of the account's own, roles with SHOW TABLES have PostgreSQL's catalog."""

import psycopg
import pytest

from proxy.catalog import native
from tests.e2e.adopt.legacy import Legacy
from tests.e2e.catalog.test_sealing import directly, dynamically, findings
from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant

COUNT = "SELECT count(*) FROM pg_class"


def dynamic(statement):
    return f"DO $do$ BEGIN EXECUTE $q${statement}$q$; END $do$"


def names(connection, query="SELECT relname FROM pg_class WHERE relname ~ '^t[0-9]$'"):
    return sorted(row[0] for row in connection.execute(query))


@pytest.fixture(scope="module")
def own(gate):
    with Tenant(gate, dedicated=True) as tenant:
        tenant.admin.execute("CREATE TABLE t1 (word varchar(5)); CREATE TABLE t2 (id serial)")
        yield tenant


@pytest.fixture(scope="module")
def upstream(gate, own):
    with gate.upstream() as home:
        query = "SELECT upstream FROM rolegate.database WHERE account_name = %s AND name = 'shop'"
        return home.execute(query, [own.name]).fetchone()[0]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT c.relname, format_type(atttypid, atttypmod), col_description(c.oid, attnum) FROM pg_class c"
        " JOIN pg_attribute ON attrelid = c.oid WHERE relname = 'zz_customers'",
        "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conname ~ 'zz'",
        "SELECT indexdef FROM pg_indexes WHERE indexname ~ 'zz'",
        "SELECT column_name, character_octet_length FROM information_schema.columns WHERE table_name ~ 'zz'",
        "SELECT attname, n_distinct FROM pg_stats WHERE tablename = 'zz_customers'",
        "SELECT pg_get_serial_sequence('zz_customers', 'zz_id'), pg_relation_size('zz_customers')",
    ],
)
def test_dynamic_sql_reads_the_catalog(own_mirror, query):
    def rows(dsn):
        with psycopg.connect(dsn) as connection:
            connection.execute(dynamic(f"CREATE TEMPORARY TABLE found AS {query}"))
            return sorted(connection.execute("TABLE found"), key=str)

    proxied, plain = rows(own_mirror.proxied), rows(own_mirror.plain)
    assert plain
    assert proxied == plain


@pytest.mark.parametrize(
    "query",
    [
        "SELECT (current_database() || '.public.zz_customers')::regclass",
        "SELECT relowner::regrole, relowner::regrole::text FROM pg_class WHERE relname = 'zz_customers'",
        "SELECT rolname FROM pg_class JOIN pg_roles r ON r.oid = relowner WHERE relname = 'zz_customers'",
        "SELECT json_object_keys(to_json(n)) FROM (SELECT * FROM pg_namespace LIMIT 1) n",
        "SELECT count(*) FROM information_schema.tables WHERE table_catalog = current_database()"
        " AND table_schema NOT IN ('pg_catalog', 'information_schema')",
    ],
)
def test_a_query_has_postgresqls_answer(own_mirror, query):
    proxied, plain = own_mirror.rows(query)
    assert plain
    assert proxied == plain


def test_a_catalogs_key_stands_for_its_columns_in_group_by(own_mirror, mirror):
    customers = "WHERE relname = 'zz_customers' GROUP BY"
    for query in (
        f"SELECT relname, rolname FROM pg_class c JOIN pg_roles r ON r.oid = relowner {customers} c.oid, rolname",
        "SELECT n.nspname FROM pg_namespace n WHERE nspname !~ '^pg_' GROUP BY n.oid ORDER BY 1",
        f"SELECT relname FROM (SELECT c.oid, c.relname FROM pg_class c {customers} 1) c",
        f"SELECT relname FROM (SELECT c.*, count(*) FROM pg_class c {customers}(oid)) c",
        f"SELECT name FROM (SELECT oid AS id, to_json(c.*) ->> 'relname' AS name FROM pg_class c {customers} id) c",
        f"SELECT pg_catalog.pg_class.relname FROM pg_catalog.pg_class {customers} pg_catalog.pg_class.oid",
        f"SELECT relname, relkind FROM pg_class c (id) {customers} DISTINCT id, ROLLUP (2) ORDER BY 2",
        f"SELECT relname, relkind FROM pg_class c {customers} c.oid, ROLLUP (relkind) ORDER BY 2",
        f"SELECT relname, upper(relkind::text) FROM pg_class c {customers} c.oid, ROLLUP (2) ORDER BY 2",
        f"SELECT attname FROM pg_attribute JOIN pg_class ON oid = attrelid {customers} attrelid, attnum ORDER BY 1",
        "SELECT string_agg(attname, ',' ORDER BY attnum), count(c.*), max(age(relfrozenxid)) >= 0, EXISTS (SELECT *"
        f" FROM pg_index) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid {customers} c.oid",
        "SELECT count(relkind) FROM (VALUES (1259::oid, 'pg_class'::name), (1259, 'x')) v (oid, relname)"
        " NATURAL LEFT JOIN pg_class GROUP BY oid",
    ):
        for each in own_mirror, mirror:
            proxied, plain = each.rows(query)
            assert proxied == plain != [], query


def test_no_catalog_has_a_row_of_rolegates(own_mirror):
    # A session's temporary schemas stay behind it.
    counts = (f"SELECT '{table}', count(*) FROM {table}" for table in sorted(native.TABLES - {"pg_namespace"}))
    proxied, plain = own_mirror.rows(" UNION ALL ".join(counts))
    assert dict(proxied) == dict(plain)


def test_a_catalog_can_be_copied(own):
    own.admin.execute("CREATE TEMPORARY TABLE copied AS SELECT * FROM pg_namespace")
    assert "public" in names(own.admin, "SELECT nspname FROM copied")


def test_a_lookup_by_name_uses_the_catalogs_index(own):
    plan = "\n".join(names(own.admin, "EXPLAIN SELECT oid FROM pg_class WHERE relname = 't1'"))
    assert "pg_class_relname_nsp_index" in plan


def test_the_catalog_follows_show_tables_in_that_database(own):
    user = own.user("ann", "viewer")
    own.admin.execute("CREATE DATABASE other DEDICATED; GRANT SELECT ON TABLE t1 TO viewer")
    own.admin.execute("GRANT SHOW TABLES ON DATABASE other TO viewer")
    own.connect("ann", database="other").execute(dynamic(COUNT))
    user.execute("PREPARE early AS SELECT relname FROM pg_class WHERE relname ~ '^t[0-9]$'")
    assert names(user) == names(user, "EXECUTE early") == ["t1"]
    with refused_upstream("pg_class"):
        user.execute(dynamic(COUNT))
    with refused_upstream("pg_class"):
        user.execute(dynamic("SELECT FROM rolegate_native.pg_class"))

    own.admin.execute("GRANT SHOW TABLES ON DATABASE shop TO viewer")
    user.execute("BEGIN")
    user.execute(dynamic(COUNT))
    user.execute(
        "PREPARE late AS SELECT relname FROM pg_class WHERE relname ~ '^t[0-9]$' AND format_type(23, NULL) > ''"
    )
    assert names(user) == names(user, "EXECUTE early") == names(user, "EXECUTE late") == ["t1", "t2"]
    own.admin.execute("REVOKE SHOW TABLES ON DATABASE shop FROM viewer")
    assert names(user) == names(user, "EXECUTE late") == ["t1"]
    with refused_upstream("pg_class"):
        user.execute(dynamic(COUNT))
    user.execute("ROLLBACK")
    own.admin.execute("DROP DATABASE other")


def test_adopting_again_marks_a_database_as_whole(gate):
    with Legacy(gate) as legacy:
        legacy.run("adopt", "--schema", "public")  # As an earlier version left it.
        session = legacy.proxied()
        with refused_upstream("pg_class"):
            session.execute(dynamic(COUNT))
        legacy.run("adopt")
        session.execute(dynamic(COUNT))


def test_a_prepared_statement_gets_the_filtered_catalog_once_its_role_has_changed(own):
    user = own.user("di", "looker", "plain")
    own.admin.execute("GRANT SHOW TABLES ON DATABASE shop TO looker; GRANT SELECT ON TABLE t1 TO plain")
    listing = "SELECT relname FROM pg_class WHERE relname ~ %s AND format_type(reltype, NULL) > '' ORDER BY 1"
    for role, tables in ("looker", [("t1",), ("t2",)]), ("plain", [("t1",)]), ("looker", [("t1",), ("t2",)]):
        user.execute(f"SET ROLE {role}", prepare=False)
        assert user.execute(listing, ["^t[0-9]$"], prepare=True).fetchall() == tables
    user.execute("TABLE pg_namespace", prepare=True)
    user.execute("SET ROLE plain", prepare=False)
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="must not change result type"):
        user.execute("TABLE pg_namespace", prepare=True)


def test_what_is_stored_shows_each_role_its_own_catalog(own):
    user = own.user("bob", "clerk")
    query = "SELECT relname FROM pg_class WHERE relname ~ '^t[0-9]$' AND format_type(reltype, NULL) <> ''"
    own.admin.execute(
        f"""CREATE VIEW listed AS {query};
        CREATE FUNCTION listing() RETURNS SETOF name LANGUAGE sql AS $${query}$$;
        GRANT SELECT ON VIEW listed TO clerk; GRANT EXECUTE ON FUNCTION listing TO clerk;
        GRANT SELECT ON TABLE t2 TO clerk"""
    )
    for source in "TABLE listed", "SELECT listing()":
        assert (names(own.admin, source), names(user, source)) == (["t1", "t2"], ["t2"])


@pytest.mark.parametrize("statement", [directly, dynamically])
def test_no_relation_shows_another_account_or_a_secret(gate, own, upstream, marked_neighbour, statement):
    with gate.upstream(upstream) as server:
        server.execute("INSERT INTO rolegate.lock_secret TABLE rolegate.lock_secret; ANALYZE")
        server.execute("DELETE FROM rolegate.lock_secret WHERE ctid = (SELECT max(ctid) FROM rolegate.lock_secret)")
        secrets = server.execute(
            "SELECT secret, channel, encode(inner_key, 'hex') FROM rolegate.lock_secret, rolegate.secret"
        ).fetchone()
        relations = server.execute(
            """SELECT relnamespace::regnamespace || '.' || relname, false FROM pg_class
            WHERE relkind IN ('r', 'v') AND (oid < 16384 OR relnamespace::regnamespace::text ~ '^rolegate')"""
        ).fetchall()
    pattern = "|".join([marked_neighbour.marker, marked_neighbour.name, *secrets])
    with own.connect() as onlooker:
        assert findings(onlooker, [("pg_class", True)], "^.[0-9]+,t1,", statement) == {"pg_class"}
        assert findings(onlooker, relations, pattern, statement) == set()


@pytest.mark.parametrize(
    "source",
    [
        *("pg_database", "pg_roles", "pg_auth_members", "pg_shdepend", "pg_db_role_setting", "pg_shdescription"),
        *("pg_stat_activity", "pg_locks", "pg_stat_database", "pg_seclabels", "pg_stat_get_activity(NULL)"),
        *("pg_describe_object(1262, 1, 0)", "pg_identify_object(1262, 1, 0)", "pg_has_role(10, 10, 'USAGE')"),
        *("pg_stat_all_tables", "pg_statio_sys_indexes", "pg_stat_get_tuples_inserted(1260)"),
    ],
)
def test_what_is_server_wide_stays_closed(own, source):
    with refused_upstream("permission denied"):
        own.admin.execute(dynamic(f"SELECT * FROM {source}"))


def test_counters_are_those_of_the_accounts_tables(own):
    assert names(own.admin, "SELECT relname FROM pg_stat_all_tables WHERE relname IN ('pg_authid', 't1')") == ["t1"]
    query = "SELECT pg_stat_get_tuples_inserted('pg_authid'::regclass), pg_stat_get_tuples_inserted('t1'::regclass)"
    assert own.admin.execute(query).fetchone() == (None, 0)


def test_the_doctor_mends_the_right_to_the_catalog(gate, own, upstream):
    role = upstream.replace("_db", "_c")
    with gate.upstream(upstream) as server:
        (grantor,) = server.execute(
            "SELECT grantor::regrole::text FROM pg_class, aclexplode(relacl)"
            " WHERE oid = 'pg_proc'::regclass AND grantee = %s::regrole",
            [role],
        ).fetchone()
        server.execute(f"GRANT SELECT ON pg_database TO {role}")
        server.execute(f"SET ROLE {grantor}; REVOKE SELECT ON pg_proc FROM {role}")
    assert sorted(line for line in gate.doctor(fix=True, superuser=True) if role in line) == [
        f"account {own.name}: {role} has SELECT on TABLE pg_database without a grant",
        f"account {own.name}: {role} lacks SELECT on TABLE pg_proc",
    ]
    own.admin.execute(dynamic("SELECT FROM pg_proc"))
    with refused_upstream("pg_database"):
        own.admin.execute(dynamic("SELECT FROM pg_database"))


def test_dynamic_sql_creates_a_schema_if_its_caller_may(own):
    user = own.user("cy", "builder")
    own.admin.execute("GRANT CREATE TABLE ON DATABASE shop TO builder")
    with refused_upstream("lacks CREATE SCHEMA"):
        user.execute(dynamic("CREATE SCHEMA y"))
    own.admin.execute("GRANT CREATE SCHEMA ON DATABASE shop TO builder")
    user.execute(dynamic("CREATE SCHEMA y CREATE TABLE inner_table (id serial)"))
    user.execute(dynamic("CREATE SCHEMA IF NOT EXISTS y"))
    user.execute("INSERT INTO y.inner_table DEFAULT VALUES")
    assert names(own.admin, "SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'y'") == ["builder"]
    with pytest.raises(psycopg.errors.ReservedName):
        user.execute(dynamic("CREATE SCHEMA rolegate_y"))
    admin = own.connect()
    for statement in (
        "CREATE SCHEMA z AUTHORIZATION $q$ || (SELECT 'builder'::regrole) || $q$",
        "CREATE SCHEMA z GRANT SELECT ON y.inner_table TO PUBLIC",
        "ALTER SCHEMA y RENAME TO z",
        "CREATE EXTENSION plpgsql",
        "CREATE PUBLICATION p",
    ):
        with refused_upstream("permission denied"):
            admin.execute(dynamic(statement))
    admin.execute("DO $$ BEGIN CREATE SCHEMA z AUTHORIZATION builder; CREATE SCHEMA AUTHORIZATION builder; END $$")
    user.execute("DROP SCHEMA y, z, builder CASCADE")


def test_code_grants_on_its_temporary_tables_only(own):
    own.admin.execute("CREATE ROLE helper; CREATE TEMPORARY TABLE scratch (id serial)")
    own.admin.execute(dynamic("GRANT ALL ON scratch, scratch_id_seq TO PUBLIC; REVOKE ALL ON scratch FROM PUBLIC"))
    own.admin.execute("DO $$ BEGIN GRANT SELECT ON scratch TO helper; END $$")
    own.admin.execute("DO $$ BEGIN EXECUTE format('GRANT INSERT ON scratch TO %s', 'helper'::regrole); END $$")
    assert names(own.admin, "SELECT has_table_privilege('helper', 'scratch', 'INSERT')") == [True]
    assert names(own.admin, "SELECT has_table_privilege('helper', 'scratch', 'SELECT')") == [True]
    for statement in (
        "GRANT SELECT ON t1 TO PUBLIC",
        "GRANT SELECT ON scratch, t1 TO PUBLIC",
        "GRANT SELECT (word) ON t1 TO PUBLIC",
        "GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC",
        "REVOKE ALL ON t1 FROM PUBLIC",
        "GRANT USAGE ON SEQUENCE t2_id_seq TO PUBLIC",
        "GRANT USAGE ON SCHEMA public TO PUBLIC",
        "GRANT SELECT ON scratch TO pg_monitor",
        "CREATE TABLE fresh (); GRANT SELECT ON fresh TO PUBLIC",
        "GRANT SELECT ON scratch TO PUBLIC; GRANT SELECT ON t1 TO PUBLIC",
    ):
        for isolation in "READ COMMITTED", "REPEATABLE READ":
            with refused_upstream("procedural code"), own.admin.transaction():
                own.admin.execute(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
                own.admin.execute(dynamic(statement))


def test_a_shared_database_names_dedicated_where_translation_stops(tenant):
    def hint(statement):
        with pytest.raises(psycopg.Error) as raised:
            tenant.admin.execute(statement)
        return raised.value.diag.message_hint or ""

    tenant.admin.execute("CREATE SCHEMA sales; CREATE TABLE sales.t (); CREATE TABLE t ()")
    for statement in (
        *(COUNT, "TABLE information_schema.tables", "SELECT format_type(23, NULL)", "CREATE SCHEMA y"),
        *("TABLE public.t", "TABLE sales.t", "CREATE TABLE sales.u ()", "SELECT sales.f()"),
        *("DROP TABLE public.t", 'DROP INDEX "public".i', "DROP FUNCTION public.f", "SELECT pg_advisory_lock(1)"),
    ):
        assert "DEDICATED" in hint(dynamic(statement)), statement
    assert "DEDICATED" in hint("SELECT query_to_xml('TABLE public.t', true, true, '')")
    for statement in (
        *(dynamic(f"TABLE {name}") for name in ("missing", "pg_roles", "pg_stat_activity", "pg_stat_user_tables")),
        *(
            f"DO $$ BEGIN {each}; END $$"
            for each in ("PERFORM FROM sales.missing", "PERFORM FROM pg_authid", "DROP TABLE public.missing")
        ),
        *("TABLE sales.missing", dynamic("DROP TABLE missing")),
    ):
        assert "DEDICATED" not in hint(statement), statement
