import difflib
import re

import pytest

from tests.support.gate import run

NO_OWNERS = ("--no-owner", "--no-privileges")


def program(cluster, name, dsn, *arguments, **options):
    done = run(cluster.bin(name), "--dbname", dsn, *arguments, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout


def dump(cluster, dsn, *arguments):
    """Without the random key that pg_dump gives to psql."""
    return re.sub(r"(?m)^\\(un)?restrict .*\n", "", program(cluster, "pg_dump", dsn, *NO_OWNERS, *arguments))


def assert_same(ours, theirs):
    assert ours == theirs, "\n".join(difflib.unified_diff(theirs.splitlines(), ours.splitlines(), n=1, lineterm=""))


@pytest.fixture(scope="module")
def original(cluster, plain):
    return dump(cluster, cluster.dsn_for(plain))


@pytest.mark.parametrize("dedicated", [False, True], ids=["shared", "dedicated"])
def test_a_plain_dump_restores_and_dumps_back_the_same(cluster, new_tenant, original, dedicated):
    tenant = new_tenant(dedicated=dedicated)
    program(cluster, "psql", tenant.dsn(), "-X", "--set=ON_ERROR_STOP=1", input=original)
    assert_same(dump(cluster, tenant.dsn()), original)

    tenant.admin.execute("""INSERT INTO "Sales Dept".orders (customer, placed) VALUES (1, '2024-05-05')""")
    assert tenant.admin.execute("SELECT entry FROM log WHERE id = 3").fetchall() == [("Sales Dept: Zoë",)]
    assert tenant.admin.execute('SELECT "Sales Dept".count_for(1)').fetchone() == (2,)


def test_the_custom_format_goes_from_tenant_to_tenant(cluster, new_tenant, plain, original, tmp_path):
    first, second = new_tenant(), new_tenant()
    archive = tmp_path / "archive"
    program(cluster, "pg_dump", cluster.dsn_for(plain), "--format=custom", "--file", archive)
    program(cluster, "pg_restore", first.dsn(), *NO_OWNERS, "--single-transaction", archive)
    program(cluster, "pg_dump", first.dsn(), "--format=custom", "--file", archive)
    program(cluster, "pg_restore", second.dsn(), "--jobs=2", archive)
    assert_same(dump(cluster, second.dsn()), original)


def test_patterns_pick_the_same_objects(cluster, neighbour, plain):
    for pattern in (["--schema", '"Sales Dept"'], ["--table", "public.c*"]):
        expected = dump(cluster, cluster.dsn_for(plain), "--schema-only", *pattern)
        assert "CREATE TABLE" in expected
        assert_same(dump(cluster, neighbour.dsn(), "--schema-only", *pattern), expected)
