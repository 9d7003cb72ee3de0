"""A Query whose statements the proxy runs one at a time answers as PostgreSQL does for the whole of it."""

import pytest

from tests.support import wire as w

SCRIPTS = [
    "CREATE TABLE t (n int); INSERT INTO t VALUES (1); SELECT * FROM t",
    "CREATE TABLE t (n int); SELECT 1 / 0; SELECT 2",
    "CREATE TABLE t (n int); COMMIT; INSERT INTO t VALUES (1); SELECT 1 / 0",
    "CREATE TABLE t (n int); ROLLBACK; SELECT 1",
    "CREATE TABLE t (n int); BEGIN; INSERT INTO t VALUES (1)",
    "CREATE TABLE t (n int); BEGIN; SELECT 1 / 0; COMMIT",
    "BEGIN; CREATE TABLE t (n int); COMMIT; COMMIT",
    "CREATE TABLE t (n int); SAVEPOINT s",
    "CREATE TABLE t (n int); COMMIT AND CHAIN",
    "CREATE TABLE t (n int); VACUUM t",
    "CREATE TABLE t (n int); LOCK t; SET LOCAL work_mem = '5MB'; SHOW work_mem",
    "CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO t VALUES (1), (1)",
    "CREATE TABLE t (n int);; /* é; */ SELECT 'é', nothing FROM public.t; -- end",
    "CREATE TABLE t (n int); SELEC 1",
    "SELECT 'é' FROM public.orders; SELECT nothing FROM public.orders",
    "SET search_path = public; ; ",
    " ; -- nothing",
]


def transcript(client, script):
    replies = [*client.ask(script), *client.ask("ROLLBACK"), *client.ask("SELECT count(*) FROM t")]
    client.ask("DROP TABLE IF EXISTS t")
    return [
        (kind, [w.fields(body).get(code) for code in "CP"] if kind in b"EN" else None if kind == b"T" else body)
        for kind, body in replies
        if kind != b"S"
    ]


def test_scripts_answer_as_in_postgresql(cluster, wire):
    proxied = wire()
    with w.WireClient(cluster.port, cluster.host) as direct:
        direct.log_in(cluster.user, cluster.password, cluster.create_database())
        direct.ask("CREATE TABLE orders AS SELECT 1")
        for script in SCRIPTS:
            assert transcript(proxied, script) == transcript(direct, script), script


def test_an_error_position_follows_the_literals_of_a_known_shape(wire):
    client = wire()
    for literal in ("a", "a much longer one"):
        text = f"SELECT '{literal}' FROM public.orders WHERE nothing"
        assert w.fields(client.ask(text)[0][1])["P"] == str(text.index("nothing") + 1)


def test_a_script_of_a_known_shape_runs_with_its_own_literals(wire):
    client = wire()
    for number in (1, 2):
        replies = client.ask(f"PREPARE p AS SELECT {number} FROM public.orders; EXECUTE p; DEALLOCATE p")
        assert w.first_values(replies) == [b"%d" % number]


def test_copy_in_the_middle_of_a_script(wire):
    client = wire()
    client.send(w.query("CREATE TABLE t (n int); COPY t FROM STDIN; SELECT sum(n) FROM t"))
    client.until(b"G")
    client.send(w.copy_data(b"1\n2\n"), w.COPY_DONE)
    assert w.first_values(client.until()) == [b"3"]


@pytest.mark.parametrize("send", [w.query, lambda text: w.run(text) + w.SYNC], ids=["simple", "extended"])
def test_a_statement_past_the_size_limit_is_refused_and_the_session_goes_on(wire, send):
    client = wire()
    client.send(send("SELECT '" + "x" * (33 << 20) + "'"))
    assert w.sqlstates(client.until()) == ["54000"]
    assert client.value("SELECT 1") == "1"


def test_a_large_statement_is_judged_like_a_small_one(ann, wire):
    client = wire("ann")
    padding = ", ".join(f"({number})" for number in range(20_000))
    assert client.value(f"SELECT count(*) FROM public.orders, (VALUES {padding}) v") == "20000"
    (error,) = [
        w.fields(body) for kind, body in client.ask(f"SELECT FROM (VALUES {padding}) v, secrets") if kind == b"E"
    ]
    assert (error["C"], "F" in error) == ("42501", False)


def test_a_known_script_can_end_a_failed_transaction(shop, wire):
    client = wire()
    for _ in range(2):
        client.ask("BEGIN; SAVEPOINT s; SELECT * FROM public.orders")
        client.ask("SELECT 1 / 0")
        assert w.first_values(client.ask("ROLLBACK TO s; SELECT id FROM public.orders")) == [b"1"]
        client.ask("ROLLBACK")
