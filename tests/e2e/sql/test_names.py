"""A name means to the proxy what it means to the server. The corpus has the cases that take one statement."""

import psycopg
import pytest

from policy.objects import Lookup, Sealed, Space
from proxy import describe
from tests.e2e.sql.conftest import Analyser
from tests.support.refusals import denied


@pytest.fixture
def user(tenant):
    """May read `open`, and `public.t` but not `hidden.t`."""
    connection = tenant.user("u", "r")
    tenant.admin.execute(
        "CREATE SCHEMA hidden; CREATE TABLE t AS SELECT 'public' AS a; CREATE TABLE hidden.t AS SELECT 'hidden' AS a;"
        "CREATE TABLE secret (a text); GRANT SELECT ON TABLE t TO r; GRANT CREATE TABLE ON DATABASE shop TO r"
    )
    return connection


def one(connection, text, *parameters):
    return connection.execute(text, parameters or None).fetchone()[0]


def test_a_long_name_is_cut_as_the_server_cuts_it(tenant, user):
    name = "n" * 62
    tenant.admin.execute(f"CREATE TABLE {name} (a int); CREATE SEQUENCE {name}s")
    with denied("SELECT", name):
        user.execute(f"TABLE {name}é_and_more")
    with denied("USAGE", name):
        user.execute(f"SELECT nextval('{name}s_and_more')")


def test_a_temporary_table_shadows_a_real_one_for_its_own_session(tenant, user):
    other = tenant.connect("u")
    user.execute("CREATE TEMP TABLE secret AS SELECT 'mine' AS a")
    assert one(user, "TABLE secret") == "mine"
    with denied("SELECT", "secret"):
        other.execute("TABLE secret")
    with denied("SELECT", "secret"):
        user.execute("TABLE public.secret")
    user.execute("DISCARD TEMP")
    with denied("SELECT", "secret"):
        user.execute("TABLE secret")


def test_a_temporary_table_dropped_on_commit_stops_shadowing(user):
    with user.transaction():
        user.execute("CREATE TEMP TABLE secret ON COMMIT DROP AS SELECT 'mine' AS a")
        assert one(user, "TABLE secret") == "mine"
    with denied("SELECT", "secret"):
        user.execute("TABLE secret")


@pytest.mark.parametrize(
    "change", ["SET LOCAL search_path = hidden", "SELECT set_config('search_path', 'hidden', true)", "SELECT go()"]
)
def test_the_search_path_is_followed_through_savepoints(tenant, user, change):
    tenant.admin.execute(
        "CREATE FUNCTION go() RETURNS void LANGUAGE plpgsql AS 'BEGIN SET LOCAL search_path = hidden; END';"
        "GRANT EXECUTE ON FUNCTION go TO r"
    )
    assert one(user, "TABLE t") == "public"
    user.execute("BEGIN; SAVEPOINT s")
    user.execute(change)
    with denied("hidden.t"):
        user.execute("TABLE t")
    user.execute("ROLLBACK TO s")
    assert one(user, "TABLE t") == "public"
    user.execute(change)
    user.execute("COMMIT")
    assert one(user, "TABLE t") == "public"


def test_a_table_renamed_in_the_transaction(tenant, user):
    user.execute("CREATE TABLE mine AS SELECT 'mine' AS a")
    user.execute("SET search_path = public, hidden")
    tenant.admin.execute("ALTER TABLE t RENAME TO t2")
    with user.transaction(force_rollback=True):
        user.execute("ALTER TABLE mine RENAME TO t")
        assert one(user, "TABLE t") == "mine"
    with denied("hidden.t"):
        user.execute("TABLE t")


def test_create_if_not_exists_changes_no_owner(user):
    user.execute("CREATE TABLE IF NOT EXISTS secret (a text)")
    with denied("SELECT", "secret"):
        user.execute("TABLE secret")


def test_a_missing_name_gets_postgresqls_own_error(user):
    with pytest.raises(psycopg.errors.UndefinedTable) as caught:
        user.execute("TABLE nothing")
    assert caught.value.diag.source_file
    user.execute("DROP TABLE IF EXISTS nothing")


def test_a_stale_snapshot_never_denies(tenant, user):
    """The proxy doesn't hear of DDL that is run straight upstream."""
    tenant.admin.execute("CREATE TABLE w (a int, b int); CREATE TABLE o (c int); GRANT SELECT ON TABLE o TO r")
    tenant.admin.execute("GRANT UPDATE ON TABLE w TO r")
    texts = ["TABLE secret", "UPDATE w SET a = (SELECT b FROM o)"]
    for text in texts:
        with denied("SELECT"):
            user.execute(text)
    with tenant.gate.upstream() as upstream:
        Analyser(tenant, upstream)
        upstream.execute("ALTER TABLE o ADD b int; ALTER TABLE secret RENAME TO gone; ALTER TABLE t RENAME TO secret")
    for text in texts:
        user.execute(text)


def test_a_prepared_statement_is_judged_on_the_catalog_and_the_path_at_execution(tenant, user):
    user.execute("PREPARE p AS TABLE t")
    runs = [lambda: user.execute("EXECUTE p"), lambda: user.execute("TABLE t", prepare=True)]
    swap = "ALTER TABLE t RENAME TO x; ALTER TABLE secret RENAME TO t; ALTER TABLE x RENAME TO secret"
    for who, change, back in [(user, "SET search_path = hidden", "RESET search_path"), (tenant.admin, swap, swap)]:
        assert [run().fetchall() for run in runs] == [[("public",)]] * 2
        who.execute(change)
        for run in runs:
            with denied("SELECT"):
                run()
        who.execute(back)


def test_what_pg_dump_and_asyncpg_set_leaves_the_session_intact(user):
    assert one(user, "SELECT set_config('jit', %s, false)", "off") == "off"
    user.execute("SELECT pg_catalog.set_config('search_path', '', false)")
    assert one(user, "TABLE public.t") == "public"
    with pytest.raises(psycopg.errors.InvalidSchemaName):
        user.execute("CREATE TABLE nowhere ()")
    user.execute("RESET ALL")
    assert (one(user, "TABLE t"), one(user, "SELECT current_role")) == ("public", "r")
    with denied("SELECT", "secret"):
        user.execute("TABLE secret")


@pytest.mark.parametrize(
    "text",
    [
        "DELETE FROM pg_class",
        "TRUNCATE pg_catalog.pg_description",
        "LOCK pg_class",
        "SELECT FROM pg_class FOR UPDATE",
        "DROP VIEW information_schema.tables",
        "CREATE TABLE pg_catalog.n ()",
        "COMMENT ON FUNCTION now() IS ''",
        "CLUSTER pg_class",
    ],
)
def test_not_even_an_admin_changes_the_catalogs(shop, text):
    with denied():
        shop.admin.execute(text)


def test_vacuum_skips_the_catalogs_with_a_warning(tenant):
    said = []
    tenant.admin.add_notice_handler(lambda notice: said.append(notice.message_primary))
    tenant.admin.execute("VACUUM FULL pg_class, information_schema.sql_features")
    assert ["skipping" in warning for warning in said] == [True, True]


def test_any_overload_will_do_for_the_proxy(tenant, user):
    tenant.admin.execute("CREATE FUNCTION o(int) RETURNS int RETURN 1; CREATE FUNCTION o(text) RETURNS int RETURN 2")
    with denied("EXECUTE"):
        user.execute("SELECT o('x')")
    tenant.admin.execute("GRANT EXECUTE ON FUNCTION o(text) TO r")
    assert one(user, "SELECT o('x')") == 2
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        user.execute("SELECT o(1)")


def test_another_accounts_objects_are_not_described(analyser, gate, tenant, user):
    theirs, database = analyser.upstream.execute(
        "SELECT s.upstream, d.id FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id"
        " WHERE account_name = %s AND d.name = 'shop' AND s.name = 'public'",
        [tenant.name],
    ).fetchone()
    named = [Lookup(Space.RELATION, name, theirs) for name in ("secret", "nothing")] + [Lookup(Space.SCHEMA, theirs)]
    assert [type(answer) for answer in analyser.ask(named).values()] == [Sealed] * 3
    by_id = [Lookup(Space.CONTENTS, database=database), Lookup(Space.RELATION, "secret", "public", database)]
    assert not any(analyser.ask(by_id).values())
    with pytest.raises(Exception, match="does not exist"):
        analyser.resolve(f"TABLE {theirs}.secret")


def test_describing_takes_the_proxys_key(analyser):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        psycopg.RawCursor(analyser.upstream).execute(describe.QUERY, [b"guess", describe.request([], analyser.account)])
