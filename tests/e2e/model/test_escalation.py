"""Indirect ways to the admin's rights. The direct ones are in tests/policy/admin/test_roles.py."""

import pytest

from tests.support.refusals import denied, refused_upstream

# With each, the maker could still get code run as the table's next owner.
TABLES_WITH_CODE = [
    "CREATE TABLE t (n int CHECK (f(n)))",
    "CREATE DOMAIN d AS int; CREATE TABLE t (n d)",
    "CREATE DOMAIN d AS int; CREATE TABLE t (n d[])",
    "CREATE SCHEMA s; CREATE OPERATOR s.! (RIGHTARG = int, FUNCTION = f);"
    "CREATE TABLE t (n int CHECK (OPERATOR(s.!) n))",
    "CREATE TABLE t (n text DEFAULT query_to_xml('TABLE secret', true, true, ''))",
    "CREATE TABLE parent (n int) PARTITION BY LIST (n); CREATE TABLE t PARTITION OF parent DEFAULT",
    "CREATE TABLE t (n int) PARTITION BY LIST (n); CREATE TABLE child PARTITION OF t DEFAULT",
]


@pytest.fixture
def eve(tenant):
    session = tenant.user("eve", "maker")
    tenant.admin.execute("CREATE TABLE secret AS SELECT 1 AS n")
    return session


def test_a_table_that_can_be_made_to_run_code_goes_only_to_a_role_that_the_giver_holds(tenant, eve):
    tenant.admin.execute("GRANT CREATE TABLE, CREATE FUNCTION, CREATE SCHEMA ON DATABASE shop TO maker")
    eve.execute("CREATE FUNCTION f(n int) RETURNS bool IMMUTABLE LANGUAGE sql RETURN true")
    for definition in TABLES_WITH_CODE:
        with eve.transaction(force_rollback=True):
            eve.execute(definition)
            with denied("would run with"):
                eve.execute("ALTER TABLE t OWNER TO accountadmin")
    eve.execute("CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE t (id serial PRIMARY KEY, m mood, d date DEFAULT now())")
    eve.execute("ALTER TABLE t OWNER TO accountadmin")


@pytest.mark.parametrize(
    "code",
    [
        "DO $$ BEGIN CREATE RULE r AS ON INSERT TO t DO INSTEAD TABLE shop.public.secret; END $$",
        "CREATE OR REPLACE FUNCTION f() RETURNS int SECURITY DEFINER LANGUAGE plpgsql"
        " AS 'BEGIN RETURN (TABLE shop.public.secret); END'",
    ],
    ids=["rule", "function"],
)
def test_a_databases_owner_cannot_point_the_admins_object_at_another_database(tenant, eve, code):
    tenant.admin.execute("GRANT CREATE DATABASE ON ACCOUNT * TO maker")
    eve.execute("CREATE DATABASE mine")
    tenant.admin.execute("USE mine; CREATE TABLE t (n int); CREATE FUNCTION f() RETURNS int LANGUAGE sql RETURN 0")
    eve.execute("USE mine")
    with refused_upstream("another database"):
        eve.execute(code)


def test_taking_a_name_does_not_catch_the_role_that_an_open_transaction_grants(tenant, eve):
    tenant.admin.execute("CREATE USER bob IDENTIFIED BY 'pw'; GRANT ALTER USER ON ACCOUNT * TO maker")
    tenant.admin.execute("BEGIN; GRANT accountadmin TO bob")
    eve.execute("ALTER USER bob RENAME TO robert; ALTER USER eve RENAME TO bob")
    with denied("bob", sqlstate="40001"):
        tenant.admin.execute("COMMIT")
    with denied("accountadmin"):
        eve.execute("SET ROLE accountadmin")
