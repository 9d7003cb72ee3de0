"""The same statements go to a tenant and to a database of plain PostgreSQL, and must give the same answers."""

# ruff: noqa: E501

import psycopg
import pytest

from tests.support.tenant import Tenant

DIAGNOSTICS = (
    *("sqlstate", "message_primary", "message_detail", "message_hint", "statement_position"),
    *("schema_name", "table_name", "constraint_name", "datatype_name"),
)

SCRIPTS = [
    # Names going in
    """SELECT public.customers.name, public, 'public.x' AS "public.y" FROM public.customers ORDER BY 1""",
    "SELECT public.public FROM customers AS public",
    "SELECT public.longest(name), 'a' OPERATOR(public.<|>) 'bb', public.mood 'public' FROM public.customers",
    """SELECT count(*) FROM pg_catalog.pg_attribute WHERE pg_catalog.pg_attribute.attrelid = '"Sales Dept".orders'::regclass""",
    "SELECT pg_relation_size('public.partners'), pg_get_serial_sequence('public.customers', 'id')",
    "SELECT setval(pg_get_serial_sequence('public.log', 'id'), 7), currval('public.log_id_seq')",
    "SELECT setval(name, 5) FROM (VALUES ('public.log_id_seq')) AS v (name)",
    "CREATE SCHEMA app; ALTER TABLE public.log SET SCHEMA app; SELECT count(*) FROM app.log; DROP SCHEMA app CASCADE",
    "ALTER SCHEMA public RENAME TO old; SELECT count(*) FROM old.customers; SELECT * FROM public.customers",
    "CREATE TEMP TABLE customers (a int); TABLE pg_temp.customers; SELECT count(*) FROM public.customers",
    """DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'app') THEN CREATE SCHEMA app; END IF;
       CREATE TABLE app.t AS SELECT name FROM public.customers; END $$; SELECT * FROM app.t ORDER BY 1""",
    "SELECT count(*), regtype('public.mood') FROM pg_class WHERE oid::regclass IN ('public.log', 'public.customers')",
    "DO $$ DECLARE t regclass := 'public.log'; BEGIN RAISE NOTICE '%', t; END $$",
    # Names coming out
    """SELECT * FROM pg_partition_tree('"Sales Dept".orders') ORDER BY relid::text""",
    """SELECT t.*, relid::text, 'of ' || parentrelid FROM pg_partition_tree('"Sales Dept".orders') t (relid) JOIN pg_class c ON c.oid = relid ORDER BY relname""",
    """SELECT pg_partition_ancestors('"Sales Dept".orders_2024'), 1""",
    """SELECT * FROM pg_partition_ancestors('"Sales Dept".orders_2024')""",
    """WITH x (r) AS (SELECT oid::regclass, relname FROM pg_class WHERE relname = 'orders'), y AS (SELECT * FROM x) SELECT r, r::text, y . * FROM y""",
    """SELECT s.r, o.r FROM (SELECT '"Sales Dept".best'::regclass AS r) s, (SELECT 7 AS r) o""",
    """SELECT r FROM (SELECT 1259::oid AS r) o JOIN (SELECT 'pg_class'::regclass AS r) s USING (r)""",
    """WITH x AS (SELECT 'log'::regclass AS r) SELECT r FROM (WITH x AS (SELECT 7 AS r) SELECT r FROM x) s""",
    """SELECT (SELECT r FROM (SELECT 7 AS r) i) FROM (SELECT 'log'::regclass AS r) o""",
    """SELECT coalesce(to_regclass('"Sales Dept".best'), 'log'), coalesce('pg_class'::regclass, 0::oid), ((SELECT '"Sales Dept".best'::regclass))""",
    """SELECT CASE WHEN CASE 1 WHEN 1 THEN true END THEN '"Sales Dept".best'::regclass END, CASE WHEN false THEN NULL ELSE pg_typeof(home) END::text FROM customers""",
    """SELECT DISTINCT tableoid::regclass FROM "Sales Dept".orders_2024 ORDER BY tableoid::regclass""",
    """SELECT DISTINCT ON (tableoid::regclass) tableoid::regclass, total FROM "Sales Dept".orders_2024 ORDER BY 1""",
    "SELECT oid::regclass, oid::regclass AS t FROM pg_class WHERE relname IN ('log', 'partners') ORDER BY 1; SELECT oid::regclass AS t FROM pg_class WHERE relname IN ('log', 'partners') ORDER BY t DESC",
    """SELECT tableoid::regclass, pg_relation_size(tableoid::regclass) > 0 FROM "Sales Dept".orders GROUP BY 1 ORDER BY 1""",
    """SELECT r, grouping(r) FROM (SELECT '"Sales Dept".best'::regclass r) s GROUP BY ROLLUP (1) ORDER BY s.r""",
    "WITH x AS (SELECT 'log'::regclass r) TABLE x; SELECT DISTINCT * FROM (SELECT 'log'::regclass r) s ORDER BY s.r",
    "SELECT (SELECT s.oid FROM (SELECT oid::regclass FROM pg_class WHERE relname = 'best') s) ORDER BY 1",
    "SELECT 'log'::regclass AS t, 'customers'::regclass AS t ORDER BY t",
    "SELECT entry FROM log ORDER BY id",
    "PREPARE q AS SELECT * FROM public.log; SELECT statement FROM pg_prepared_statements WHERE name = 'q'; DEALLOCATE q",
    "DECLARE c CURSOR FOR SELECT current_query() FROM public.customers; SELECT statement FROM pg_cursors WHERE name = 'c'; FETCH c",
    """SELECT '"Sales Dept".orders'::regclass, 'public.log'::regclass, to_regclass('"Sales Dept".best'), to_regclass('a.b')""",
    """SELECT tableoid::regclass, count(*) FROM "Sales Dept".orders GROUP BY tableoid::regclass ORDER BY 2, tableoid::regclass::text""",
    "SELECT pg_typeof(home), pg_typeof(home)::text, 'in ' || pg_typeof(home) FROM customers",
    "SELECT oid::regprocedure, pronamespace::regnamespace, proconfig, prosrc FROM pg_proc WHERE proname = 'count_for'",
    "SELECT 'public'::regnamespace::text, name::regnamespace FROM (VALUES ('public')) AS v (name)",
    "SELECT pg_get_functiondef('public.note'::regproc), pg_get_viewdef('public.spending'::regclass)",
    "SELECT qualified FROM own_tables WHERE relname LIKE '%orders%' ORDER BY 1",
    "SELECT information_schema._pg_truetypid(a.*, t.*) FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid WHERE attname = 'entry'",
    # The search path
    "SHOW search_path; SELECT current_schema, current_schema(), current_schemas(true), current_setting('search_path')",
    """SET search_path = "Sales Dept", nowhere, PUBLIC; SHOW search_path; SELECT count(*), current_schema FROM orders""",
    "SET search_path = ''; SHOW search_path; SELECT current_schema; CREATE TABLE t ()",
    "SET SCHEMA 'Sales Dept'; SELECT count(*) FROM orders; RESET search_path; SHOW search_path; TABLE orders",
    "SAVEPOINT s; SET LOCAL search_path = pg_catalog; SHOW search_path; ROLLBACK TO s; SHOW search_path",
    """SELECT set_config('search_path', '"Sales Dept", public', true); SHOW search_path; SELECT count(*) FROM orders""",
    "SET search_path = information_schema; SELECT table_schema FROM tables WHERE table_name = 'orders'",
    """DO $$ BEGIN SET search_path = "Sales Dept"; END $$; SHOW search_path; SELECT count(*) FROM orders""",
    # Errors
    "SELECT 'é', current_user FROM public.customers, public.nothing",
    "SELECT public.slug('é'), nothing FROM public.customers",
    "SELECT * FROM nowhere.t",
    "CREATE TABLE nowhere.t ()",
    "DROP SCHEMA nowhere",
    'DROP SCHEMA "Sales Dept"',
    "DROP TABLE IF EXISTS nowhere.t, public.nothing",
    'SELECT "Sales Dept".count_for(true)',
    "SELECT 1, 'public.nothing'::regclass",
    'SELECT NULL::"Sales Dept".address + 1',
    "SELECT * FROM nowhere.public.t",
    """INSERT INTO "Sales Dept".orders (customer, placed) VALUES (99, '2024-01-01')""",
    "SELECT (-1)::public.price",
    "CREATE FUNCTION f() RETURNS int LANGUAGE sql AS $$ SELECT public.customers.id, nothing FROM public.customers $$",
    "CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS $$ BEGIN TABLE public.log; SELEC 1; END $$",
    "DO $$ BEGIN PERFORM FROM public.nothing; END $$",
    # Plans
    """EXPLAIN (VERBOSE, COSTS OFF) SELECT "Sales Dept".count_for(id), 'public' FROM ONLY public.customers""",
    """EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) SELECT "Sales Dept".count_for(customer) FROM "Sales Dept".orders""",
    "EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) SELECT current_user, session_user, current_schema",
    """EXPLAIN (VERBOSE, COSTS OFF, FORMAT XML) INSERT INTO public.log (entry) VALUES (current_user)""",
]


@pytest.fixture(scope="module", params=[False, True], ids=["shared", "dedicated"])
def furnished(request, gate, rich_schema):
    with Tenant(gate, dedicated=request.param) as tenant:
        tenant.admin.execute(rich_schema)
        yield tenant


@pytest.fixture(scope="module")
def direct(cluster, rich_schema):
    """A database of its own, since no rollback undoes what the scripts do to sequences."""
    with cluster.connect(cluster.create_database("plain")) as connection:
        connection.execute(rich_schema)
        yield connection


def transcript(connection, script):
    """Statements are separated by a semicolon and a space, outside dollar quotes. All is rolled back."""
    said = []

    def hear(notice):
        said.append({field: value for field in DIAGNOSTICS if (value := getattr(notice, field))})

    connection.add_notice_handler(hear)
    try:
        with connection.transaction(force_rollback=True):
            for statement in statements(script):
                cursor = connection.execute(statement)
                rows = cursor.description and ([column.name for column in cursor.description], cursor.fetchall())
                said.append((cursor.statusmessage, rows))
    except psycopg.Error as error:
        hear(error.diag)
    connection.remove_notice_handler(hear)
    return said


def statements(script):
    pieces = script.split("$$")
    pieces[::2] = [piece.replace("; ", "\0") for piece in pieces[::2]]
    return "$$".join(pieces).split("\0")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script[:60])
def test_answers_as_postgresql_does(furnished, direct, script):
    for ours, theirs in zip(transcript(furnished.admin, script), transcript(direct, script), strict=True):
        assert ours == theirs, f"\n{ours}\n{theirs}"


@pytest.mark.parametrize("binary", [False, True])
def test_a_name_may_be_a_parameter(furnished, binary):
    def value(query, parameter):
        return furnished.admin.execute(query, [parameter], binary=binary, prepare=True).fetchone()[0]

    oid = value("SELECT %s::regclass::oid", '"Sales Dept".orders')
    assert value("SELECT relname FROM pg_class WHERE oid = %s::regclass", oid) == "orders"
    assert value("SELECT %s::regclass::text", oid) == '"Sales Dept".orders'
    assert value("SELECT nextval(%s)", '"Sales Dept".ticket') > 100


def test_one_shape_with_other_literals_names_other_things(furnished):
    for name in ("log", '"Sales Dept".orders', "customers", '"Sales Dept".best'):
        written = name if "." in name else f"public.{name}"
        assert furnished.admin.execute(f"SELECT '{written}'::regclass::text").fetchone() == (name,)


def test_row_data_is_never_rewritten(gate, furnished):
    with gate.upstream() as upstream:
        names = [row[0] for row in upstream.execute("SELECT nspname::text || '.t' FROM pg_namespace")]
    rows = furnished.admin.execute("SELECT name, 'public.log'::regclass FROM unnest(%s::text[]) name", [names])
    assert [name for name, _ in rows] == names


def test_current_user_is_the_user_in_queries_defaults_policies_and_bodies(tenant):
    ann, bob = tenant.user("ann", "clerk"), tenant.user("bob", "clerk")
    tenant.admin.execute("""
        CREATE TABLE notes (author text DEFAULT current_user);
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON notes TO clerk USING (author = current_user);
        CREATE FUNCTION me() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN session_user || current_role(); END';
        GRANT SELECT, INSERT ON notes TO clerk;
        GRANT EXECUTE ON FUNCTION me TO clerk
    """)
    for user in (ann, bob):
        user.execute("INSERT INTO notes DEFAULT VALUES")
    assert bob.execute("SELECT author, me() FROM notes").fetchall() == [("bob", "bobclerk")]

    keywords = ["current_user", "user", "session_user", "current_role", "current_catalog"]
    cursor = ann.execute(f"SELECT {', '.join(keywords)}, current_role(), current_account_name()")
    assert cursor.fetchone() == ("ann", "ann", "ann", "clerk", "shop", "clerk", tenant.name)
    assert [column.name for column in cursor.description][:5] == keywords


def test_the_users_own_schema_comes_first(tenant):
    ann = tenant.user("ann", "ACCOUNTADMIN")
    tenant.admin.execute("CREATE SCHEMA ann; CREATE TABLE ann.t AS SELECT 'own'; CREATE TABLE t AS SELECT 'public'")
    for connection, expected in ((tenant.admin, "public"), (ann, "own")):
        assert connection.execute("TABLE t").fetchone() == (expected,)
        connection.execute('SET search_path = "$user", public')
        assert connection.execute("TABLE t").fetchone() == (expected,)
