"""A portal can outlive an error, through a savepoint. It must never run without a verdict of its own."""

import pytest

from tests.support import wire as w
from tests.support.refusals import denied


@pytest.fixture
def client(shop, ann, wire):
    """Its portal `p` was bound before a savepoint, and before the right to run it was revoked."""
    client = wire("ann")
    client.ask("BEGIN")
    w.exchange(client, w.parse("TABLE orders"), w.bind(portal="p"))
    client.ask("SAVEPOINT s")
    shop.admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
    return client


def test_a_denied_portal_stays_denied(client):
    for _ in range(2):
        assert w.sqlstates(w.exchange(client, w.execute("p"))) == ["42501"]
        client.ask("ROLLBACK TO s")


@pytest.mark.parametrize(
    "skipped",
    [w.execute("p"), w.close(b"P", "p"), w.bind(statement="one", portal="p") + w.execute("p")],
    ids=["Execute", "Close", "Bind"],
)
def test_a_message_that_was_skipped_does_not_free_a_portal(client, skipped):
    w.exchange(client, w.parse("SELECT 1", "one"), w.parse("SELECT 1 / (1 - count(*)) FROM pg_sleep(0.05)", "fails"))
    client.send(w.bind(statement="fails"), w.execute(), skipped, w.SYNC, w.query("ROLLBACK TO s"))
    assert w.sqlstates(client.until() + client.until()) == ["22012"]
    assert w.sqlstates(w.exchange(client, w.execute("p"))) in (["34000"], ["42501"])


def test_a_suspended_portal_goes_on_after_an_error_elsewhere(shop, wire):
    client = wire()
    client.ask("BEGIN")
    w.exchange(client, w.parse("SELECT generate_series(1, 3)"), w.bind(portal="p"), w.execute("p", 1))
    client.ask("SAVEPOINT s")
    w.exchange(client, w.run("SELECT 1 / 0"))
    w.exchange(client, w.run("ROLLBACK TO s"))
    assert w.first_values(w.exchange(client, w.execute("p"))) == [b"2", b"3"]


def test_a_portal_whose_close_was_skipped_cannot_end_a_failed_transaction_unseen(shop, ann, wire):
    client = wire("ann")
    client.ask("BEGIN; DECLARE c CURSOR FOR TABLE orders")
    client.send(w.parse("ROLLBACK TO s"), w.bind(portal="p"), w.SYNC, w.query("SAVEPOINT s"))
    client.send(w.run("SELECT 1 / (id - 1) FROM orders"), w.close(b"P", "p"), w.SYNC)
    assert [w.sqlstates(client.until()) for _ in range(3)] == [[], [], ["22012"]]
    shop.admin.execute("REVOKE SELECT ON TABLE orders FROM reader")
    client.send(w.execute("p"), w.execute("c"), w.SYNC)
    assert w.types(client.until()) == "EZ"


@pytest.mark.parametrize("ending", ["ROLLBACK", "COMMIT"])
@pytest.mark.parametrize("meddling", ["CLOSE p", "CLOSE p; DECLARE p CURSOR FOR SELECT 1"])
def test_a_portal_that_sql_has_closed_or_replaced_ends_no_transaction(shop, ann, wire, ending, meddling):
    client = wire()
    client.ask("BEGIN; REVOKE SELECT ON TABLE orders FROM reader; SAVEPOINT s")
    client.send(w.parse(ending), w.bind(portal="p"), w.SYNC, w.query(meddling), w.execute("p"), w.SYNC)
    assert [w.sqlstates(client.until()) for _ in range(3)] == [[], [], ["34000"] * (meddling == "CLOSE p")]
    assert ann.execute("SELECT count(*) FROM orders").fetchone() == (1,)
    assert w.sqlstates(client.ask("ROLLBACK TO s; COMMIT")) == []
    with denied("SELECT"):
        ann.execute("TABLE orders")


def test_procedural_code_cannot_end_a_pipeline_that_changes_the_policy(shop, wire):
    client = wire()
    client.send(w.run("CREATE ROLE passing"), w.run("DO $$BEGIN ROLLBACK; END$$"), w.SYNC)
    assert w.sqlstates(client.until()) == ["0A000"]
    assert w.sqlstates(client.ask("CREATE ROLE passing")) == []


def test_a_change_of_policy_does_not_run_in_the_place_of_a_cursor_with_its_portals_name(shop, wire):
    client = wire()
    client.ask("BEGIN")
    w.exchange(client, w.parse("CREATE ROLE ghost"), w.bind(portal="p"))
    client.ask("CLOSE p; DECLARE p CURSOR FOR SELECT 42")
    assert w.first_values(w.exchange(client, w.execute("p"))) == [b"42"]
    assert w.sqlstates(client.ask("COMMIT; CREATE ROLE ghost")) == []


def test_a_lost_portals_name_is_free_again_in_the_next_transaction(wire):
    client = wire()
    for _ in range(2):
        client.ask("BEGIN")
        assert w.sqlstates(w.exchange(client, w.parse("SELECT 1 / 0"), w.bind(portal="p"), w.execute("p"))) == ["22012"]
        for statement in ("ROLLBACK", "SELECT 1", "BEGIN", "DECLARE p CURSOR FOR SELECT 1"):
            client.ask(statement)
        assert w.first_values(w.exchange(client, w.execute("p"))) == [b"1"]
        client.ask("ROLLBACK")


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO s"])
def test_a_describe_after_a_rollback_runs_no_check_as_the_revoked_role(shop, ann, wire, undo):
    shop.admin.execute("""
        CREATE FUNCTION counts() RETURNS bool LANGUAGE plpgsql AS
            $$BEGIN RAISE NOTICE 'read %', (SELECT count(*) FROM orders); RETURN true; END$$;
        CREATE DOMAIN counting AS int CHECK (counts()); GRANT EXECUTE ON FUNCTION counts TO public
    """)
    client = wire("ann")
    client.ask("SET ROLE reader")
    client.send(w.parse("SELECT '{1}'::counting[]", "s"), w.SYNC)
    assert "N" in w.types(client.until())
    client.ask("BEGIN; SAVEPOINT s")
    shop.admin.execute("REVOKE reader FROM ann")
    assert w.sqlstates(client.ask("SELECT 1") + client.ask(undo)) == []
    client.send(w.describe(b"S", "s"), w.SYNC)
    assert w.sqlstates(client.until()) == ["42501"]


def test_a_suspended_show_gives_no_more_rows(shop, wire):
    shop.user("boss", "ACCOUNTADMIN")
    client = wire("boss")
    client.ask("BEGIN")
    client.send(w.parse("SHOW USERS"), w.bind(portal="p"), w.execute("p", 1), w.SYNC)
    assert w.types(client.until()) == "12DsZ"
    shop.admin.execute("REVOKE ACCOUNTADMIN FROM boss")
    client.send(w.execute("p"), w.SYNC)
    replies = client.until()
    assert (w.first_values(replies), w.sqlstates(replies)) == ([], ["42501"])
