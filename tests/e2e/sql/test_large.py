"""Large and deep statements, through the proxy. After each refusal the session goes on, in the same worker."""

import psycopg
import pytest

from tests.support.refusals import denied


@pytest.fixture(scope="module")
def user(own_shop):
    connection = own_shop.user("u", "r")
    own_shop.admin.execute(
        "CREATE TABLE t AS SELECT 1 AS a; CREATE TABLE secret (a int); CREATE TABLE sink (n int, word text);"
        "GRANT SELECT ON TABLE t TO r; GRANT INSERT ON TABLE sink TO r"
    )
    return connection


LARGE = {
    "unions": "SELECT count(*) FROM (SELECT x.a FROM public.{} x" + " UNION ALL SELECT 1" * 3000 + ") AS u",
    "operators": "SELECT (SELECT count(*) FROM public.{})" + " + 1" * 3000,
    "conditions": "SELECT 3001 FROM t WHERE (SELECT true FROM {})" + " OR a = 2" * 20_000,
    "list": "SELECT 3001 FROM t WHERE a IN (" + "0, " * 50_000 + "(TABLE {}))",
    "subqueries": "SELECT 3000 + " + "(SELECT " * 300 + "a FROM public.{}" + ")" * 300,
}


@pytest.mark.parametrize("kind", LARGE)
def test_a_large_statement_is_judged_to_its_last_table(user, kind):
    assert user.execute(LARGE[kind].format("t")).fetchone() == (3001,)
    with denied("SELECT", "secret"):
        user.execute(LARGE[kind].format("secret"))


def test_a_bulk_insert_is_judged_to_its_last_row(user):
    text = "INSERT INTO public.sink VALUES " + "(1, 'é'), " * 50_000 + "((TABLE public.{}), '')"
    assert user.execute(text.format("t")).rowcount == 50_001
    with denied("SELECT", "secret"):
        user.execute(text.format("secret"))
    with pytest.raises(psycopg.errors.SyntaxError) as caught:
        user.execute(text.format("t t"))
    assert int(caught.value.diag.statement_position) == text.index("{}") + 3


@pytest.mark.parametrize(
    ("text", "sqlstate"),
    [
        ("SELECT 1" + " + 1" * 50_000, "54001"),
        ("SELECT 1" + " UNION ALL SELECT 1" * 50_000, "54001"),
        ("SELECT " + "(" * 50_000 + "1" + ")" * 50_000, "54001"),
        ("SELECT " + "NOT " * 3900 + "true" + "::text" * 50_000, "54001"),
        ("EXPLAIN PRIVILEGES SELECT 1" + " + 1" * 50_000, "54001"),
        ("DO $$BEGIN PERFORM pg_catalog.abs(1)" + " + 1" * 50_000 + "; END$$", "54001"),
        ("SELECT '" + "x" * (32 << 20) + "'", "54000"),
    ],
    ids=["operators", "unions", "brackets", "casts", "explained", "body", "length"],
)
def test_past_a_limit_the_session_goes_on(gate, user, text, sqlstate):
    workers = gate.workers()
    with denied(sqlstate=sqlstate):
        user.execute(text)
    with pytest.raises(psycopg.Error) as caught:
        psycopg.RawCursor(user).execute(text, binary=True)
    assert caught.value.sqlstate == sqlstate
    assert user.execute("TABLE t").fetchone() == (1,)
    assert gate.workers() == workers
