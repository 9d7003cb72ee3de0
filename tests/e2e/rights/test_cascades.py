"""What a CASCADE takes with it is held to the policy, at each wall alone."""

import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream

GUARDED = """
    CREATE TABLE hidden (id int); INSERT INTO hidden VALUES (2);
    CREATE TABLE docs (id int); INSERT INTO docs VALUES (1), (2);
    ALTER TABLE docs ENABLE ROW LEVEL SECURITY;
    CREATE POLICY anyone ON docs USING (true);
    CREATE POLICY unless_hidden ON docs AS RESTRICTIVE USING (id NOT IN (SELECT id FROM hidden));
    GRANT SELECT ON TABLE docs, hidden TO fitters; GRANT ALTER TABLE, DROP TABLE ON DATABASE shop TO fitters
"""


@pytest.fixture
def tenant(new_tenant, wall):
    return new_tenant(wall[0])


@pytest.fixture
def refused(wall):
    return wall[1]


def exists(connection, relation):
    return connection.execute("SELECT to_regclass(%s) IS NOT NULL", [relation]).fetchone()[0]


@pytest.mark.parametrize("statement", ["ALTER TABLE hidden DROP id CASCADE", "DROP TABLE hidden CASCADE"])
def test_a_policy_does_not_go_with_a_table_that_it_reads(tenant, refused, statement):
    fitter = tenant.user("fitter", "fitters")
    tenant.admin.execute(GUARDED)
    with refused():
        fitter.execute(statement)
    assert fitter.execute("TABLE docs").fetchall() == [(1,)]


def test_a_holder_of_privileges_takes_what_they_could_drop_by_name(tenant, refused):
    fitter = tenant.user("fitter", "fitters")
    tenant.admin.execute("""
        CREATE TABLE t (id serial PRIMARY KEY); CREATE VIEW v AS TABLE t; CREATE TABLE child (id int REFERENCES t);
        GRANT DROP TABLE ON DATABASE shop TO fitters
    """)
    for missing in ("DROP VIEW", "ALTER TABLE"):
        tenant.admin.execute("GRANT DROP VIEW, ALTER TABLE ON DATABASE shop TO fitters")
        tenant.admin.execute(f"REVOKE {missing} ON DATABASE shop FROM fitters")
        with refused(missing):
            fitter.execute("DROP TABLE t CASCADE")
    tenant.admin.execute("GRANT ALTER TABLE ON DATABASE shop TO fitters")
    fitter.execute("DROP TABLE t CASCADE")
    assert [exists(tenant.admin, name) for name in ("t", "v", "child")] == [False, False, True]


def test_an_owner_takes_what_depends_on_theirs_within_the_database(tenant):
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT CREATE TABLE ON DATABASE shop TO makers")
    maker.execute("CREATE TYPE mood AS ENUM (); CREATE TABLE t (id int)")
    tenant.admin.execute("CREATE VIEW v AS TABLE t; CREATE TABLE diary (id int, mood mood)")
    maker.execute("DROP TABLE t CASCADE; DROP TYPE mood CASCADE")
    assert not exists(tenant.admin, "v")
    assert [column.name for column in tenant.admin.execute("TABLE diary").description] == ["id"]


@pytest.mark.parametrize(
    "statement", ["DROP TABLE s.t CASCADE", "ALTER TABLE s.t DROP id CASCADE", "DROP SCHEMA s CASCADE"]
)
def test_nothing_goes_from_another_database_without_the_right_to_drop_it(tenant, refused, statement):
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT ALL ON DATABASE shop TO makers; CREATE DATABASE reports")
    maker.execute("CREATE SCHEMA s; CREATE TABLE s.t (id int)")
    tenant.admin.execute("CREATE VIEW reports.public.v AS TABLE s.t")
    with refused("DROP VIEW"):
        maker.execute(statement)
    tenant.admin.execute("GRANT DROP VIEW ON DATABASE reports TO makers")
    maker.execute(statement)
    assert not exists(tenant.admin, "reports.public.v")


def test_dropping_a_database_takes_nothing_from_another_without_that_right(new_tenant):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT CREATE DATABASE ON ACCOUNT * TO makers")
    maker.execute("CREATE DATABASE own")
    maker.execute("CREATE TABLE own.public.t ()")
    tenant.admin.execute("CREATE VIEW v AS TABLE own.public.t")
    with denied("DROP VIEW"):
        maker.execute("DROP DATABASE own")
    tenant.admin.execute("DROP DATABASE own")
    assert not exists(tenant.admin, "v")


def test_dropping_a_database_takes_no_operator_from_another(new_tenant):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT CREATE DATABASE ON ACCOUNT * TO makers")
    maker.execute("CREATE DATABASE own")
    maker.execute("CREATE FUNCTION own.public.f(int) RETURNS int RETURN 1")
    tenant.admin.execute("CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = own.public.f)")
    with denied("operator"):
        maker.execute("DROP DATABASE own")
    tenant.admin.execute("DROP DATABASE own")


@pytest.mark.parametrize("thing", ["TYPE mood", "FUNCTION f", "VIEW v", "SCHEMA s"])
def test_the_right_to_drop_tables_is_not_the_schema_owners_right_to_drop_anything(new_tenant, thing):
    tenant = new_tenant()
    fitter = tenant.user("fitter", "fitters")
    tenant.admin.execute("""
        CREATE TYPE mood AS ENUM (); CREATE FUNCTION f() RETURNS int RETURN 1; CREATE VIEW v AS SELECT; CREATE SCHEMA s;
        GRANT DROP TABLE ON DATABASE shop TO fitters
    """)
    with refused_upstream():
        fitter.execute(f"DO $$BEGIN DROP {thing} CASCADE; END$$")
    with denied():
        fitter.execute(f"DROP {thing} CASCADE")
    dynamic(tenant.admin, "DROP TYPE mood CASCADE")


@pytest.mark.parametrize("comment", ["", "/* /* */ drop index concurrently */", "--\r"])
def test_an_index_that_is_newer_than_the_snapshot_is_not_anyones_to_drop(new_tenant, comment):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("CREATE TABLE t (a int); GRANT CREATE TABLE ON DATABASE shop TO makers")
    maker.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    tenant.admin.execute("CREATE UNIQUE INDEX once ON t (a)")
    with refused_upstream("once"):
        maker.execute(f"{comment} DROP INDEX once --\n -- drop index concurrently ")


def test_code_that_runs_under_the_text_of_a_concurrent_drop_gets_nothing_from_it(new_tenant):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("CREATE TABLE t (a int); CREATE UNIQUE INDEX once ON t (a)")
    tenant.admin.execute("GRANT CREATE TABLE, CREATE FUNCTION ON DATABASE shop TO makers")
    maker.execute("""
        CREATE FUNCTION z() RETURNS boolean LANGUAGE plpgsql AS $$BEGIN EXECUTE 'DROP INDEX once'; RETURN true; END$$;
        CREATE DOMAIN d AS int CHECK (z())
    """)
    (domain,) = maker.execute("SELECT 'd'::regtype::oid").fetchone()
    result = maker.pgconn.exec_params(b"DROP INDEX CONCURRENTLY IF EXISTS nothing", [b"1"], [domain])
    assert b"once takes its ownership" in result.error_message
    assert exists(tenant.admin, "once")


@pytest.mark.parametrize(
    ("change", "drop"),
    [
        ("GRANT OWNERSHIP ON TABLE mine TO accountadmin", "TABLE mine"),
        ("GRANT OWNERSHIP ON TABLE mine TO accountadmin", "INDEX mine_a_idx"),
        ("REVOKE DROP TABLE ON DATABASE shop FROM makers", "TABLE theirs"),
    ],
)
def test_an_old_snapshot_keeps_no_right_to_drop(new_tenant, change, drop):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("CREATE TABLE theirs (); GRANT CREATE TABLE, DROP TABLE ON DATABASE shop TO makers")
    maker.execute("CREATE TABLE mine (a int); CREATE INDEX ON mine (a); CREATE TABLE spare ()")
    maker.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    tenant.admin.execute("CREATE ROLE unrelated; GRANT CREATE VIEW ON DATABASE shop TO unrelated")
    dynamic(maker, "DROP TABLE spare")
    tenant.admin.execute(change)
    with refused_upstream(sqlstate="40001"):
        dynamic(maker, f"DROP {drop}")


@pytest.mark.parametrize("manner", ["", "CONCURRENTLY"])
def test_an_owner_detaches_a_partition_that_a_foreign_key_refers_to(new_tenant, manner):
    tenant = new_tenant()
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT CREATE TABLE ON DATABASE shop TO makers")
    maker.execute("CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id)")
    maker.execute("CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE r (id int REFERENCES p)")
    tenant.admin.execute("CREATE TABLE theirs (id int REFERENCES p); GRANT SELECT ON TABLE theirs TO makers")
    maker.execute(f"ALTER TABLE p DETACH PARTITION p1 {manner}")
    assert maker.execute("SELECT count(*) FROM pg_inherits").fetchone() == (0,)


def test_a_policy_does_not_go_with_a_partitions_copy_of_a_column(tenant, refused):
    fitter = tenant.user("fitter", "fitters")
    tenant.admin.execute("""
        CREATE TABLE p (a int, b int) PARTITION BY LIST (a); CREATE TABLE p1 PARTITION OF p DEFAULT;
        CREATE POLICY few ON p1 USING (b > 0); GRANT ALTER TABLE ON DATABASE shop TO fitters
    """)
    with refused():
        fitter.execute("ALTER TABLE p DROP b CASCADE")


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TYPE pg_temp.r AS RANGE (SUBTYPE = int, MULTIRANGE_TYPE_NAME = public.m)",
        "CREATE TYPE public.r AS RANGE (SUBTYPE = int, MULTIRANGE_TYPE_NAME = pg_temp.m)",
        "CREATE OR REPLACE FUNCTION g() RETURNS boolean RETURN NULL::passing IS NULL",
    ],
)
def test_nothing_permanent_is_a_part_of_something_temporary(new_tenant, statement):
    admin = new_tenant().admin
    admin.execute("CREATE TEMP TABLE passing (); CREATE FUNCTION g() RETURNS boolean RETURN true")
    with refused_upstream("temporary", sqlstate="0A000"):
        admin.execute(statement)


@pytest.mark.parametrize("use", ["NULL::passing IS NULL", "doomed() IS NULL"])
def test_nothing_is_made_to_go_with_temporary_objects_but_an_unused_function(new_tenant, use):
    admin = new_tenant().admin
    admin.execute("CREATE VIEW v AS SELECT 1 AS id; CREATE TEMP TABLE passing ()")
    admin.execute("CREATE FUNCTION doomed() RETURNS passing LANGUAGE sql AS 'TABLE passing'")
    with refused_upstream("temporary", sqlstate="0A000"):
        admin.execute(f"CREATE OR REPLACE VIEW v AS SELECT 1 AS id WHERE {use}")
    admin.execute("DISCARD TEMP")
    assert exists(admin, "v")


@pytest.mark.parametrize(
    ("bridge", "use"),
    [
        ("CREATE TABLE b (a int); ALTER TABLE b ADD CONSTRAINT x EXCLUDE ((a::pg_temp.d + 1) WITH =)", "'x'::regclass"),
        ("EXPLAIN ANALYZE CREATE TABLE b AS SELECT NULL::pg_temp.d AS x", "EXISTS (SELECT x FROM b)"),
    ],
)
def test_nothing_permanent_rests_on_a_temporary_object_at_a_remove(new_tenant, bridge, use):
    admin = new_tenant().admin
    admin.execute("CREATE DOMAIN pg_temp.d AS int")
    dynamic(admin, bridge)
    with refused_upstream("temporary", sqlstate="0A000"):
        admin.execute(f"CREATE VIEW v AS SELECT {use} AS used")


def test_a_cast_of_another_database_stays(tenant, refused):
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("CREATE TYPE e AS ENUM (); GRANT CREATE DATABASE ON ACCOUNT * TO makers")
    maker.execute("CREATE DATABASE own")
    maker.execute("CREATE FUNCTION own.public.f(e) RETURNS int RETURN 1")
    tenant.admin.execute("CREATE CAST (e AS int) WITH FUNCTION own.public.f(e)")
    with refused():
        maker.execute("DROP FUNCTION own.public.f CASCADE")
    tenant.admin.execute("DROP FUNCTION own.public.f CASCADE")
