"""Debian's PostGIS and pgTAP give the same results in a dedicated database as directly."""

import re
import secrets
import shutil
import sys
from pathlib import Path

import psycopg
import pytest

from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import Gate, run
from tests.support.tenant import PASSWORD, Tenant

HERE = Path(__file__).parent
pytestmark = pytest.mark.timeout(300)


@pytest.fixture(scope="module")
def gate():
    with Cluster(debian_bin()) as cluster, Gate(cluster, "--extensions", "postgis,postgis_raster,pgtap") as gate:
        yield gate


@pytest.fixture
def sides(gate):
    """Gives the DSNs of a dedicated database, and of a plain one's owner, for whom a superuser has made extensions."""
    name, cluster = f"app_{secrets.token_hex(4)}", gate.cluster
    with cluster.connect() as server, Tenant(gate) as tenant:
        server.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
        server.execute(f"CREATE DATABASE {name} OWNER {name}")
        tenant.user("developer", name)
        tenant.admin.execute(f"CREATE DATABASE {name} DEDICATED OWNER {name}")

        def sides(*extensions):
            with cluster.connect(name) as superuser:
                for extension in extensions:
                    for connection in tenant.connect("developer", database=name), superuser:
                        connection.execute(f"CREATE EXTENSION {extension}")
            return tenant.dsn("developer", database=name), cluster.dsn_for(name, name, PASSWORD)

        yield sides


def assert_alike(dsns, script):
    """A script has one statement on each line."""
    with psycopg.connect(dsns[0], autocommit=True) as proxied, psycopg.connect(dsns[1], autocommit=True) as plain:
        for statement in (HERE / script).read_text().splitlines():
            ours, theirs = (side.execute(statement) for side in (proxied, plain))
            assert ours.statusmessage == theirs.statusmessage, statement
            assert not theirs.description or ours.fetchall() == theirs.fetchall(), statement


def dump(gate, dsn):
    done = run(gate.cluster.bin("pg_dump"), "-d", dsn)
    assert (done.returncode, done.stderr) == (0, "")
    return re.sub(r"\\(un)?restrict .*", "", done.stdout)


def test_postgis(gate, sides):
    dsns = sides("postgis", "postgis_raster")
    assert_alike(dsns, "postgis.sql")
    assert dump(gate, dsns[0]) == dump(gate, dsns[1]).replace("Owner: postgres", "Owner: pg_server")
    assert gate.doctor() == []


def test_pgtap(sides):
    assert_alike(sides("pgtap"), "pgtap.sql")


def test_geodjango_migrates_and_inspects(sides, tmp_path):
    project = shutil.copytree(HERE / "geo_project", tmp_path / "site")

    def manage(dsn, *arguments):
        environment = {"DATABASE": dsn, "DJANGO_SETTINGS_MODULE": "settings"}
        done = run(sys.executable, "-m", "django", *arguments, env=environment, cwd=project)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    proxied, plain = sides("postgis", "postgis_raster")
    manage(plain, "makemigrations", "atlas")
    for command, expected in ("migrate", "atlas.0001_initial... OK"), ("inspectdb", "PointField(geography=True)"):
        output = manage(plain, command)
        assert expected in output
        assert manage(proxied, command) == output
