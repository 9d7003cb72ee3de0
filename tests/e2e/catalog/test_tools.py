"""What drivers, GUIs and maintenance programs ask of the catalog."""

import re
import shutil
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.gate import run

JDBC_JAR = Path("/usr/share/java/postgresql.jar")


@pytest.mark.skipif(
    not (shutil.which("javac") and JDBC_JAR.exists()), reason="needs a JDK and Debian's libpostgresql-jdbc-java"
)
def test_jdbc_metadata_is_the_same(mirror):
    def metadata(dsn):
        where = conninfo_to_dict(dsn)
        url = "jdbc:postgresql://{host}:{port}/{dbname}".format(**where)
        java = ["java", "-XX:TieredStopAtLevel=1", "-cp", JDBC_JAR, Path(__file__).parent / "JdbcMetadata.java"]
        done = run(*java, url, where["user"], where["password"])
        assert (done.returncode, done.stderr) == (0, "")
        # A routine's specific name ends with its OID.
        return sorted(re.sub(r"_\d{5,}", "_N", done.stdout).splitlines())

    expected = metadata(mirror.plain)
    assert len({line.partition("|")[0] for line in expected}) == 15
    assert metadata(mirror.proxied) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT nspname, age(xmin) >= 0 FROM pg_namespace WHERE nspname ~* 'zz|public' ORDER BY 1",
        """SELECT relname, description, age(c.xmin) >= 0, age(d.xmin) >= 0
            FROM pg_class c JOIN pg_description d ON objoid = c.oid WHERE relname ~ 'zz' ORDER BY 1, 2""",
        "SELECT count(xmin) FROM pg_event_trigger",
        "SELECT CASE WHEN pg_is_in_recovery() THEN pg_is_wal_replay_paused() END",
        "SELECT * FROM pg_available_extensions() WHERE name = 'plpgsql'",
        "SELECT * FROM pg_available_extension_versions() WHERE name = 'plpgsql'",
    ],
)
def test_a_query_of_the_kind_that_guis_send_has_the_same_answer(mirror, query):
    proxied, plain = mirror.rows(query)
    assert plain
    assert proxied == plain


def test_xmin_changes_with_a_definition(tenant):
    tenant.admin.execute("CREATE TABLE altered (); CREATE TABLE untouched ()")
    query = "SELECT relname, xmin::text FROM pg_class WHERE relnamespace = 'public'::regnamespace"
    before = set(tenant.admin.execute(query))
    tenant.admin.execute("ALTER TABLE altered ADD n int")
    assert [name for name, _ in set(tenant.admin.execute(query)) - before] == ["altered"]


@pytest.mark.parametrize("source", ["pg_available_extensions", "pg_available_extension_versions"])
def test_the_functions_list_the_extensions_that_their_views_do(tenant, source):
    names = "SELECT name FROM {} ORDER BY 1"
    listed = tenant.admin.execute(names.format(source)).fetchall()
    assert tenant.admin.execute(names.format(f"{source}()")).fetchall() == listed


@pytest.mark.parametrize("dedicated", [False, True])
def test_vacuumdb_does_the_tenants_tables_and_skips_the_catalogs(cluster, new_tenant, marked_neighbour, dedicated):
    tenant = new_tenant(dedicated=dedicated)
    tenant.admin.execute("CREATE TABLE items AS SELECT generate_series(1, 7) AS id")
    done = run(cluster.bin("vacuumdb"), "--analyze", "--verbose", "-d", tenant.dsn())
    assert done.returncode == 0, done.stderr
    assert set(re.findall(r'(?:vacuuming|analyzing) "(.*)"', done.stderr)) == {"shop.public.items", "public.items"}
    assert re.search(r"WARNING: .*\"pg_class\"", done.stderr)
    assert not re.search(rf"rolegate|rg_|{marked_neighbour.marker}", done.stderr)
    assert tenant.admin.execute("SELECT reltuples FROM pg_class WHERE relname = 'items'").fetchone() == (7,)


def test_reindexdb_takes_a_schema(cluster, tenant):
    tenant.admin.execute("CREATE TABLE items (id int PRIMARY KEY)")
    file = "SELECT pg_relation_filenode('items_pkey')"
    before = tenant.admin.execute(file).fetchone()
    done = run(cluster.bin("reindexdb"), "--schema", "public", "-d", tenant.dsn())
    assert (done.returncode, done.stderr) == (0, "")
    assert tenant.admin.execute(file).fetchone() != before
