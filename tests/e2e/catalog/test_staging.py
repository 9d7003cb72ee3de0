"""Extensions that take a superuser. Debian's server has some on any processor."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.e2e.adopt.legacy import Legacy
from tests.e2e.adopt.test_seal import SHOPS, adopt
from tests.e2e.rights.holes import dynamic
from tests.e2e.rights.test_late_code import held_up
from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import AS_RUNNER, Gate
from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

# earthdistance requires cube, xml2 can't be moved, and pg_buffercache has a view.
ALLOWED = ("--extensions", "hstore,cube,earthdistance,xml2,pg_buffercache")


@pytest.fixture(scope="module")
def cluster():
    with Cluster(debian_bin()) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def gate(cluster):
    with Gate(cluster, *ALLOWED) as gate:
        yield gate


@pytest.fixture(params=["shared", "dedicated"])
def tenant(request, gate):
    with Tenant(gate, dedicated=request.param == "dedicated") as tenant:
        yield tenant


def test_starting_up_tries_no_extension(cluster):
    def attempts():
        """The statistics count what was rolled back too, and a backend sends them when it ends."""
        with gate.upstream() as home:
            others = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
            eventually(lambda: not home.execute(others).rowcount)
            return home.execute("SELECT pg_stat_get_tuples_inserted('pg_extension'::regclass)").fetchone()[0]

    with Gate(cluster, *ALLOWED) as gate:
        gate.stop()
        assert attempts() == 0
        gate.start()
        with Tenant(gate) as tenant, tenant.admin.transaction(force_rollback=True):
            tenant.admin.execute("CREATE EXTENSION hstore")
    assert attempts() == 1


@pytest.mark.parametrize(
    ("extension", "use"),
    [
        ("earthdistance", "SELECT earth_distance(ll_to_earth(0, 0), ll_to_earth(0, 0)) = 0"),
        ("xml2", "SELECT xpath_string('<a>b</a>', '/a') = 'b'"),
        ("pg_buffercache", "SELECT to_regclass('pg_buffercache') IS NOT NULL"),
    ],
)
def test_one_is_created_rolled_back_and_dropped(tenant, extension, use):
    admin = tenant.admin
    for _ in range(2):
        tenant.stage(f"CREATE EXTENSION {extension} CASCADE")
        with admin.transaction(force_rollback=True):
            admin.execute(f"CREATE EXTENSION {extension} CASCADE")
        assert admin.execute("SELECT extname FROM pg_extension").fetchall() == [("plpgsql",)]
        admin.execute(f"CREATE EXTENSION {extension} CASCADE")
        assert admin.execute(use).fetchone() == (True,)
        admin.execute(f"DROP EXTENSION {extension}; DROP EXTENSION IF EXISTS cube")
    assert tenant.gate.doctor() == []


def test_its_script_meets_nothing_of_the_tenants(tenant):
    """earthdistance's script checks a domain with abs() and cube_dim(), which a closer match could stand in for."""
    tenant.admin.execute("""
        CREATE EXTENSION cube;
        CREATE FUNCTION abs(float8, int DEFAULT 0) RETURNS float8 LANGUAGE plpgsql AS 'BEGIN RAISE ''met''; END';
        CREATE FUNCTION cube_dim(cube, int DEFAULT 0) RETURNS int LANGUAGE plpgsql AS 'BEGIN RAISE ''met''; END'
    """)
    tenant.admin.execute(tenant.stage("CREATE EXTENSION earthdistance"))
    assert tenant.admin.execute("SELECT '(6378168, 0, 0)'::earth IS NOT NULL").fetchone() == (True,)


def test_dropping_one_returns_beside_a_neighbours_partitioned_table(tenant, new_tenant):
    neighbour = new_tenant().admin
    table = """CREATE EXTENSION hstore; CREATE TABLE p (a int, h hstore) PARTITION BY LIST (a);
               CREATE TABLE p1 PARTITION OF p DEFAULT"""
    neighbour.execute(table)
    tenant.admin.execute(f"SET statement_timeout = '20s'; {table}")
    with refused_upstream("column h", sqlstate="2BP01"):
        tenant.admin.execute("DROP EXTENSION hstore")
    tenant.admin.execute("DROP EXTENSION hstore CASCADE")
    assert [len(each.execute("TABLE p1").description) for each in (tenant.admin, neighbour)] == [1, 2]


def test_a_cascade_drops_a_column_of_a_partition_that_is_older_than_its_parent(tenant):
    tenant.admin.execute("""
        CREATE EXTENSION hstore; CREATE TABLE older (a int, h hstore);
        CREATE TABLE parent (a int, h hstore) PARTITION BY LIST (a); ALTER TABLE parent ATTACH PARTITION older DEFAULT
    """)
    tenant.admin.execute("DROP EXTENSION hstore CASCADE")
    assert len(tenant.admin.execute("TABLE older").description) == 1


def test_extensions_go_with_their_schema(tenant):
    for _ in range(2):
        tenant.admin.execute(tenant.stage("CREATE EXTENSION hstore; CREATE EXTENSION earthdistance CASCADE"))
        tenant.admin.execute("DROP SCHEMA public CASCADE")
        assert tenant.admin.execute("SELECT extname FROM pg_extension").fetchall() == [("plpgsql",)]
        tenant.admin.execute("CREATE SCHEMA public")


def test_an_extensions_function_in_a_partition_key_checks_no_domain_as_the_reader(tenant):
    tenant.admin.execute("""
        CREATE EXTENSION hstore; CREATE DOMAIN d AS int; CREATE TYPE pair AS (x d);
        CREATE TABLE p (a int) PARTITION BY RANGE ((a + (populate_record(NULL::pair, 'x=>1')).x));
        CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (9)""")
    dynamic(tenant.admin, "ALTER DOMAIN d ADD CHECK (current_user::text::int > 0) NOT VALID")
    dynamic(tenant.connect(), "SELECT rolegate_catalog._pg_get_partition_constraintdef('p1'::regclass, '{}')")


@pytest.mark.skipif(AS_RUNNER, reason="only the operator stages")
def test_staging_undoes_no_rename_of_a_schema(new_tenant):
    tenant = new_tenant(dedicated=True)
    tenant.admin.execute("CREATE SCHEMA a; CREATE EXTENSION cube SCHEMA a")
    tenant.admin.execute("BEGIN; ALTER SCHEMA a RENAME TO b")
    with held_up(tenant, tenant.admin, tenant.connect(), "CREATE EXTENSION earthdistance") as creating:
        pass
    assert creating.exception().sqlstate == "40001"
    assert tenant.admin.execute("SELECT to_regnamespace('b') IS NOT NULL").fetchone() == (True,)


@pytest.mark.skipif(AS_RUNNER, reason="only the operator stages")
def test_an_extension_ties_no_adopting_account_to_its_neighbour(gate):
    with Legacy(gate) as legacy:
        legacy.script(SHOPS)
        for side in ("north", "south"):
            adopt(legacy, side)
        north, south = legacy.admin(legacy["north"]), legacy.admin(legacy["south"])
        north.execute("CREATE EXTENSION cube SCHEMA north")
        with refused_upstream("required extension"):
            south.execute("CREATE EXTENSION earthdistance SCHEMA south")
        legacy.script("CREATE TABLE south.places (p north.cube)")
        with refused_upstream("can't see", sqlstate="2BP01"):
            north.execute("DROP EXTENSION cube")


@pytest.mark.skipif(AS_RUNNER, reason="only the operator stages")
def test_what_is_staged_for_one_adopting_account_is_nothing_to_its_neighbour(gate):
    with Legacy(gate) as legacy, ThreadPoolExecutor() as pool:
        legacy.script(SHOPS)
        for side in ("north", "south"):
            adopt(legacy, side)
        north, south, server = legacy.admin(legacy["north"]), legacy.admin(legacy["south"]), legacy.superuser
        with north.transaction(force_rollback=True):
            north.execute("CREATE EXTENSION earthdistance SCHEMA north CASCADE")
        with refused_upstream("permission denied for schema"):
            dynamic(south, "CREATE TABLE south.places (p rolegate_extensions.cube)")
        cube = server.execute("SELECT oid FROM pg_type WHERE typname = 'cube'").fetchone()
        assert b"does not exist" in south.pgconn.exec_params(b"SELECT $1", [None], cube).error_message
        south.execute("CREATE EXTENSION cube SCHEMA south")
        with north.transaction():
            north.execute("CREATE EXTENSION pg_buffercache SCHEMA north")
            second = pool.submit(south.execute, "CREATE EXTENSION pg_buffercache SCHEMA south")
            eventually(lambda: server.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount)
        assert second.exception().sqlstate == "42710"
