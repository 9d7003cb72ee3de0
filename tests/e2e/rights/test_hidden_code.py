"""A statement can reach code that neither its text nor pg_depend shows."""

import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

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


@pytest.mark.parametrize(
    "part",
    [
        "CHECK (rolegate_catalog.with_keys_loaded(1) > 0)",
        "CHECK (domain_in('1', 1, -1) IS NULL)",
        "PRIMARY KEY REFERENCES gift",
    ],
)
def test_a_table_that_can_set_off_code_by_number_or_by_a_key_is_no_gift(maker, part):
    dynamic(maker, f"CREATE TABLE gift (id int {part})")
    with denied():
        maker.execute("GRANT OWNERSHIP ON TABLE gift TO accountadmin")


def test_the_borrowed_role_finds_no_more_on_the_path_than_the_user(gate):
    with Tenant(gate, dedicated=True) as tenant, gate.upstream() as upstream:
        fitter = tenant.user("$user", "fitters")
        tenant.admin.execute("CREATE TABLE t (a int); GRANT ALTER TABLE ON DATABASE shop TO fitters")
        activity = "SELECT usename FROM pg_stat_activity WHERE pid = %s"
        borrower = upstream.execute(activity, [fitter.info.backend_pid]).fetchone()[0].replace("_u", "_b")
        tenant.admin.execute(f"CREATE SCHEMA {borrower}; CREATE FUNCTION {borrower}.peek() RETURNS int RETURN 1")
        with refused_upstream("peek", sqlstate="42883"):
            fitter.execute("ALTER TABLE t ADD x int DEFAULT peek()")


@pytest.mark.parametrize("name", ["s\N{NO-BREAK SPACE}", "s\v"])
def test_a_borrowed_default_steps_no_sequence_by_an_odd_name(tenant, maker, name):
    tenant.admin.execute(f'CREATE SEQUENCE "{name}"; CREATE TABLE t AS SELECT 1 AS a')
    with denied():
        maker.execute(f"ALTER TABLE t ADD n bigint DEFAULT nextval('{name}')")


def test_a_borrowed_identity_makes_no_sequence_in_a_schema_of_its_choice(tenant, maker):
    tenant.admin.execute("CREATE TABLE t (a int NOT NULL)")
    with denied("control of the table"):
        maker.execute("ALTER TABLE t ALTER a ADD GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME public.s)")


def test_a_key_with_a_period_borrows_nothing(tenant, maker):
    tenant.admin.execute("CREATE TABLE t (id int4range, during int4range); GRANT SELECT ON TABLE t TO makers")
    maker.execute("CREATE TABLE mine (id int4range, during int4range)")
    with denied("control of the table"):
        maker.execute("ALTER TABLE t ADD FOREIGN KEY (id, PERIOD during) REFERENCES mine (id, PERIOD during)")


def test_a_permanent_table_takes_no_temporary_statistics(maker):
    """They would commit without waiting for a borrowed statement that has judged the table."""
    maker.execute("CREATE TABLE mine (a int, b int)")
    with refused_upstream("temporary", sqlstate="0A000"):
        maker.execute("CREATE STATISTICS pg_temp.s ON a, b FROM mine")


@pytest.mark.parametrize("action", ["ADD word text", "ADD CHECK (word::text::int > 0)"])
def test_altering_a_parent_shows_no_column_of_a_child(tenant, maker, action):
    tenant.admin.execute("CREATE TABLE word (); CREATE TABLE child (word text) INHERITS (word)")
    tenant.admin.execute("GRANT SELECT ON TABLE word TO makers")
    with denied("inherit from it"):
        maker.execute(f"ALTER TABLE word {action}")


def test_a_constraint_trigger_does_not_go_with_the_table_that_it_only_names(tenant, maker):
    tenant.admin.execute("""
        CREATE TABLE guarded (a int); CREATE TABLE other (a int); GRANT DROP TABLE ON DATABASE shop TO makers;
        CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER g AFTER INSERT ON guarded FROM other FOR EACH ROW EXECUTE FUNCTION guard()
    """)
    with denied("guarded"):
        maker.execute("DROP TABLE other CASCADE")
    with refused_upstream("dropping trigger"):
        maker.execute("DROP TABLE other")
    maker.execute("DROP TABLE guarded, other")


def test_a_position_or_a_length_is_not_taken_for_a_type(tenant, maker):
    (oid,) = maker.execute("SELECT 'd'::regtype::oid").fetchone()
    start = f"CREATE TABLE plain (a varchar({oid - 4}) CHECK ("
    maker.execute(start.ljust(oid) + "a <> ''))")
    maker.execute("GRANT OWNERSHIP ON TABLE plain TO accountadmin")
    assert tenant.admin.execute("SELECT tableowner FROM pg_tables WHERE tablename = 'plain'").fetchone() == (
        "accountadmin",
    )
