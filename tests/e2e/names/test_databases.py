import psycopg
import pytest

from tests.support.gate import run
from tests.support.refusals import denied


def client_program(tenant, name, *arguments):
    gate = tenant.gate
    login = ("--host", gate.host, "--port", gate.port, "--username", tenant.login())
    done = run(gate.cluster.bin(name), *login, *arguments, env={"PGPASSWORD": tenant.password})
    assert (done.returncode, done.stderr) == (0, "")


def test_createdb_connect_and_dropdb(tenant, neighbour):
    client_program(tenant, "createdb", "test_shop")
    script = "\\c test_shop\nCREATE TABLE t AS SELECT current_database();\n\\c shop\nTABLE test_shop.t;\n"
    assert tenant.psql("-Atq", input=script).stdout == "test_shop\n"

    client_program(tenant, "dropdb", "test_shop")
    with pytest.raises(psycopg.OperationalError, match='database "test_shop" does not exist'):
        tenant.connect(database="test_shop")
    assert neighbour.connect(database="test_shop").execute("SELECT current_database()").fetchone() == ("test_shop",)


def test_use_changes_what_names_mean(tenant):
    admin = tenant.admin
    admin.execute("CREATE DATABASE archive")
    admin.execute("CREATE TABLE t AS SELECT 'in shop'; CREATE TABLE archive.t AS SELECT 'in archive'")
    for database in ("archive", "shop"):
        admin.execute(f"USE {database}")
        for name in ("t", "public.t"):
            assert admin.execute(f"SELECT *, current_database() FROM {name}").fetchone() == (f"in {database}", database)


def test_a_schema_hides_a_database_of_its_name(tenant):
    admin = tenant.admin
    admin.execute("CREATE DATABASE archive")
    admin.execute("CREATE TABLE archive.t AS SELECT 'database'")
    assert admin.execute("TABLE archive.t").fetchone() == ("database",)
    admin.execute("CREATE SCHEMA archive; CREATE TABLE archive.t AS SELECT 'schema'")
    assert admin.execute("SELECT * FROM archive.t, archive.public.t AS u").fetchone() == ("schema", "database")
    admin.execute("DROP SCHEMA archive CASCADE")
    assert admin.execute("TABLE archive.t").fetchone() == ("database",)


def test_another_accounts_database_is_not_there(tenant):
    with pytest.raises(psycopg.errors.UndefinedTable, match=r'relation "test_shop\.t" does not exist'):
        tenant.admin.execute("TABLE test_shop.t")


def test_a_dedicated_database_is_out_of_reach_of_the_others(tenant):
    tenant.admin.execute("CREATE DATABASE vault DEDICATED")
    vault = tenant.connect(database="vault")
    vault.execute("CREATE TABLE t AS SELECT 1")
    for connection, name in ((tenant.admin, "vault.t"), (tenant.admin, "vault.public.t"), (vault, "shop.public.t")):
        with pytest.raises(psycopg.errors.FeatureNotSupported, match="cross-database references"):
            connection.execute(f"TABLE {name}")


def test_use_stays_within_one_upstream_database(tenant):
    tenant.admin.execute("CREATE DATABASE vault DEDICATED")
    vault = tenant.connect(database="vault")
    for connection, here, there in ((tenant.admin, "shop", "vault"), (vault, "vault", "shop")):
        with denied(f"\\connect {there}", sqlstate="0A000"):
            connection.execute(f"USE {there}")
        assert connection.execute("SELECT current_database()").fetchone() == (here,)


def test_dynamic_sql_finds_a_schema_only_in_a_dedicated_database(new_tenant):
    shared, dedicated = new_tenant(), new_tenant(dedicated=True)
    block = "CREATE TABLE t (); DO $$BEGIN EXECUTE 'TABLE t'; EXECUTE 'TABLE public.t'; END$$"
    assert dedicated.admin.execute(block).nextset()
    with pytest.raises(psycopg.errors.UndefinedTable, match=r'"public\.t" does not exist'):
        shared.admin.execute(block)
