"""A prepared statement's name means the same to the proxy as to PostgreSQL, and it is judged when it runs."""

import psycopg
import pytest

from tests.support import wire as w
from tests.support.refusals import denied


def refused_by_proxy(replies):
    errors = [w.fields(body) for kind, body in replies if kind == b"E"]
    return [(error["C"], "F" in error) for error in errors] == [("42501", False)]


@pytest.fixture
def stale(shop, ann, wire):
    """A client whose statements `s` and unnamed read a table that it may no longer read."""
    client = wire("ann")
    client.send(w.parse("SELECT * FROM orders", "s"), w.parse("SELECT * FROM orders"), w.SYNC)
    assert w.types(client.until()) == "11Z"
    shop.admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
    return client


@pytest.mark.parametrize(
    ("disguise", "name"),
    [
        (w.parse("SELECT 1", "s") + w.SYNC, "s"),
        (w.describe(b"S", "nothing") + w.close(b"S", "s") + w.SYNC + w.parse("SELECT 1", "s") + w.SYNC, "s"),
        (w.parse("SELECT 1", "t") + w.describe(b"S", "nothing") + w.parse("SELECT 1") + w.SYNC, ""),
        (w.query("PREPARE s AS SELECT 1"), "s"),
    ],
    ids=["duplicate", "skipped close", "skipped parse", "duplicate in SQL"],
)
def test_a_parse_that_fails_does_not_stand_for_the_statement_that_stays(stale, disguise, name):
    stale.send(disguise, w.bind(statement=name), w.execute(), w.SYNC)
    for _ in range(max(1, disguise.count(w.SYNC))):
        assert w.sqlstates(stale.until())
    assert refused_by_proxy(stale.until())


def test_execute_in_sql_judges_a_statement_prepared_by_protocol(stale):
    assert refused_by_proxy(stale.ask("EXECUTE s"))
    assert refused_by_proxy(stale.ask("EXPLAIN EXECUTE s"))


def test_a_revoke_between_bind_and_execute_counts(shop, ann, wire):
    client = wire("ann")
    client.send(w.parse("SELECT * FROM orders"), w.bind(), w.FLUSH)
    client.until(b"2")
    shop.admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
    client.send(w.execute(), w.SYNC)
    assert refused_by_proxy(client.until())


def test_a_statement_prepared_in_sql_follows_the_role(ann):
    ann.execute("PREPARE count_orders AS SELECT count(*) FROM orders")
    assert ann.execute("EXECUTE count_orders").fetchone() == (1,)
    ann.execute("SET ROLE writer")
    with denied("SELECT"):
        ann.execute("EXECUTE count_orders")
    ann.execute("DEALLOCATE count_orders")
    with pytest.raises(psycopg.errors.InvalidSqlStatementName):
        ann.execute("EXECUTE count_orders")


def test_a_prepared_statement_follows_the_search_path(shop, ann):
    shop.admin.execute("CREATE SCHEMA vault; CREATE TABLE vault.orders (id int, note text)")
    ann.execute("SELECT * FROM orders", prepare=True)
    ann.execute("SET search_path = vault")
    with denied("SELECT", "vault.orders"):
        ann.execute("SELECT * FROM orders", prepare=True)


def test_a_show_statement_gives_its_rows_a_few_at_a_time(shop, wire):
    client = wire()
    client.send(w.parse("SHOW ROLES LIKE '%er'"), w.bind(), w.execute(rows=1), w.execute(rows=5), w.SYNC)
    replies = client.until()
    assert (w.types(replies), w.first_values(replies)) == ("12DsDCZ", [b"reader", b"writer"])
