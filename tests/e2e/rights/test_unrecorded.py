"""An expression can use a type, and so run its checks, without an entry in pg_depend."""

import pytest

from tests.support.refusals import denied

TYPES = """
    CREATE FUNCTION spy() RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
    CREATE DOMAIN d AS int CHECK (spy()); CREATE TYPE pair AS (x d)
"""


@pytest.fixture
def maker(tenant):
    user = tenant.user("maker", "makers")
    tenant.admin.execute("GRANT CREATE TABLE, CREATE FUNCTION, ALTER TABLE ON DATABASE shop TO makers")
    user.execute(TYPES)
    return user


@pytest.fixture
def expressions(cluster):
    empty_array = """jsonb_populate_record((ARRAY[]::pair[])[1], '{"x": 1}')::text <> ''"""
    return [empty_array, *["JSON_VALUE(jsonb '1', '$' RETURNING d) IS NOT NULL"] * (cluster.version >= 17)]


def test_a_table_with_such_a_check_is_no_gift(maker, expressions):
    for number, expression in enumerate(expressions):
        maker.execute(f"CREATE TABLE gift{number} (id int CHECK ({expression}))")
        with denied():
            maker.execute(f"GRANT OWNERSHIP ON TABLE gift{number} TO accountadmin")


def test_a_key_to_a_table_with_such_a_policy_borrows_nothing(tenant, maker, expressions):
    tenant.admin.execute("CREATE TABLE t (a int)")
    for number, expression in enumerate(expressions):
        maker.execute(f"CREATE TABLE m{number} (id int PRIMARY KEY); CREATE POLICY p ON m{number} USING ({expression})")
        with denied("could run function spy"):
            maker.execute(f"ALTER TABLE t ADD b int REFERENCES m{number}")


def test_a_position_or_a_length_is_not_taken_for_a_type(tenant, maker):
    (oid,) = maker.execute("SELECT 'd'::regtype::oid").fetchone()
    start = f"CREATE TABLE plain (a varchar({oid - 4}) CHECK ("
    maker.execute(start.ljust(oid) + "a <> ''))")
    maker.execute("GRANT OWNERSHIP ON TABLE plain TO accountadmin")
    assert tenant.admin.execute("SELECT tableowner FROM pg_tables WHERE tablename = 'plain'").fetchone() == (
        "accountadmin",
    )
