"""A denial must sit in the stream of replies exactly where PostgreSQL's own refusal would."""

import pytest

from tests.support.twins import DENIED
from tests.support.wire import (
    FLUSH,
    SYNC,
    bind,
    describe,
    execute,
    first_values,
    parse,
    query,
    run,
    sqlstates,
    types,
)

INSERT = "INSERT INTO items VALUES (1, 'one')"
COUNT = "SELECT count(*) FROM items"


def test_a_denial_waits_for_the_slow_query_before_it(twins):
    replies = twins.compare(query("SELECT 'slow', pg_sleep(0.1)"), query(DENIED))
    assert types(replies) == "TDCZEZ"


def test_a_denial_aborts_the_transaction(twins):
    replies = twins.compare(query("BEGIN"), query(INSERT), query(DENIED), query("COMMIT"), query(COUNT))
    assert sqlstates(replies) == ["42501"]
    assert (b"Z", b"E") in replies
    assert first_values(replies) == [b"0"]


def test_a_savepoint_recovers_from_a_denial(twins):
    steps = ["BEGIN", INSERT, "SAVEPOINT s", DENIED, DENIED, "ROLLBACK TO s", "COMMIT", COUNT]
    replies = twins.compare(*map(query, steps))
    assert sqlstates(replies) == ["42501", "25P02"]
    assert first_values(replies) == [b"1"]


def test_a_denial_in_a_pipeline_undoes_what_came_before_and_skips_the_rest(twins):
    replies = twins.compare(run(INSERT), run(DENIED), run("INSERT INTO items VALUES (2, 'two')"), SYNC, query(COUNT))
    assert types(replies) == "12nCEZTDCZ"
    assert first_values(replies) == [b"0"]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (f"{INSERT}; {DENIED}; SELECT 1", "CEZ"),
        (f"{INSERT}; COMMIT; {DENIED}", "CNCEZ"),
        (f"BEGIN; {INSERT}; {DENIED}; COMMIT", "CCEZ"),
        (f"SELECT 1 / 0; {DENIED}", "EZ"),
        (f"{INSERT}; {DENIED}; SELEC", "EZ"),
    ],
)
def test_a_denial_in_a_script_comes_after_the_results_before_it(twins, script, expected):
    assert types(twins.compare(query(script))) == expected


@pytest.mark.parametrize(("sql", "expected"), [(COUNT, "1tT"), (DENIED, "E")])
def test_flush_gets_an_answer_without_a_sync(twins, sql, expected):
    with twins.connected() as pair:
        assert types(pair.exchange(parse(sql), describe(b"S"), FLUSH, until=b"TE")) == expected
        assert types(pair.exchange(SYNC)) == "Z"


def test_a_denied_parse_removes_the_unnamed_statement(twins):
    replies = twins.compare(parse(COUNT), SYNC, parse(DENIED), SYNC, bind(), execute(), SYNC)
    assert sqlstates(replies) == ["42501", "26000"]


def test_a_denied_named_parse_leaves_the_unnamed_statement(twins):
    replies = twins.compare(parse("SELECT 'kept'"), SYNC, parse(DENIED, "s"), SYNC, bind(), execute(), SYNC)
    assert first_values(replies) == [b"kept"]


def test_the_proxys_own_queries_leave_the_unnamed_statement_and_portal(twins):
    replies = twins.compare(
        query("BEGIN"),
        parse("SELECT generate_series(1, 2)") + bind() + execute(rows=1),
        parse("SET search_path = vault, public", "a") + bind(statement="a", portal="a") + execute("a"),
        parse("CREATE TABLE public.fresh (n int)", "b") + bind(statement="b", portal="b") + execute("b"),
        parse("SELECT * FROM fresh", "c") + SYNC,
        execute() + bind() + execute() + SYNC,
    )
    assert first_values(replies) == [b"1", b"2", b"1", b"2"]


PREPARATIONS = {
    "protocol": (lambda sql: parse(sql, "s") + SYNC, bind(statement="s") + execute() + SYNC),
    "sql": (lambda sql: query(f"PREPARE s AS {sql}"), query("EXECUTE s")),
}


@pytest.mark.parametrize("kind", PREPARATIONS)
def test_a_prepared_statement_is_judged_under_the_role_at_execution(twins, kind):
    prepare, use = PREPARATIONS[kind]
    keeper = query(f"SET ROLE {twins.keeper}")
    replies = twins.compare(keeper, prepare(DENIED), use, query("RESET ROLE"), use, keeper, use)
    assert sqlstates(replies) == ["42501"]
    assert first_values(replies) == [b"swordfish"] * 2


@pytest.mark.parametrize("kind", PREPARATIONS)
def test_a_prepared_statement_is_judged_after_a_revoke(twins, kind):
    prepare, use = PREPARATIONS[kind]
    with twins.connected() as pair:
        pair.exchange(query(f"SET ROLE {twins.keeper}"))
        pair.exchange(prepare(DENIED))
        assert first_values(pair.exchange(use)) == [b"swordfish"]
        try:
            for side in twins.proxy, twins.direct:
                side.admin.execute(f"REVOKE SELECT ON TABLE vault.secrets FROM {twins.keeper}")
            assert sqlstates(pair.exchange(use)) == ["42501"]
        finally:
            for side in twins.proxy, twins.direct:
                side.admin.execute(f"GRANT SELECT ON TABLE vault.secrets TO {twins.keeper}")
        assert first_values(pair.exchange(use)) == [b"swordfish"]


@pytest.mark.parametrize("kind", PREPARATIONS)
def test_a_prepared_statement_is_judged_under_the_search_path_at_execution(twins, kind):
    prepare, use = PREPARATIONS[kind]
    for side in twins.proxy, twins.direct:
        side.admin.execute("CREATE TABLE IF NOT EXISTS vault.items (id int, label text)")
    as_keeper = query(f"SET ROLE {twins.keeper}")
    replies = twins.compare(as_keeper, prepare(COUNT), use, query("SET search_path = vault"), use)
    assert first_values(replies) == [b"0"]
    assert sqlstates(replies) == ["42501"]


@pytest.mark.parametrize(
    "send", [lambda steps: query("; ".join(steps)), lambda steps: b"".join(map(run, steps)) + SYNC]
)
def test_each_statement_is_judged_under_the_role_before_it(twins, send):
    replies = twins.compare(send([f"SET ROLE {twins.keeper}", DENIED, f"SET ROLE {twins.maker}", DENIED]))
    assert first_values(replies) == [b"swordfish"]
    assert sqlstates(replies) == ["42501"]


@pytest.mark.parametrize(
    "send",
    [
        lambda steps: query("; ".join(steps)),
        lambda steps: b"".join(map(run, steps)) + SYNC,
        lambda steps: b"".join(map(query, ["BEGIN", *steps, "COMMIT"])),
    ],
    ids=["script", "pipeline", "transaction"],
)
def test_the_creator_of_a_table_may_use_it_at_once(twins, send):
    steps = ["CREATE TABLE mine (n int)", "INSERT INTO mine VALUES (7)", "SELECT n FROM mine", "DROP TABLE mine"]
    replies = twins.compare(send(steps))
    assert (sqlstates(replies), first_values(replies)) == ([], [b"7"])
