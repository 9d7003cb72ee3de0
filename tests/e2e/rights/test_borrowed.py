"""Borrowed rights reach no tenant code, and end with their statement."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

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
    CREATE TYPE span AS RANGE (SUBTYPE = float8);
    CREATE FUNCTION differ(int, int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN f() = 1; END';
    CREATE OPERATOR !== (LEFTARG = int, RIGHTARG = int, FUNCTION = differ);
    CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, NEGATOR = !==);
    CREATE VIEW v AS SELECT 1 AS id;
    GRANT ALTER TABLE, ALTER VIEW, CREATE TABLE ON DATABASE shop TO fitters; GRANT EXECUTE ON FUNCTION f TO fitters;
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
        "ALTER TABLE t ADD CHECK (NOT a === 2)",
        "ALTER TABLE coded ALTER a TYPE bigint",
    ],
)
def test_what_could_reach_code_takes_control_of_the_table(fitter, statement):
    with denied("could run function", "This takes control of the table"):
        fitter.execute(statement)


@protocols
@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE t ADD x harmless DEFAULT 1, ADD y mood, ADD z timestamptz NOT NULL DEFAULT now(), ADD n serial",
        "ALTER TABLE t ALTER a TYPE bigint USING a + 1, ADD CHECK (a BETWEEN 1 AND 9), ADD UNIQUE (a)",
        "CREATE INDEX ON t (abs(a)) WHERE a IN (1, 2)",
        "ALTER TABLE t ADD during span",
        "CREATE OR REPLACE VIEW v AS SELECT a AS id FROM t",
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


@pytest.mark.parametrize("statement", ["CREATE INDEX ON t ((a::own + 1))", "ALTER TABLE t ADD x own[]"])
def test_a_type_that_could_be_given_code_later_goes_only_into_its_owners_tables(fitter, statement):
    with fitter.transaction(force_rollback=True):
        fitter.execute("CREATE TYPE state AS ENUM ('new'); ALTER TABLE t ADD state state; CREATE DOMAIN own AS int")
        with denied("could add code to own"):
            fitter.execute(statement)


@pytest.mark.parametrize(
    "statement",
    [
        "ALTER TABLE t ADD x int DEFAULT 1::serial",
        "ALTER TABLE t ALTER a TYPE serial",
        "CREATE INDEX ON t (a) WHERE '{1}'::serial[] IS NULL",
    ],
)
def test_serial_is_a_name_like_any_other_except_as_a_new_columns_type(fitter, statement):
    with fitter.transaction(force_rollback=True):
        fitter.execute("CREATE DOMAIN serial AS int CHECK (f() = 1); ALTER TABLE t ADD n serial")
        with denied("could run function f"):
            fitter.execute(statement)


def test_an_enum_of_another_database_can_be_given_a_cast_by_strangers(tenant):
    maker = tenant.user("maker", "makers")
    tenant.admin.execute("CREATE TABLE t (); CREATE DATABASE other; GRANT ALL ON DATABASE other TO makers")
    tenant.admin.execute("GRANT CREATE TABLE, ALTER TABLE ON DATABASE shop TO makers")
    maker.execute("CREATE TYPE other.public.e AS ENUM (); CREATE TABLE gift (e other.public.e)")
    with denied("could add code to e"):
        maker.execute("ALTER TABLE t ADD e other.public.e")
    with denied("would run with the rights of role"):
        maker.execute("GRANT OWNERSHIP ON TABLE gift TO accountadmin")


@pytest.mark.parametrize("use", ["NULL::own IS NULL", "'mine'::regclass IS NULL", "x IS NULL", "y"])
def test_anothers_view_cannot_be_made_to_go_with_ones_own_objects(fitter, use):
    with fitter.transaction(force_rollback=True):
        fitter.execute("CREATE TABLE mine (); CREATE TYPE own AS ENUM (); ALTER TABLE t ADD x own")
        fitter.execute("ALTER TABLE t ADD y boolean GENERATED ALWAYS AS (x IS NULL) STORED")
        fitter.execute("CREATE OR REPLACE VIEW v AS SELECT a AS id FROM t")
        with refused_upstream("control of the view"):
            fitter.execute(f"CREATE OR REPLACE VIEW v AS SELECT a AS id FROM t WHERE {use}")


@pytest.mark.parametrize(
    "use",
    [
        "ALTER TABLE t ADD CHECK (abs(a) > 0)",
        "CREATE INDEX ON t (abs(a))",
        "CREATE INDEX ON t ((1)) WHERE a > 0",
        "CREATE TABLE mine (x int CHECK ((NULL::t).a < f()))",
    ],
)
def test_a_column_that_an_expression_uses_gets_no_new_type(fitter, use):
    with fitter.transaction(force_rollback=True):
        fitter.execute(use)
        fitter.execute("ALTER TABLE t ADD b int UNIQUE DEFAULT 1; ALTER TABLE t ALTER b TYPE bigint")
        with denied("rests on column a"):
            fitter.execute("ALTER TABLE t ALTER a TYPE bigint")


def test_a_ranges_constructor_is_anyones_to_call_but_leads_to_the_types_code(fitter):
    with fitter.transaction(force_rollback=True):
        fitter.execute("CREATE TYPE own AS RANGE (SUBTYPE = checked); ALTER TYPE own RENAME TO renamed")
        assert fitter.execute("SELECT isempty(own(1, 2)), isempty(span(1, 1))").fetchone() == (False, True)
        with denied("could run function f"):
            fitter.execute("ALTER TABLE t ADD x boolean DEFAULT isempty(own(1, 2))")


@pytest.mark.parametrize("action", ["ON DELETE CASCADE", "ON UPDATE SET NULL", "ON DELETE SET DEFAULT"])
def test_a_foreign_key_borrows_only_without_an_action(fitter, action):
    with fitter.transaction(force_rollback=True):
        fitter.execute(
            "CREATE TABLE mine (id int PRIMARY KEY); ALTER TABLE t ADD b int REFERENCES mine ON DELETE RESTRICT"
        )
        with denied("control of the table"):
            fitter.execute(f"ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES mine {action}")


@pytest.mark.parametrize("source", ["pg_stats", "information_schema.tables", "own_view"])
def test_a_replaced_view_reads_nothing_whose_rows_depend_on_the_reader(tenant, source):
    fitter = tenant.user("fitter", "fitters")
    tenant.admin.execute("CREATE VIEW v AS SELECT 1 AS id; CREATE VIEW own_view AS SELECT")
    tenant.admin.execute("GRANT ALTER VIEW ON DATABASE shop TO fitters; GRANT SELECT ON VIEW own_view TO fitters")
    with denied("ALL"):
        fitter.execute(f"CREATE OR REPLACE VIEW v AS SELECT 1 AS id FROM {source}")


def test_a_foreign_key_converts_no_type_of_another_database(tenant):
    tenant.admin.execute("CREATE DATABASE other")
    other = tenant.connect(database="other")
    other.execute("CREATE TYPE e AS ENUM (); CREATE FUNCTION n(e) RETURNS int RETURN 1")
    other.execute("CREATE CAST (e AS int) WITH FUNCTION n(e) AS IMPLICIT")
    tenant.admin.execute("CREATE TABLE t (id int PRIMARY KEY, e other.public.e UNIQUE)")
    other.execute("CREATE TABLE same (e e REFERENCES shop.public.t (e), id bigint REFERENCES shop.public.t)")
    with refused_upstream("foreign key", sqlstate="0A000"):
        other.execute("CREATE TABLE converted (e e REFERENCES shop.public.t)")


def test_a_column_with_a_sequence_gets_only_a_built_in_type(fitter):
    with fitter.transaction(force_rollback=True):
        fitter.execute("CREATE TYPE own AS ENUM (); ALTER TABLE t ADD n serial; ALTER TABLE t ALTER n TYPE bigint")
        with denied("rests on column n"):
            fitter.execute("ALTER TABLE t ALTER n DROP DEFAULT, ALTER n TYPE own USING NULL")


def test_anothers_view_rests_on_nothing_of_a_role_that_does_not_control_it(shop, fitter):
    shop.admin.execute("CREATE ROLE third; CREATE TABLE parked (id int); GRANT SELECT ON TABLE parked TO fitters")
    shop.admin.execute("GRANT OWNERSHIP ON TABLE parked TO third")
    with refused_upstream("control of the view"):
        fitter.execute("CREATE OR REPLACE VIEW v AS SELECT count(id)::int AS id FROM parked")


def test_a_rebuilt_index_quotes_no_key_to_one_who_may_not_read_it(shop, fitter):
    shop.admin.execute("CREATE TABLE dup AS VALUES ('swordfish'), ('swordfish'); GRANT INDEX ON TABLE dup TO fitters")
    with refused_upstream("swordfish", sqlstate="23505"):
        shop.admin.execute("CREATE UNIQUE INDEX CONCURRENTLY once ON dup (column1)")
    with refused_upstream(sqlstate="23505") as caught:
        fitter.execute("REINDEX INDEX once")
    assert caught.value.diag.message_detail is None


@pytest.mark.parametrize(
    ("statement", "sqlstate"),
    [
        ("REFRESH MATERIALIZED VIEW words", "23505"),
        ("REFRESH MATERIALIZED VIEW CONCURRENTLY words", "21000"),
        ("REFRESH MATERIALIZED VIEW numbers", "22P02"),
        ("ALTER TABLE child ALTER a TYPE int USING 0", "23505"),
    ],
)
def test_a_borrowed_statement_quotes_no_stored_value(shop, fitter, statement, sqlstate):
    shop.admin.execute("""
        CREATE TABLE child (a int, word text, UNIQUE (a, word)); GRANT SELECT ON TABLE child TO fitters;
        CREATE MATERIALIZED VIEW words AS SELECT word FROM child; CREATE UNIQUE INDEX ON words (word);
        CREATE MATERIALIZED VIEW numbers AS SELECT word::int FROM child;
        INSERT INTO child VALUES (1, 'swordfish'), (2, 'swordfish')
    """)
    with refused_upstream("swordfish", sqlstate=sqlstate):
        shop.admin.execute(statement)
    with refused_upstream(sqlstate=sqlstate) as caught:
        fitter.execute(statement)
    shop.admin.execute("DROP TABLE child CASCADE")
    assert "swordfish" not in str(caught.value)


def test_an_index_of_a_parent_can_be_altered(shop, fitter):
    shop.admin.execute("CREATE TABLE p (a int); CREATE TABLE c () INHERITS (p); GRANT INDEX ON TABLE p TO fitters")
    fitter.execute("CREATE INDEX pi ON p (a)")
    fitter.execute("ALTER INDEX pi SET (fillfactor = 70)")
    with denied("inherit"):
        fitter.execute("ALTER TABLE p ADD b int")


def test_a_column_that_others_may_rest_on_gets_no_new_expression(fitter):
    with denied("control of the table"):
        fitter.execute("ALTER TABLE t ALTER a SET EXPRESSION AS (1)")


def test_a_foreign_key_that_is_checked_again_counts_with_its_tables_code(shop, fitter):
    shop.admin.execute("""
        CREATE TABLE made (b int UNIQUE); GRANT SELECT ON TABLE made TO fitters;
        CREATE TABLE referring (b int REFERENCES made (b)); CREATE INDEX ON referring ((b + f()))
    """)
    with denied("could run function f"):
        fitter.execute("ALTER TABLE made ALTER b TYPE bigint")


def test_an_old_snapshot_borrows_only_before_its_transaction_has_written(fitter):
    fitter.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; ALTER TABLE t ADD x harmless DEFAULT abs(1)")
    with denied("READ COMMITTED", sqlstate="0A000"):
        fitter.execute("ALTER TABLE t ADD y int")
    fitter.execute("ROLLBACK")


def test_a_borrower_queues_behind_an_owners_slow_statement(shop, fitter):
    shop.admin.execute("CREATE TABLE slow AS SELECT 1 AS a")
    with ThreadPoolExecutor() as pool, shop.gate.upstream() as server:
        owners = pool.submit(shop.admin.execute, "ALTER TABLE slow ADD b text DEFAULT pg_sleep(0.5)::text")
        asleep = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ~ 'slow'"
        eventually(lambda: owners.done() or server.execute(asleep).rowcount)
        fitter.execute("ALTER TABLE slow ADD c int")
        owners.result()


def test_a_transaction_that_has_borrowed_holds_up_no_revoke(tenant):
    fitter, warnings = tenant.user("fitter", "fitters"), []
    tenant.admin.execute("CREATE TABLE t (); GRANT ALTER TABLE ON DATABASE shop TO fitters")
    tenant.admin.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    fitter.execute("BEGIN; COMMENT ON TABLE t IS ''")
    tenant.admin.execute("REVOKE fitters FROM fitter")
    assert warnings == []
    with denied("ALTER TABLE"):
        fitter.execute("COMMENT ON TABLE t IS ''")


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
    for statement in (f"SET ROLE {borrower}", "CALL rolegate.borrow('', true)", "ALTER TABLE t ADD x int"):
        with refused_upstream():
            dynamic(fitter, statement)
