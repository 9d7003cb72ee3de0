"""Who owns what, through everything that can happen to an object."""

import psycopg
import pytest

from tests.support.refusals import denied, refused_upstream

MADE = {
    "DATABASE made": "CREATE DATABASE made",
    "SCHEMA made": "CREATE SCHEMA made",
    "TABLE made": "CREATE TABLE made (id serial)",
    "VIEW made_view": "CREATE VIEW made_view AS SELECT 1 AS one",
    "SEQUENCE made_sequence": "CREATE SEQUENCE made_sequence",
    "FUNCTION made(int)": "CREATE FUNCTION made(n int) RETURNS int LANGUAGE sql RETURN n",
    "USER made_user": "CREATE USER made_user IDENTIFIED BY 'pw'",
    "ROLE made_role": "CREATE ROLE made_role",
}


def owner(tenant, what: str) -> str:
    (row,) = [row for row in tenant.admin.execute(f"SHOW GRANTS ON {what}") if row[0] == "OWNERSHIP"]
    return row[3]


@pytest.fixture
def maker(tenant):
    session = tenant.user("mia", "maker", "spare")
    tenant.admin.execute(
        "GRANT CREATE TABLE, CREATE VIEW, CREATE SCHEMA, CREATE FUNCTION ON DATABASE shop TO maker;"
        "GRANT CREATE USER, CREATE ROLE, CREATE DATABASE ON ACCOUNT * TO maker"
    )
    return session


def test_the_primary_role_owns_what_it_creates_until_it_gives_it_away_or_is_dropped(tenant, maker):
    maker.execute("SET SECONDARY ROLE ALL")
    for statement in MADE.values():
        maker.execute(statement)
    assert {owner(tenant, what) for what in MADE} == {"maker"}
    for what in MADE:
        maker.execute(f"GRANT OWNERSHIP ON {what} TO spare")
    assert {owner(tenant, what) for what in MADE} == {"spare"}
    maker.execute("INSERT INTO made DEFAULT VALUES; SET SECONDARY ROLE NONE")
    with denied("SELECT"):
        maker.execute("SELECT * FROM made")

    warnings = []
    tenant.admin.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    tenant.admin.execute("GRANT OWNERSHIP ON ROLE spare TO maker; DROP ROLE spare")
    assert {owner(tenant, what) for what in MADE} == {"maker"}
    assert "view shop.public.made_view" in warnings[0]
    maker.execute("INSERT INTO made DEFAULT VALUES; DROP VIEW made_view; DROP SCHEMA made; DROP DATABASE made")


def test_a_secondary_role_reads_for_a_creation_but_cannot_authorise_it(tenant, maker):
    tenant.admin.execute("CREATE TABLE source AS SELECT 1 AS n; GRANT SELECT ON source TO spare")
    maker.execute("SET SECONDARY ROLE ALL; CREATE TABLE copy AS TABLE source")
    assert owner(tenant, "TABLE copy") == "maker"
    maker.execute("SET ROLE spare; SET SECONDARY ROLE ALL")
    with denied("lacks CREATE TABLE on database shop", "SET ROLE maker"):
        maker.execute("CREATE TABLE other ()")
    with refused_upstream():
        maker.execute("DO $$ BEGIN EXECUTE 'CREATE TABLE other ()'; END $$")


def test_a_grant_follows_a_rename_and_dies_with_its_object(tenant, maker):
    tenant.admin.execute("CREATE TABLE t (); GRANT SELECT ON t TO maker; CREATE SCHEMA s")
    tenant.admin.execute("ALTER TABLE t RENAME TO u; ALTER TABLE u SET SCHEMA s; ALTER SCHEMA s RENAME TO z")
    tenant.admin.execute("CREATE TABLE t ()")
    maker.execute("TABLE z.u")
    with denied("SELECT"):
        maker.execute("TABLE t")
    tenant.admin.execute("BEGIN; DROP TABLE z.u; ROLLBACK")
    maker.execute("TABLE z.u")
    tenant.admin.execute("DROP TABLE z.u; CREATE TABLE z.u ()")
    with denied("SELECT"):
        maker.execute("TABLE z.u")


def test_ownership_is_right_after_savepoints_and_inside_do(tenant, maker):
    tenant.admin.execute("GRANT CREATE TABLE ON DATABASE shop TO spare")
    maker.execute("BEGIN; SAVEPOINT s; SET ROLE spare; CREATE TABLE t (); ROLLBACK TO s; CREATE TABLE t (); COMMIT")
    maker.execute("SET ROLE spare; DO $$ BEGIN CREATE TABLE inside (); END $$; CREATE TABLE IF NOT EXISTS t ()")
    assert (owner(tenant, "TABLE t"), owner(tenant, "TABLE inside")) == ("maker", "spare")


def test_a_table_made_directly_upstream_gets_an_owner_and_the_wildcards(gate, tenant, maker):
    tenant.admin.execute(f"GRANT SELECT ON TABLE shop.* TO maker; CREATE TABLE {tenant.name} ()")
    with gate.upstream() as direct:
        find = "SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = %s"
        (schema,) = direct.execute(find, [tenant.name]).fetchone()
        direct.execute(f"CREATE TABLE {schema}.direct AS SELECT 7 AS n")
    assert maker.execute("TABLE direct").fetchall() == [(7,)]
    assert owner(tenant, "TABLE direct") == "accountadmin"


def test_a_view_cannot_be_slipped_to_a_stronger_owner(tenant, maker):
    tenant.admin.execute("CREATE TABLE secret (n int); GRANT SELECT ON secret TO maker")
    maker.execute("CREATE VIEW peek AS TABLE secret")
    tenant.admin.execute("REVOKE SELECT ON secret FROM maker; GRANT DROP ROLE ON ACCOUNT * TO maker")
    with denied("SELECT", "secret"):
        maker.execute("TABLE peek")
    with denied("would run with"):
        maker.execute("ALTER VIEW peek OWNER TO accountadmin")
    with denied("peek", sqlstate="2BP01"):
        maker.execute("ALTER VIEW peek OWNER TO spare; DROP ROLE spare")
    assert owner(tenant, "VIEW peek") == "maker"


def test_a_table_that_gains_a_rule_after_the_check_does_not_reach_the_admin(tenant, maker):
    tenant.admin.execute("CREATE TABLE log (n int)")
    maker.execute("CREATE TABLE bait (n int)")
    try:
        with maker.transaction():
            maker.execute("ALTER TABLE bait OWNER TO accountadmin")
            maker.execute("CREATE RULE r AS ON INSERT TO bait DO ALSO NOTIFY nobody")
    except psycopg.errors.InsufficientPrivilege:
        pass
    assert owner(tenant, "TABLE bait") == "maker"


def test_the_owners_and_grants_of_a_dump_are_restored(tenant):
    ann = tenant.user("ann", "app")
    tenant.admin.execute(
        """
        CREATE SCHEMA s; ALTER SCHEMA s OWNER TO accountadmin; GRANT USAGE ON SCHEMA s TO app;
        CREATE TYPE s.mood AS ENUM ('ok'); ALTER TYPE s.mood OWNER TO app;
        CREATE FUNCTION s.f(m s.mood, OUT n double precision) LANGUAGE sql RETURN 1;
        REVOKE ALL ON FUNCTION s.f(m s.mood, OUT n double precision) FROM PUBLIC;
        GRANT ALL ON FUNCTION s.f(m s.mood, OUT n double precision) TO app;
        CREATE TABLE s.t (id serial); ALTER TABLE s.t OWNER TO app; ALTER SEQUENCE s.t_id_seq OWNER TO app
        """
    )
    assert ann.execute("INSERT INTO s.t DEFAULT VALUES RETURNING id, s.f('ok')").fetchone() == (1, 1.0)
    assert owner(tenant, "TYPE s.mood") == "app"


def test_what_cannot_change_hands_accepts_only_its_present_owner(tenant, maker):
    maker.execute("CREATE TABLE t (a int, b int); CREATE STATISTICS s ON a, b FROM t")
    maker.execute("ALTER STATISTICS public.s OWNER TO maker")
    with pytest.raises(psycopg.errors.FeatureNotSupported):
        maker.execute("ALTER STATISTICS public.s OWNER TO spare")
