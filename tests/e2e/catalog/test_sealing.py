"""Nothing of another tenant, or of Rolegate, can be read from the catalog."""

import re

import psycopg
import pytest

from tests.support.refusals import refused_upstream

NOTHING = r"\?\?\?|\(,+\)|unknown \(OID=[0-9]+\)"
ROLEGATES_OWN = r"rolegate|\mrg_[0-9]+_[0-9a-f]{16}|\mrg[_0-9a-z]+_[urod][0-9]+\M"


@pytest.fixture(scope="module")
def relations(mirror):
    """Every catalog relation that the server has, and whether an ordinary role may read it on plain PostgreSQL."""
    return mirror.rows(
        """SELECT relnamespace::regnamespace::text || '.' || relname, has_table_privilege(oid, 'SELECT') FROM pg_class
        WHERE relkind IN ('r', 'v') AND relnamespace::regnamespace::text IN ('pg_catalog', 'information_schema')"""
    )[1]


@pytest.fixture(scope="module")
def foreign_oids(gate, marked_neighbour):
    """The OIDs of the neighbour's marked objects, whatever their class."""
    with gate.upstream() as upstream:
        return upstream.execute(
            """SELECT DISTINCT classid::int8, objid::int8 FROM pg_depend
            WHERE objid >= 16384 AND pg_describe_object(classid, objid, 0) LIKE %s""",
            [f"%{marked_neighbour.marker}%"],
        ).fetchall()


@pytest.fixture
def onlooker(mirror):
    with psycopg.connect(mirror.proxied, autocommit=True) as connection:
        yield connection


def findings(connection, relations, pattern, statement):
    """The relations in which `statement`, given a query for matching rows, finds some."""
    found = set()
    # The statement itself shows in pg_stat_activity, so the pattern is in a setting.
    connection.execute("SELECT set_config('test.pattern', %s, false)", [pattern])
    for relation, readable in relations:
        query = f"SELECT 1 FROM {relation} t WHERE t::text ~* (SELECT current_setting($p$test.pattern$p$))"
        try:
            if statement(connection, query):
                found.add(relation)
        except psycopg.errors.InsufficientPrivilege:
            if readable and statement is not dynamically:
                raise
    return found


def directly(connection, query):
    return connection.execute(query).fetchone()


def in_a_block(connection, query):
    try:
        connection.execute(f"DO $$ BEGIN IF EXISTS ({query}) THEN RAISE 'found'; END IF; END $$")
    except psycopg.errors.RaiseException:
        return True
    return False


def dynamically(connection, query):
    try:
        connection.execute(
            f"DO $$ DECLARE n int; BEGIN EXECUTE reverse($q${query[::-1]}$q$) INTO n; ASSERT n IS NULL; END $$"
        )
    except psycopg.errors.AssertFailure:
        return True
    return False


def test_the_marker_is_found_by_its_own_tenant(marked_neighbour, relations):
    found = findings(marked_neighbour.session, relations, marked_neighbour.marker, directly)
    expected = "class attribute type enum proc constraint trigger rewrite policy description namespace roles database"
    expected += " collation ts_config ts_dict statistic_ext stats stat_activity stat_user_tables prepared_statements"
    assert found >= {f"pg_catalog.pg_{name}" for name in expected.split()} | {"information_schema.columns"}


@pytest.mark.parametrize("statement", [directly, in_a_block, dynamically])
def test_no_catalog_relation_shows_the_marker(marked_neighbour, onlooker, relations, statement):
    assert len(relations) > 190
    assert findings(onlooker, relations, marked_neighbour.marker, statement) == set()


def test_a_dedicated_database_shows_no_marker_either(new_tenant, marked_neighbour, relations):
    pattern = f"{marked_neighbour.marker}|{ROLEGATES_OWN}"
    assert findings(new_tenant(dedicated=True).admin, relations, pattern, directly) == set()


@pytest.mark.parametrize("language", ["sql", "plpgsql"])
def test_a_function_sees_its_callers_catalog(tenant, marked_neighbour, language):
    query = "SELECT string_agg(relname, ' ') FROM pg_catalog.pg_class WHERE relname ~ 'customers$'"
    body = query if language == "sql" else f"BEGIN RETURN ({query}); END"
    tenant.admin.execute("CREATE TABLE my_customers ()")
    tenant.admin.execute(f"CREATE FUNCTION look() RETURNS text LANGUAGE {language} SECURITY DEFINER AS $${body}$$")
    assert tenant.admin.execute("SELECT look()").fetchone() == ("my_customers",)


@pytest.mark.parametrize("statement", [in_a_block, dynamically])
def test_the_search_from_procedural_code_can_find_things(onlooker, statement):
    relation = "pg_catalog.pg_class" if statement is in_a_block else "zz_customers"
    assert findings(onlooker, [(relation, True)], "zz", statement) == {relation}


def test_no_catalog_relation_shows_rolegate(onlooker, relations):
    assert findings(onlooker, relations, ROLEGATES_OWN, directly) == set()


def test_no_catalog_relation_shows_a_neighbours_oid(onlooker, relations, foreign_oids):
    counters = re.compile("pg_stat|pg_settings|pg_locks|pg_timezone")
    oids = "|".join(str(oid) for _, oid in foreign_oids)
    tables = [row for row in relations if not counters.search(row[0]) and row[0].startswith("pg_catalog")]
    assert findings(onlooker, tables, rf"[(,]({oids})[,)]", directly) == set()


def test_no_function_describes_a_neighbours_object(gate, marked_neighbour, onlooker, foreign_oids):
    fillers = {"boolean": "false", "integer": "0", "smallint": "1::int2", "name": "'pg_class'", "text": "'main'"}
    with gate.upstream() as upstream:
        functions = upstream.execute(
            """SELECT proname, string_to_array(oidvectortypes(proargtypes), ', ') FROM pg_proc
            WHERE pronamespace = 'pg_catalog'::regnamespace AND proargtypes[0] IN ('oid'::regtype, 'regclass'::regtype)
                AND proname ~ '^pg_get|description|format_type|_size$|to_xmlschema|^pg_partition|^pg_stat_get'"""
        ).fetchall()
    calls = [
        f"{name}({', '.join(['id', *(fillers[type] for type in types[1:])])})"
        for name, types in functions
        if set(types[1:]) <= set(fillers)
    ]
    calls += ["pg_describe_object(class, id, 0)", "(pg_identify_object(class, id, 0)).identity"]
    calls += ["pg_identify_object_as_address(class, id, 0)", "record_in('(,)', id, -1)"]
    classes, ids = map(list, zip(*foreign_oids, strict=True))
    answered = 0
    for call in calls:
        query = f"SELECT ({call})::text FROM unnest(%s::oid[], %s::oid[]) o (class, id)"
        try:
            answers = {answer for (answer,) in onlooker.execute(query, [classes, ids])}
        except psycopg.errors.InsufficientPrivilege:
            continue
        answered += 1
        assert all(answer is None or re.fullmatch(NOTHING, answer) for answer in answers), call
    assert answered > 25


@pytest.mark.parametrize(
    "call",
    [
        "pg_get_functiondef(1::oid)",
        "format_type(1, 1)",
        "obj_description(1, ''pg_class'')",
        "pg_stat_get_activity(NULL)",
        "pg_stat_get_backend_idset()",
        "pg_lock_status()",
        "pg_advisory_lock(1)",
        "pg_notify(''a'', ''b'')",
        "pg_terminate_backend(1)",
        "lo_create(0)",
        "pg_get_userbyid(10)",
    ],
)
def test_dynamic_sql_cannot_call_the_originals(onlooker, call):
    with refused_upstream("permission denied"):
        onlooker.execute(f"DO $$ BEGIN EXECUTE 'SELECT ' || '{call}'; END $$")


def test_a_condition_never_sees_a_hidden_row(tenant, marked_neighbour):
    tenant.admin.execute(
        """CREATE TABLE mine (id int);
        CREATE FUNCTION tell(anyelement) RETURNS boolean LANGUAGE plpgsql IMMUTABLE COST 0.0001
        AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$"""
    )
    told = []
    tenant.admin.add_notice_handler(lambda notice: told.append(notice.message_primary))
    tenant.admin.execute("SET enable_bitmapscan = off; SET enable_indexscan = off")
    for source, column in [
        ("pg_class", "relname"),
        ("pg_enum", "enumlabel"),
        ("pg_roles", "rolname"),
        ("pg_database", "datname"),
        ("pg_stats", "histogram_bounds"),
        ("pg_stat_activity", "application_name"),
        ("information_schema.tables", "table_name"),
    ]:
        tenant.admin.execute(f"SELECT count(*) FROM {source} WHERE tell({column})")
    assert "mine" in told
    assert not [text for text in told if marked_neighbour.marker in text]


@pytest.mark.parametrize(
    ("source", "column", "word"),
    [
        ("pg_class", "relname", "{}_customers"),
        ("pg_attribute", "attname", "{}_name"),
        ("pg_enum", "enumlabel", "{}_sad"),
    ],
)
def test_a_plan_does_not_tell_a_right_guess_from_a_wrong_one(tenant, marked_neighbour, source, column, word):
    def counts(guess):
        query = f"EXPLAIN (ANALYZE, FORMAT JSON) SELECT FROM {source} WHERE {column} = '{word.format(guess)}'"
        plan = str(tenant.admin.execute(query).fetchone())
        assert not re.search(rf"Index Cond': [^,]*{column}", plan)
        return re.findall(r"'Actual Rows': [0-9.]+", plan)

    for cost in "DEFAULT", "0":
        tenant.admin.execute(f"SET cpu_operator_cost = {cost}")
        assert counts(marked_neighbour.marker) == counts("wrong")


def test_a_tenants_operator_does_not_run_inside_a_definer(tenant):
    tenant.admin.execute(
        """CREATE VIEW v AS SELECT 1 AS one;
        CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
        CREATE OPERATOR public.= (function = trap, leftarg = oid, rightarg = oid);
        SET search_path = public, pg_catalog"""
    )
    assert tenant.admin.execute("SELECT pg_get_viewdef('v'::regclass)").fetchone() == (" SELECT 1 AS one;",)


def test_claiming_a_neighbours_database_shows_nothing(gate, tenant, marked_neighbour):
    with gate.upstream() as upstream:
        query = "SELECT id FROM rolegate.database WHERE name = %s"
        (database,) = upstream.execute(query, [f"{marked_neighbour.marker}_database"]).fetchone()
    tenant.admin.execute(
        f"""DO $$ BEGIN
            EXECUTE 'SET LOCAL role' || 'gate.database = {database}';
            ASSERT NOT EXISTS (SELECT FROM pg_class WHERE oid >= 16384);
        END $$"""
    )
    with refused_upstream("none of its account's databases"):
        tenant.admin.execute(
            f"DO $$ BEGIN EXECUTE 'SET LOCAL role' || 'gate.database = {database}'; PERFORM pg_advisory_lock(1); END $$"
        )


@pytest.mark.parametrize(("statement", "name"), [(b"SELECT enum_range($1)", "mood"), (b"SELECT ($1).*", "customers")])
def test_a_parameter_cannot_have_a_neighbours_type(marked_neighbour, onlooker, statement, name):
    query = "SELECT oid FROM pg_type WHERE typname = %s"
    (own,) = onlooker.execute(query, [f"zz_{name}"]).fetchone()
    (foreign,) = marked_neighbour.session.execute(query, [f"{marked_neighbour.marker}_{name}"]).fetchone()
    assert onlooker.pgconn.exec_params(statement, [None], [own]).ntuples == 1
    refused = onlooker.pgconn.exec_params(statement, [None], [foreign])
    assert refused.error_field(psycopg.pq.DiagnosticField.SQLSTATE) == b"42704"
