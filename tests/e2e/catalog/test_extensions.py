"""Each database has its own extensions, though the home database installs each only once."""

from dataclasses import dataclass

import pytest

from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import Gate, run
from tests.support.refusals import denied, refused_upstream


@dataclass
class Extension:
    """Its type has the same name."""

    name: str
    value: str
    operation: str
    index: str


CANDIDATES = [
    Extension("vector", "[1,2]", "v <-> v = 0", "hnsw (v vector_l2_ops)"),
    Extension("hstore", '"a"=>"1"', "v -> 'a' = '1'", "gin (v)"),
]


def offered(cluster):
    with cluster.connect() as server:
        available = {name for (name,) in server.execute("SELECT name FROM pg_available_extensions")}
    return [candidate for candidate in CANDIDATES if candidate.name in available]


@pytest.fixture(scope="module")
def cluster(cluster):
    """The usual server, or Debian's: the embedded one has no extension on a processor that can't run its pgvector."""
    if offered(cluster):
        yield cluster
    else:
        with Cluster(debian_bin()) as debian:
            yield debian


@pytest.fixture(scope="module")
def gate(cluster):
    with Gate(cluster) as gate:
        yield gate


@pytest.fixture(scope="module")
def extension(cluster):
    return offered(cluster)[0]


def use(connection, extension):
    size = "(2)" if extension.name == "vector" else ""
    connection.execute(f"CREATE TABLE things (id int, v public.{extension.name}{size})")
    connection.execute(f"CREATE INDEX ON things USING {extension.index}")
    connection.execute(f"INSERT INTO things VALUES (1, '{extension.value}')")


def works(connection, extension):
    return connection.execute(f"SELECT {extension.operation} FROM things").fetchall() == [(True,)]


def seen(connection, extension):
    """The schemas in which the catalog shows the extension, and its type."""
    return connection.execute(
        """SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = %(name)s
        UNION ALL SELECT nspname FROM pg_type JOIN pg_namespace n ON n.oid = typnamespace WHERE typname = %(name)s""",
        {"name": extension.name},
    ).fetchall()


@pytest.mark.parametrize("dedicated", [False, True])
def test_two_tenants_create_and_drop_the_same_extension(new_tenant, extension, dedicated):
    first, second = new_tenant(dedicated=dedicated).admin, new_tenant().admin
    for admin in first, second:
        assert seen(admin, extension) == []
        admin.execute(f"CREATE EXTENSION IF NOT EXISTS {extension.name}")
        admin.execute(f"CREATE EXTENSION IF NOT EXISTS {extension.name}")
        assert seen(admin, extension) == [("public",), ("public",)]
        use(admin, extension)
        assert works(admin, extension)
    with refused_upstream("already exists", sqlstate="42710"):
        first.execute(f"CREATE EXTENSION {extension.name}")
    with refused_upstream("column v of table", sqlstate="2BP01"):
        first.execute(f"DROP EXTENSION {extension.name}")
    first.execute(f"DROP EXTENSION {extension.name} CASCADE")
    assert seen(first, extension) == []
    assert first.execute("SELECT * FROM things").fetchall() == [(1,)]
    with refused_upstream("does not exist", sqlstate="42704"):
        first.execute(f"DROP EXTENSION {extension.name}")
    assert works(second, extension)


def test_a_cascade_drops_every_kind_of_dependent(tenant, extension):
    name, value = extension.name, f"'{extension.value}'::{extension.name}"
    tenant.admin.execute(
        f"""CREATE EXTENSION {name};
        CREATE TABLE t (id int CHECK ({value} IS NOT NULL), note text DEFAULT {value}::text);
        CREATE VIEW v AS SELECT {value} IS NULL AS absent;
        CREATE MATERIALIZED VIEW m AS SELECT {value};
        CREATE TYPE pair AS (a int, b {name}[]);
        CREATE DOMAIN d AS {name};
        CREATE FUNCTION f({name}) RETURNS int LANGUAGE sql RETURN 1"""
    )
    tenant.admin.execute(f"DROP EXTENSION {name} CASCADE")
    left = """SELECT array_agg(relname ORDER BY relname), sum(relchecks), to_regtype('d'), to_regproc('f')
        FROM pg_class WHERE relnamespace = 'public'::regnamespace"""
    assert tenant.admin.execute(left).fetchone() == (["pair", "t"], 0, None, None)


@pytest.mark.parametrize("dedicated", [False, True])
def test_an_extension_is_dumped_and_restored_in_its_schema(cluster, tenant, new_tenant, extension, dedicated):
    tenant.admin.execute(f"CREATE SCHEMA tools; CREATE EXTENSION {extension.name} SCHEMA tools")
    tenant.admin.execute(f"CREATE TABLE things (v tools.{extension.name}[])")
    dump = run(cluster.bin("pg_dump"), "-d", tenant.dsn())
    assert dump.stderr == ""
    assert f"CREATE EXTENSION IF NOT EXISTS {extension.name} WITH SCHEMA tools;" in dump.stdout
    assert f"v tools.{extension.name}[]" in dump.stdout
    assert "CREATE FUNCTION" not in dump.stdout

    other = new_tenant(dedicated=dedicated)
    restored = other.psql("--set=ON_ERROR_STOP=1", input=dump.stdout)
    assert (restored.returncode, restored.stderr) == (0, "")
    assert seen(other.admin, extension) == [("tools",), ("tools",)]


@pytest.mark.parametrize("dedicated", [False, True])
def test_a_comment_on_an_extension_reaches_no_other_database(new_tenant, extension, dedicated):
    admin = new_tenant(dedicated=dedicated).admin
    warnings = []
    admin.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    with refused_upstream("does not exist", sqlstate="42704"):
        admin.execute(f"COMMENT ON EXTENSION {extension.name} IS 'mine'")
    admin.execute(f"CREATE EXTENSION {extension.name}")
    admin.execute(f"COMMENT ON EXTENSION {extension.name} IS 'mine'")
    query = "SELECT obj_description(oid, 'pg_extension') = 'mine' FROM pg_extension WHERE extname = %s"
    assert admin.execute(query, [extension.name]).fetchone() == (dedicated,)
    assert any("keeps its comment" in warning for warning in warnings) != dedicated


def test_every_extension_on_the_default_list_can_be_created_and_changes_nothing_for_others(tenant, new_tenant):
    bystander = new_tenant().admin
    names = [name for (name,) in tenant.admin.execute("SELECT name FROM pg_available_extensions")]
    for name in names:
        tenant.admin.execute(tenant.stage(f'CREATE EXTENSION IF NOT EXISTS "{name}" CASCADE'))
    assert {name for (name,) in tenant.admin.execute("SELECT extname FROM pg_extension")} == set(names)
    assert bystander.execute("SELECT extname FROM pg_extension").fetchall() == [("plpgsql",)]
    # intarray's operators refuse nulls, and make those of smallint[] ambiguous.
    query = "SELECT ARRAY[1, NULL] @> ARRAY[1], ARRAY[1::int2] && ARRAY[2::int2], ARRAY[1] <@ ARRAY[1, NULL]"
    assert bystander.execute(query).fetchone() == (True, False, True)


def test_creating_an_extension_rolls_back(tenant, extension):
    with tenant.admin.transaction(force_rollback=True):
        tenant.admin.execute(f"CREATE EXTENSION {extension.name}")
    assert seen(tenant.admin, extension) == []


def test_an_extension_takes_all_on_database(tenant, extension):
    ann = tenant.user("ann", "clerk")
    with denied():
        ann.execute(f"CREATE EXTENSION {extension.name}")
    call = f"gate.create_extension(''{extension.name}'', NULL, false, false)"
    with refused_upstream("ALL ON DATABASE"):
        ann.execute(f"DO $$ BEGIN EXECUTE 'SELECT role' || '{call}'; END $$")


def test_only_allowed_extensions_can_be_created(cluster, new_tenant, extension):
    with Gate(cluster, "--extensions", "plpgsql") as strict:
        admin = new_tenant(strict).admin
        assert admin.execute("SELECT name FROM pg_available_extensions").fetchall() == [("plpgsql",)]
        with refused_upstream("allow-list"):
            admin.execute(f"CREATE EXTENSION {extension.name}")
        with refused_upstream("not available", sqlstate="0A000"):
            admin.execute("CREATE EXTENSION no_such_thing")
