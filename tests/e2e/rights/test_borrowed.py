"""Borrowed rights reach no tenant code, and end with their statement."""

import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

SHOP = """
    CREATE TABLE secret AS SELECT 'swordfish' AS word FROM generate_series(1, 20); ANALYZE secret;
    CREATE TABLE t (a int); CREATE INDEX ti ON t (a);
    CREATE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
    CREATE DOMAIN defaulting AS int DEFAULT f();
    CREATE DOMAIN checked AS int CHECK (f() = 1);
    CREATE DOMAIN harmless AS int CHECK (VALUE > 0);
    CREATE TYPE pair AS (x checked);
    CREATE TYPE mood AS ENUM ('calm');
    CREATE TABLE coded (a int CHECK (a > f()));
    CREATE TABLE queue (a int);
    CREATE FUNCTION peek() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE ''TABLE secret''; RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON queue INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION peek();
    GRANT ALTER TABLE ON DATABASE shop TO fitters; GRANT EXECUTE ON FUNCTION f TO fitters;
    GRANT SELECT, INDEX ON TABLE t, coded TO fitters; GRANT INSERT ON TABLE queue TO fitters
"""
protocols = pytest.mark.parametrize("binary", [False, True], ids=["simple", "extended"])


@pytest.fixture(scope="module", params=["shared", "dedicated"])
def shop(request, gate):
    with Tenant(gate, dedicated=request.param == "dedicated") as tenant:
        tenant.user("fitter", "fitters")
        tenant.admin.execute(SHOP)
        yield tenant


@pytest.fixture
def fitter(shop):
    with shop.connect("fitter") as connection:
        yield connection


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE t ADD x defaulting",
        "ALTER TABLE t ADD x checked[] DEFAULT '{1}'",
        "ALTER TABLE t ADD x pair",
        "ALTER TABLE t ADD x int DEFAULT f()",
        "ALTER TABLE t ALTER a TYPE checked",
        "ALTER TABLE t ADD CHECK (checked(a) > 0)",
        "CREATE INDEX ON t ((a + f()))",
        "ALTER TABLE coded ALTER a TYPE bigint",
    ],
)
def test_what_could_reach_code_takes_control_of_the_table(fitter, statement):
    with denied("could run function f", "This takes control of the table"):
        fitter.execute(statement)


@protocols
@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE t ADD x harmless DEFAULT 1, ADD y mood, ADD z timestamptz NOT NULL DEFAULT now(), ADD n serial",
        "ALTER TABLE t ALTER a TYPE bigint USING a + 1, ADD CHECK (a BETWEEN 1 AND 9), ADD UNIQUE (a)",
        "CREATE INDEX ON t (abs(a)) WHERE a IN (1, 2)",
        "ALTER TABLE coded RENAME a TO b",
        "COMMENT ON TABLE coded IS 'holds code'",
        "ANALYZE t",
    ],
)
def test_what_reaches_none_is_allowed_and_leaves_no_rights_in_the_transaction(fitter, statement, binary):
    with fitter.transaction(force_rollback=True):
        fitter.execute(statement, binary=binary)
        with refused_upstream("secret"):
            dynamic(fitter, "TABLE secret")


def test_a_held_cursor_is_filled_with_the_users_own_rights(fitter):
    fitter.execute("DECLARE c CURSOR WITH HOLD FOR SELECT tablename FROM pg_stats; COMMENT ON INDEX ti IS ''")
    assert ("secret",) not in fitter.execute("FETCH ALL c").fetchall()


@pytest.mark.parametrize("script", ["{}; COMMENT ON INDEX ti IS ''", "BEGIN; {}; CREATE INDEX ON t (a); COMMIT"])
def test_a_deferred_trigger_runs_with_the_users_own_rights(fitter, script):
    with refused_upstream("secret"):
        fitter.execute(script.format("INSERT INTO queue VALUES (1)"))


@protocols
def test_a_statement_that_commits_by_itself_gives_the_rights_back_when_it_fails(shop, fitter, binary):
    name = f"twice_{binary}".lower()
    shop.admin.execute(f"CREATE TABLE {name} AS VALUES (1), (1); GRANT SELECT, INDEX ON TABLE {name} TO fitters")
    with refused_upstream(sqlstate="23505"):
        fitter.execute(f"CREATE UNIQUE INDEX CONCURRENTLY ON {name} (column1)", binary=binary)
    with refused_upstream("secret"):
        dynamic(fitter, "TABLE secret")


def test_tenant_code_cannot_take_the_rights_on(shop, fitter):
    fitter.execute("COMMENT ON INDEX ti IS ''")
    with shop.gate.upstream() as home:
        query = """SELECT p.upstream FROM rolegate.principal p JOIN rolegate.database d USING (account_id)
                   WHERE account_name = %s AND d.name = 'shop' AND kind = 'borrower'"""
        (borrower,) = home.execute(query, [shop.name]).fetchone()
    for statement in (f"SET ROLE {borrower}", "SELECT rolegate.borrow('', true)", "ALTER TABLE t ADD x int"):
        with refused_upstream():
            dynamic(fitter, statement)
