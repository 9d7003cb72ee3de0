"""Nothing of another tenant, or of Rolegate, can be read from the catalog."""

import re

import psycopg
import pytest

from tests.support.refusals import refused_upstream

ROLEGATES_OWN = r"rolegate|\mrg_[0-9]+_[0-9a-f]{16}|\mrg[_0-9a-z]+_[urod][0-9]+\M"


@pytest.fixture(scope="module")
def relations(gate):
    with gate.upstream() as upstream:
        return upstream.execute(
            """SELECT relnamespace::regnamespace::text || '.' || relname FROM pg_class
            WHERE relkind IN ('r', 'v') AND relnamespace::regnamespace::text IN ('pg_catalog', 'information_schema')"""
        ).fetchall()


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
    for (relation,) in relations:
        query = f"SELECT 1 FROM {relation} t WHERE t::text ~* (SELECT current_setting($p$test.pattern$p$))"
        try:
            if statement(connection, query):
                found.add(relation)
        except psycopg.errors.InsufficientPrivilege:
            pass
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


@pytest.mark.parametrize("statement", [in_a_block, dynamically])
def test_the_search_from_procedural_code_can_find_things(onlooker, statement):
    relation = "pg_catalog.pg_class" if statement is in_a_block else "zz_customers"
    assert findings(onlooker, [(relation,)], "zz", statement) == {relation}


def test_what_an_ordinary_role_may_read_on_plain_postgresql_can_be_read(mirror, onlooker, relations):
    readable = """SELECT relnamespace::regnamespace::text || '.' || relname FROM pg_class
        WHERE oid < 16384 AND relkind IN ('r', 'v') AND has_table_privilege(oid, 'SELECT')"""
    for (relation,) in mirror.rows(readable)[1]:
        assert onlooker.execute(f"SELECT t::text FROM {relation} t LIMIT 1").description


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
        assert all(answer in (None, "???") or answer.startswith("unknown (OID=") for answer in answers), call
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
