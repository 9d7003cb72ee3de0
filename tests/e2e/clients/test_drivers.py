"""Each driver, unchanged, tells one story: a denial and its recovery, a role switch, a batch, a transaction that is
rolled back, and a prepared statement."""

import shutil
from contextlib import closing
from pathlib import Path

import asyncpg
import psycopg
import psycopg2
import psycopg2.extras
import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.gate import run

HERE = Path(__file__).parent
JDBC_JAR = Path("/usr/share/java/postgresql.jar")

STORY = ["denied 42501", "role writer", "batch 20", "prepared item 7", "count 20"]
ORDERS = [(id, f"item {id}") for id in range(1, 21)]
INSERT = "INSERT INTO orders VALUES (%s, %s)"


@pytest.fixture
def clerk(tenant):
    """How a user logs in who starts as `reader` and also holds `writer`. Afterwards the orders must be in the table."""
    tenant.admin.execute("""
        CREATE TABLE orders (id int PRIMARY KEY, item text);
        CREATE ROLE reader, writer;
        GRANT SELECT ON TABLE orders TO reader;
        GRANT INSERT ON TABLE orders TO writer
    """)
    tenant.user("clerk", "reader", "writer").close()
    dsn = conninfo_to_dict(tenant.dsn("clerk"))
    yield {key: str(dsn[key]) for key in ("host", "port", "user", "password", "dbname")}
    assert tenant.admin.execute("SELECT * FROM orders ORDER BY id").fetchall() == ORDERS


def told_by(command, clerk):
    variables = {"PG" + {"dbname": "database"}.get(key, key).upper(): value for key, value in clerk.items()}
    done = run(*command, env=variables)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_psql(cluster, clerk):
    assert told_by([cluster.bin("psql"), "-XqAt", "-f", HERE / "psql_story.sql"], clerk) == STORY


@pytest.mark.skipif(
    not (shutil.which("javac") and JDBC_JAR.exists()), reason="needs a JDK and Debian's libpostgresql-jdbc-java"
)
def test_jdbc(clerk):
    url = "jdbc:postgresql://{host}:{port}/{dbname}".format(**clerk)
    java = ["java", "-XX:TieredStopAtLevel=1", "-cp", JDBC_JAR, HERE / "JdbcStory.java"]
    assert told_by([*java, url, clerk["user"], clerk["password"]], clerk) == STORY


@pytest.mark.skipif(
    not (shutil.which("node") and (HERE / "node_modules/pg").exists()),
    reason="needs Node and `npm install --no-package-lock --prefix tests/e2e/clients`",
)
def test_node_postgres(clerk):
    assert told_by(["node", HERE / "node_story.js"], clerk) == STORY


def test_psycopg2(clerk):
    connection = psycopg2.connect(**clerk)
    cursor = connection.cursor()
    with pytest.raises(psycopg2.errors.InsufficientPrivilege) as refusal, connection:
        cursor.execute(INSERT, (1, "refused"))
    assert refusal.value.diag.source_file is None
    with connection:
        cursor.execute("SET ROLE %s", ["writer"])
        psycopg2.extras.execute_batch(cursor, INSERT, ORDERS)
    cursor.execute(INSERT, (21, "undone"))
    connection.rollback()

    connection.reset()
    cursor.execute("PREPARE find AS SELECT current_role, item FROM public.orders WHERE id = $1")
    cursor.execute("EXECUTE find (%s)", [7])
    assert cursor.fetchall() == [("reader", "item 7")]
    with connection.cursor("all_orders") as named:
        named.itersize = 3
        named.execute("SELECT * FROM orders ORDER BY id")
        assert list(named) == ORDERS
    connection.close()


def test_libpq_writes_reads_and_removes_a_large_object(tenant):
    content = bytes(range(256)) * 1200
    with closing(psycopg2.connect(tenant.dsn())) as connection:
        with connection:
            written = connection.lobject(mode="wb")
            written.write(content)
        with connection:
            stored = connection.lobject(written.oid, "rb")
            stored.seek(7)
            assert stored.read() == content[7:]
            stored.unlink()
    assert tenant.admin.execute("TABLE pg_largeobject_metadata").fetchall() == []


async def test_asyncpg_looks_up_a_schemas_types_and_copies_them(tenant):
    tenant.admin.execute("""
        CREATE SCHEMA app;
        CREATE TYPE app.size AS ENUM ('small');
        CREATE TYPE app.box AS (size app.size, sides int[]);
        CREATE TABLE app.pallets (boxes app.box[])
    """)
    connection = await asyncpg.connect(**tenant.keywords())
    await connection.copy_records_to_table("pallets", schema_name="app", records=[([("small", [1, 2])],)])
    [box] = await connection.fetchval("TABLE app.pallets")
    assert dict(box) == {"size": "small", "sides": [1, 2]}
    assert await connection.fetchval("SELECT $1::regclass", "app.pallets") == "app.pallets"
    await connection.close()


def test_psycopg_in_pipeline_mode(clerk):
    with (
        psycopg.connect(**clerk, autocommit=True, prepare_threshold=0) as connection,
        connection.pipeline() as pipeline,
    ):

        def refused():
            with connection.transaction():
                connection.execute("SELECT 1")
                connection.execute(INSERT, (1, "refused"))
                pipeline.sync()

        with pytest.raises(psycopg.errors.InsufficientPrivilege) as refusal:
            refused()
        assert refusal.value.diag.source_file is None
        connection.execute("SET ROLE writer")
        with connection.transaction():
            connection.cursor().executemany(INSERT, ORDERS)
            with connection.transaction(force_rollback=True):
                connection.execute(INSERT, (21, "undone"))
        connection.execute("RESET ROLE")
        find = "SELECT current_role, item FROM public.orders WHERE id = %s"
        cursors = [connection.execute(find, [id], binary=True) for id, _ in ORDERS]
        assert [cursor.fetchone() for cursor in cursors] == [("reader", item) for _, item in ORDERS]


async def test_asyncpg_with_its_pool(clerk):
    insert = "INSERT INTO orders VALUES ($1, $2)"
    arguments = {"database" if key == "dbname" else key: value for key, value in clerk.items()}
    async with asyncpg.create_pool(**arguments, min_size=1, max_size=1) as pool:
        async with pool.acquire() as connection:
            with pytest.raises(asyncpg.InsufficientPrivilegeError) as refusal:
                async with connection.transaction():
                    await connection.execute(insert, 1, "refused")
            assert refusal.value.server_source_filename is None
            async with connection.transaction():
                await connection.execute("SET LOCAL ROLE writer")
                await connection.executemany(insert, ORDERS)
                undone = connection.transaction()
                await undone.start()
                await connection.execute(insert, 21, "undone")
                await undone.rollback()

        # The pool has reset the connection. The statement is still in the driver's cache, but the role is gone.
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await pool.execute(insert, 22, "refused")
        async with pool.acquire() as connection, connection.transaction():
            find = await connection.prepare("SELECT item FROM public.orders WHERE id = ANY ($1::int[])")
            assert await find.fetchval([7]) == "item 7"
            assert [tuple(row) async for row in connection.cursor("TABLE orders ORDER BY id", prefetch=3)] == ORDERS
