"""The one list of places where an object can hold code, and what depends on it."""

import pytest

from proxy.wall.places import PLACES
from tests.e2e.rights.holes import dynamic
from tests.e2e.rights.tripwire.places import IN_CATALOGS
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

CODE = """
    CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE FUNCTION gap(int, int) RETURNS float8 IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE DOMAIN checked AS int CHECK (f(VALUE) = 1);
    CREATE DOMAIN nested AS checked;
    CREATE TYPE pair AS (x nested);
    CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_DIFF = gap);
"""
HOLDERS = {
    "statistics": "(a int); CREATE STATISTICS s ON (f(a)) FROM {0}",
    "index": "(a int); CREATE INDEX ON {0} (f(a))",
    "predicate": "(a int); CREATE INDEX ON {0} (a) WHERE f(a) > 0",
    "operator": "(a int); CREATE INDEX ON {0} ((a ### 1))",
    "key": "(a int) PARTITION BY LIST (f(a))",
    "check": "(a int CHECK (f(a) > 0))",
    "default": "(a int DEFAULT f(1))",
    "built_in": "(a tsquery DEFAULT ts_rewrite('a', 'SELECT 1'))",
    "sequence": "(a bigint); CREATE SEQUENCE apart; ALTER TABLE {0} ALTER a SET DEFAULT nextval('apart')",
    "computed_sequence": "(a bigint DEFAULT nextval(('apa' || 'rt')::regclass))",
    "generated": "(a int, b int GENERATED ALWAYS AS (f(a)) STORED)",
    "trigger": "(a int); CREATE TRIGGER fire BEFORE UPDATE ON {0} FOR EACH ROW EXECUTE FUNCTION fire()",
    "policy": "(a int); CREATE POLICY p ON {0} USING (f(a) > 0)",
    "rule": "(a int); CREATE RULE r AS ON INSERT TO {0} DO INSTEAD NOTHING",
    "domain": "(a nested)",
    "array": "(a checked[])",
    "composite": "(a pair)",
    "range": "(a span)",
    "constructor": "(a int); CREATE INDEX ON {0} (span(a, a + 1))",
}


def test_the_list_has_every_tree_and_every_reference_to_a_function_in_the_catalogs(cluster):
    with cluster.connect() as server:
        found = {(catalog, column) for catalog, column, _ in server.execute(IN_CATALOGS)}
    assert {(place.catalog, column) for place in PLACES for column in (*place.trees, *place.functions)} == found


@pytest.fixture(scope="module")
def maker(gate):
    with Tenant(gate) as tenant:
        connection = tenant.user("maker", "makers")
        tenant.admin.execute("GRANT CREATE TABLE, CREATE FUNCTION ON DATABASE shop TO makers")
        connection.execute(CODE)
        tenant.admin.execute("CREATE OPERATOR ### (FUNCTION = gap, LEFTARG = int, RIGHTARG = int)")
        yield connection


@pytest.mark.parametrize("place", HOLDERS)
def test_a_table_that_holds_code_goes_to_no_role_that_has_not_accepted_it(maker, place):
    maker.execute(("CREATE TABLE {0} " + HOLDERS[place]).format(f"by_{place}"))
    with denied("would run with the rights of role"):
        maker.execute(f"GRANT OWNERSHIP ON TABLE by_{place} TO accountadmin")


def test_a_cast_takes_all_on_the_database_at_both_walls(maker):
    """PostgreSQL would run it as the owner of a table that a column of the type refers to."""
    maker.execute("CREATE TYPE mood AS ENUM (); CREATE FUNCTION number(mood) RETURNS int RETURN 1")
    cast = "CREATE CAST (mood AS int) WITH FUNCTION number(mood) AS IMPLICIT"
    with denied("ALL"):
        maker.execute(cast)
    with refused_upstream("ALL"):
        dynamic(maker, cast)


def test_a_table_that_holds_none_may_be_given_away(maker):
    maker.execute("CREATE TABLE plain (id serial PRIMARY KEY, at date DEFAULT now(), note text CHECK (note <> ''))")
    maker.execute("CREATE INDEX ON plain (lower(note)); GRANT OWNERSHIP ON TABLE plain TO accountadmin")
    with denied("SELECT"):
        maker.execute("TABLE plain")


def test_dropping_a_role_hands_its_code_to_no_role_that_has_not_accepted_it(tenant):
    maker, dropper = tenant.user("maker", "makers"), tenant.user("dropper", "droppers")
    tenant.admin.execute("GRANT CREATE TABLE ON DATABASE shop TO makers; GRANT DROP ROLE ON ACCOUNT * TO droppers")
    maker.execute("CREATE DOMAIN d AS int; CREATE TABLE t (a d)")
    with denied("shop.public.t", sqlstate="2BP01"):
        dropper.execute("DROP ROLE makers")
