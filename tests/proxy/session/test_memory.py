"""What a session can make a worker hold is bounded. Each limit has its error and its metric."""

import psycopg
import pytest

from proxy.wire.cutter import FIELD_BYTES
from tests.support import wire as w
from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream
from tests.support.waiting import eventually

CUT = "... (cut by Rolegate)"
TEXT = f"SELECT 1 -- {'x' * 10_000}"


@pytest.fixture(scope="module")
def gate(cluster):
    with Gate(cluster, "--workers", "1", "--max-prepared-bytes", "100kB", "--max-statement-bytes", "1MB") as gate:
        yield gate


@pytest.fixture
def shop(new_tenant, gate):
    return new_tenant(gate)


def reached(shop, limit):
    return shop.gate.metrics().total("rolegate_limits_reached_total", account=shop.name, limit=limit)


def prepare_until_refused(client, messages=lambda number: w.parse(TEXT, f"s{number}")):
    for number in range(50):
        client.send(messages(number), w.SYNC)
        if states := w.sqlstates(client.until()):
            return number, states
    return None


@pytest.mark.parametrize("length", [FIELD_BYTES // 2, 3_000_000])
def test_a_large_error_is_cut_between_characters_and_keeps_its_other_fields(shop, length):
    with refused_upstream(sqlstate="22023") as caught:
        shop.admin.execute(
            f"DO $$BEGIN RAISE SQLSTATE '22023' USING MESSAGE = 'x' || repeat('é', {length}), HINT = 'h'; END$$"
        )
    assert caught.value.diag.message_primary == "x" + "é" * (FIELD_BYTES // 2 - 1) + CUT
    assert caught.value.diag.message_hint == "h"
    assert shop.admin.execute("SELECT 1").fetchone() == (1,)
    assert reached(shop, "reply_size") == 1


def test_large_notices_are_cut_and_what_follows_them_arrives(shop):
    notices = []
    shop.admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    sizes = (2_000_000, FIELD_BYTES, 2_000_000, 5)
    raising = "".join(f"RAISE NOTICE '%', repeat('x', {size});" for size in sizes)
    shop.admin.execute(f"DO $$BEGIN {raising} END$$")
    assert notices == ["x" * min(size, FIELD_BYTES) + CUT * (size > FIELD_BYTES) for size in sizes]


@pytest.mark.parametrize(
    "statement",
    [
        "EXPLAIN VERBOSE SELECT repeat('x', 17000000)",
        "DO $$BEGIN EXECUTE 'SET search_path = ' || repeat('a, ', 30000) || 'a'; END$$; SELECT 1",
    ],
)
def test_a_reply_that_must_be_read_whole_ends_the_session_if_it_is_too_large(shop, statement):
    with denied(sqlstate="54000"):
        shop.admin.execute(statement)
    assert shop.admin.closed
    assert reached(shop, "reply_size") == 1


def test_a_sessions_prepared_statements_are_capped_and_closing_one_makes_room(shop, wire):
    client = wire()
    assert prepare_until_refused(client) == (10, ["54000"])
    assert w.sqlstates(client.ask("PREPARE more AS SELECT 1")) == ["54000"]
    assert reached(shop, "prepared_statements") == 2
    client.send(w.bind(statement="s0"), w.execute(), w.run("DEALLOCATE s1"), w.parse(TEXT, "more"), w.SYNC)
    assert w.sqlstates(client.until()) == []


def test_a_portal_counts_with_the_statement_that_it_keeps(shop, wire):
    client = wire()
    client.ask("BEGIN")
    assert prepare_until_refused(client, lambda n: w.parse(f"{TEXT} {n}") + w.bind(portal=f"p{n}")) == (9, ["54000"])


def test_an_accounts_sessions_share_a_cap_that_others_do_not(shop, wire, new_tenant):
    clients = [wire() for _ in range(4)]
    assert [prepare_until_refused(client)[1] for client in clients] == [["54000"]] * 3 + [["53200"]]
    assert reached(shop, "account_memory") == 1
    new_tenant(shop.gate).admin.execute(TEXT, prepare=True)
    clients[0].socket.close()
    eventually(lambda: not w.sqlstates(clients[3].ask("PREPARE more AS SELECT 1")))


def test_long_statements_count_while_they_arrive(shop, wire):
    long = w.query(f"SELECT 1 -- {'x' * 900_000}")
    slow, other = wire(), wire()
    slow.send(long[:-1])
    eventually(lambda: other.send(long) or w.sqlstates(other.until()) == ["53200"])
    slow.send(long[-1:])
    assert w.first_values(slow.until()) == [b"1"]
    other.send(long)
    assert w.first_values(other.until()) == [b"1"]


def test_a_statement_that_is_too_long_is_counted(shop):
    with pytest.raises(psycopg.errors.ProgramLimitExceeded):
        shop.admin.execute(f"SELECT 1 -- {'x' * 2_000_000}")
    assert reached(shop, "statement_size") == 1


def test_a_long_statement_counts_until_it_is_answered_and_a_skipped_one_no_longer(shop, wire):
    padding = "x" * 900_000
    first, other = wire(), wire()
    first.send(w.run("SELECT 1 / 0"), w.FLUSH)
    first.until(b"E")
    first.send(w.parse(f"SELECT 1 -- {padding}"), w.SYNC)
    first.until()
    assert w.sqlstates(other.ask("PREPARE one AS SELECT 1")) == []
    shop.admin.execute("BEGIN; SELECT pg_advisory_xact_lock(1)")
    first.send(w.query(f"SELECT pg_advisory_lock(1) -- {padding}"))
    eventually(lambda: shop.admin.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount)
    assert w.sqlstates(other.ask("PREPARE two AS SELECT 1")) == ["53200"]
    shop.admin.execute("COMMIT")
    first.until()
    assert w.sqlstates(other.ask("PREPARE two AS SELECT 1")) == []


def test_a_pipeline_longer_than_the_limit_on_unanswered_messages_is_answered_in_full(shop, wire):
    client = wire()
    client.send(w.close(b"S", "none") * 5000, w.run("SELECT 1"), w.SYNC)
    assert w.types(client.until()).startswith("3" * 5000 + "12")


def test_changes_of_policy_count_until_their_transaction_ends(shop):
    shop.admin.execute("CREATE TABLE t (); CREATE ROLE r").execute("BEGIN")
    grant = f"GRANT SELECT ON TABLE {'t, ' * 500}t TO r;"
    with denied("uncommitted changes", sqlstate="54000"):
        shop.admin.execute(grant * 30)
    shop.admin.execute(f"ROLLBACK; {grant}")


def test_portals_stop_counting_when_a_query_ends_their_transaction(shop, wire):
    client = wire()
    for number in range(15):
        client.ask("BEGIN")
        client.send(w.parse(f"{TEXT} {number}"), w.bind(portal=f"p{number}"), w.SYNC, w.query("COMMIT"))
        assert w.sqlstates(client.until() + client.until()) == []


def test_a_refused_savepoint_loses_no_revoke(tenant):
    admin, ann = tenant.admin, tenant.user("ann", "reader")
    admin.execute("CREATE TABLE orders (); GRANT SELECT ON TABLE orders TO reader")
    admin.execute("BEGIN; REVOKE SELECT ON TABLE orders FROM reader; SAVEPOINT s")
    names = iter(range(1000))
    with pytest.raises(psycopg.errors.ProgramLimitExceeded):
        list(map(admin.execute, (f"SAVEPOINT s{number}" for number in names)))
    with pytest.raises(psycopg.errors.InvalidSavepointSpecification):
        admin.execute(f"ROLLBACK TO s{next(names) - 1}")
    admin.execute("ROLLBACK TO s; COMMIT")
    with denied("SELECT"):
        ann.execute("TABLE orders")


def test_portals_count_towards_the_accounts_cap(shop, wire):
    states = []
    for client in (wire() for _ in range(5)):
        client.send(w.query("BEGIN"), w.parse("SELECT 1"), *(w.bind(portal=f"p{n}") for n in range(150)), w.SYNC)
        states += w.sqlstates(client.until() + client.until())
    assert set(states) == {"53200"}
