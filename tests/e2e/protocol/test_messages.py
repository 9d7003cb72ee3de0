"""Written sequences of messages, whose replies must be PostgreSQL's own."""

import hashlib
import struct
import time

import pytest

from tests.support.twins import DENIED
from tests.support.wire import (
    COPY_DONE,
    FLUSH,
    SYNC,
    TERMINATE,
    bind,
    close,
    copy_data,
    copy_fail,
    describe,
    execute,
    fields,
    first_values,
    frame,
    function_call,
    parse,
    query,
    run,
    sqlstates,
    types,
)

COPY_IN = "COPY items FROM STDIN"
ROW = copy_data(b"1\tone\n")
SERIES = "SELECT generate_series(1, 5)"

SEQUENCES = {
    "empty queries": (query("") + query(" ; -- nothing") + run("") + SYNC, "IZIZ12nIZ"),
    "lone syncs and flushes": (SYNC + FLUSH + SYNC, "ZZ"),
    "suspended portal": (parse(SERIES) + bind() + execute(rows=2) * 3 + SYNC, "12DDsDDsDCZ"),
    "portal ended by sync": (parse(SERIES) + bind() + execute(rows=1) + SYNC + execute() + SYNC, "12DsZEZ"),
    "two portals": (
        parse(SERIES)
        + bind(portal="a")
        + bind(portal="b")
        + execute("a", 1)
        + execute("b", 1)
        + close(b"P", "a")
        + execute("a")
        + SYNC,
        "122DsDs3EZ",
    ),
    "cursor as a portal": (
        query(f"BEGIN; DECLARE c CURSOR FOR {SERIES}") + describe(b"P", "c") + execute("c", 2) + SYNC,
        "CCZTDDsZ",
    ),
    "portal as a cursor": (query("BEGIN") + parse(SERIES) + bind(portal="p") + SYNC + query("FETCH 2 p"), "CZ12ZTDDCZ"),
    "bind of a PREPARE": (query("PREPARE s AS SELECT 1") + bind(statement="s") + execute() + SYNC, "CZ2DCZ"),
    "EXECUTE of a parse": (parse("SELECT 1", "s") + SYNC + query("EXECUTE s; DEALLOCATE s; EXECUTE s"), "1ZTDCCEZ"),
    "name taken": (
        parse("SELECT 1", "s") + parse("SELECT 2", "s") + SYNC + bind(statement="s") + execute() + SYNC,
        "1EZ2DCZ",
    ),
    "names equal in 63 bytes": (
        parse("SELECT 1", "n" * 63 + "a") + bind(statement="n" * 63 + "b") + execute() + SYNC,
        "12DCZ",
    ),
    "unknown names": (
        describe(b"S", "x") + SYNC + describe(b"P", "x") + SYNC + close(b"S", "x") + execute("x") + SYNC,
        "EZEZ3EZ",
    ),
    "binary formats": (
        parse("SELECT $1 + 1, $2", types=[23, 17])
        + bind(struct.pack("!i", 41), b"\0\xff", binary=True)
        + describe(b"P")
        + execute()
        + SYNC,
        "12TDCZ",
    ),
    "wrong number of parameters": (parse("SELECT $1::int") + bind() + execute() + SYNC, "1EZ"),
    "two statements in a parse": (run("SELECT 1; SELECT 2") + SYNC, "EZ"),
    "query before the sync": (run("INSERT INTO items VALUES (1)") + query("SELECT 1 / 0") + SYNC, "12nCEZZ"),
    "query skipped after an error": (run("SELECT 1 / 0") + query("SELECT 1") + SYNC, "1EZ"),
    "query skipped after a denial": (run(DENIED) + query("SELECT 1") + SYNC, "EZ"),
    "position of a syntax error": (query("SELECT 'é', * FROM public.items WHERE WHERE"), "EZ"),
    "position after a qualified name": (query("SELECT 'é' FROM public.items WHERE nothing"), "EZ"),
    "missing table": (query("SELECT * FROM public.nothing") + query("SELECT * FROM nowhere.t"), "EZEZ"),
    "constraint violation": (query("INSERT INTO public.items VALUES (1), (1)"), "EZ"),
    "notices": (query("DO $$BEGIN RAISE NOTICE 'a'; RAISE WARNING 'b' USING HINT = 'c'; END$$"), "NNCZ"),
    "parameter status": (query("SET application_name = 'x'") + query("RESET ALL"), "CSZCSZ"),
    "parameter status undone": (query("BEGIN; SET DateStyle = 'German'") + query("ROLLBACK"), "CCSZCSZ"),
    "parameter status in a script": (query("SET DateStyle = 'German'; RESET ROLE; RESET DateStyle"), "CCCZ"),
    "unnamed statement ended by a role switch": (
        parse("SELECT 1") + SYNC + query("RESET ROLE") + bind() + SYNC,
        "1ZCZEZ",
    ),
    "script that ends a failed transaction": (query("BEGIN; SELECT 1 / 0") + query("COMMIT; TABLE items"), "CEZCTCZ"),
    "own notification": (query("LISTEN news; NOTIFY news, 'hello'"), "CCAZ"),
    "bytes that are not UTF-8": (query(b"SELECT '\xff'") + run(b"SELECT '\xc3'") + SYNC, "EZEZ"),
    "copy in": (query(COPY_IN) + copy_data(b"1\to") + copy_data(b"ne\n") + FLUSH + SYNC + COPY_DONE, "GCZ"),
    "copy in, sync before the data": (run(COPY_IN) + SYNC + ROW + COPY_DONE + SYNC, "12nGCZ"),
    "copy in, twice in a script": (query(f"{COPY_IN}; {COPY_IN}") + ROW + COPY_DONE * 2, "GCGCZ"),
    "copy in, given up": (query(COPY_IN) + ROW + copy_fail("no"), "GEZ"),
    "copy in, bad second row": (query(COPY_IN) + ROW + copy_data(b"x\ty\n") + ROW * 500 + COPY_DONE, "GEZ"),
    "copy in, extended, bad second row": (
        run(COPY_IN) + SYNC + ROW + copy_data(b"x\ty\n") + ROW * 500 + COPY_DONE + SYNC,
        "12nGEZ",
    ),
    "copy in, denied": (query("COPY vault.secrets FROM STDIN") + ROW + COPY_DONE, "EZ"),
    "copy in, missing table": (run("COPY nothing FROM STDIN") + SYNC + ROW + COPY_DONE + SYNC, "12nEZZ"),
    "copy data out of place": (ROW + COPY_DONE + copy_fail("no") + SYNC, "Z"),
    "copy out": (
        query(f"COPY ({SERIES}) TO STDOUT") + run(f"COPY ({SERIES}) TO STDOUT (FORMAT binary)") + SYNC,
        "HdddddcCZ12nHddddddcCZ",
    ),
    "copy out, denied": (query("COPY vault.secrets TO STDOUT"), "EZ"),
    "terminate behind a query": (query("SELECT 1, pg_sleep(0.05)") + TERMINATE, "TDCZ"),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_sequence(twins, name):
    data, expected = SEQUENCES[name]
    assert types(twins.compare(data)) == expected


def test_a_sync_amid_copy_data_leaves_a_usable_session(twins):
    """PostgreSQL answers it if the COPY has failed by then. The proxy can't tell, so it may be one answer short."""
    with twins.proxy.connect() as client:
        client.send(run(COPY_IN), copy_data(b"x\ty\n"), SYNC, COPY_DONE, SYNC, query("SELECT 1"))
        assert types(client.until(b"C")) in ("12nGEZTDC", "12nGEZZTDC")


def test_one_byte_per_write(twins):
    data = query("SELECT 'é'") + run(DENIED) + SYNC + run(COPY_IN) + SYNC + ROW + COPY_DONE + SYNC
    assert types(twins.compare(data, write_size=1)) == "TDCZEZ12nGCZ"


def test_a_query_of_20_megabytes(twins):
    text = b"x" * 20_000_000
    assert first_values(twins.compare(query(b"SELECT md5('%b') FROM generate_series(1, 1)" % text))) == [
        hashlib.md5(text).hexdigest().encode()
    ]


def test_a_parameter_of_100_megabytes(twins):
    data = parse("SELECT length($1)::text", types=[17]) + bind(bytes(100_000_000), binary=True) + execute() + SYNC
    assert first_values(twins.compare(data)) == [b"100000000"]


def test_a_reader_that_pauses_holds_back_postgresql_and_nobody_else(twins, gate):
    """The proxy can't be keeping rows that PostgreSQL is still waiting to write."""
    with twins.proxy.connect() as paused, twins.proxy.connect() as other, gate.upstream() as server:
        pid = int(paused.value("SELECT pg_backend_pid()"))
        paused.send(query("COPY (SELECT repeat('x', 100000) FROM generate_series(1, 1000)) TO STDOUT"))
        progress = "SELECT max(bytes_processed) FROM pg_stat_progress_copy WHERE pid = %s"
        written, deadline = [None], time.monotonic() + 20
        while (written[-1] is None or written[-4:] != written[-1:] * 4) and time.monotonic() < deadline:
            time.sleep(0.05)
            written.append(server.execute(progress, [pid]).fetchone()[0])
        assert 0 < written[-1] < 40_000_000
        assert other.value("SELECT 1") == "1"
        assert types(paused.until()) == "H" + "d" * 1000 + "cCZ"


def test_an_idle_client_gets_its_notification(twins):
    with twins.connected() as listeners, twins.connected() as senders:
        listeners.exchange(query('LISTEN "News"'))
        senders.exchange(query("NOTIFY \"News\", 'hello'"))
        [(_, body)] = listeners.exchange(until=b"A")
        assert body == senders.proxy.key_data[:4] + b"News\0hello\0"


SET_CONFIG, PG_READ_FILE, LO_IMPORT = 2078, 3826, 764


@pytest.mark.parametrize(
    "call",
    [
        function_call(SET_CONFIG, b"role", b"none", b"\0"),
        function_call(PG_READ_FILE, b"PG_VERSION"),
        function_call(LO_IMPORT, b"PG_VERSION"),
        function_call(4_000_000_000),
    ],
    ids=["set_config", "pg_read_file", "lo_import", "unknown"],
)
def test_a_function_call_message_is_no_way_around_the_rules(twins, call):
    with twins.proxy.connect() as client:
        client.ask("BEGIN")
        client.send(call)
        replies = client.until()
        assert (types(replies), replies[-1][1]) == ("EZ", b"E")
        client.ask("ROLLBACK")
        assert sqlstates(client.ask(DENIED)) == ["42501"]


@pytest.mark.parametrize(("encoding", "codec", "word"), [("LATIN1", "latin-1", "café"), ("WIN1252", "cp1252", "€uro")])
def test_a_client_encoding_is_read_as_the_server_reads_it(twins, encoding, codec, word):
    script = f"""BEGIN; CREATE TABLE public."{word}" AS SELECT '{word}' AS "{word}"; TABLE public."{word}"; ROLLBACK"""
    missing = f"SELECT '{word}' FROM public.\"{word}\""
    data = query(script.encode(codec)) + query(missing.encode(codec)) + query(f"{DENIED} -- {word}".encode(codec))
    for replies in (
        twins.compare(data, client_encoding=encoding),
        twins.compare(query(f"SET client_encoding = '{encoding}'"), data),
        twins.compare(run(f"DO $$BEGIN PERFORM set_config('client_encoding', '{encoding}', false); END$$"), SYNC, data),
    ):
        assert first_values(replies) == [word.encode(codec)]
        assert sqlstates(replies) == ["42P01", "42501"]


@pytest.mark.parametrize(
    ("sql", "name", "severity"),
    [
        ("SET client_encoding = 'SJIS'", "SJIS", "ERROR"),
        ("SET NAMES 'GBK'", "GBK", "ERROR"),
        ("SELECT set_config('client_encoding', 'BIG' || 5, false)", "BIG5", "ERROR"),
        ("SET standard_conforming_strings = off", "standard_conforming_strings", "ERROR"),
        # Dynamic SQL has run by the time that the proxy hears of it, so the setting is put back.
        ("DO $$BEGIN EXECUTE 'SET client_encoding = SJ' || 'IS'; END$$", "SJIS", "WARNING"),
        ("DO $$BEGIN EXECUTE 'SET standard_conforming_strings = o' || 'ff'; END$$", "conforming_strings", "WARNING"),
    ],
)
def test_a_setting_that_would_change_the_lexing_is_refused_by_name(twins, sql, name, severity):
    # Under each of the settings, this would be read as a string followed by a look at the secrets.
    disguised = b"SELECT '\\', ' , word FROM vault.secrets --'"
    with twins.proxy.connect() as client:
        client.send(query(sql), query(disguised))
        replies = client.until() + client.until()
    reports = [fields(body) for type, body in replies if type in b"EN"]
    assert [(report["V"], name in report["M"]) for report in reports] == [(severity, True)], replies
    assert first_values(replies) == [b"\\"]


MALFORMED = {
    "unknown type": frame(b"?", b"abc"),
    "password message": frame(b"p", b"secret\0"),
    "length below four": b"Q\0\0\0\3",
    "negative length": b"Q\xff\xff\xff\xff",
    "oversized sync": b"S\0\x10\0\0",
    "query without its terminator": frame(b"Q", b"SELECT 1"),
    "text after a query's terminator": frame(b"Q", f"SELECT 1\0; {DENIED}\0".encode()),
    "truncated parse": frame(b"P", b"name"),
    "truncated bind": frame(b"B", b"\0"),
    "truncated execute": frame(b"E", b""),
    "describe of an unknown kind": frame(b"D", b"X\0"),
    "close of an unknown kind": frame(b"C", b"X\0"),
}


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_frame_ends_its_own_connection_only(twins, name):
    with twins.proxy.connect() as client, twins.proxy.connect() as bystander:
        client.ask("BEGIN; INSERT INTO items VALUES (1)")
        client.send(MALFORMED[name], SYNC)
        replies = client.until_closed()
        assert (types(replies), sqlstates(replies)) == ("E", ["08P01"])
        assert bystander.value("INSERT INTO items VALUES (1) RETURNING id") == "1"


def test_another_message_in_the_middle_of_copy_ends_the_connection(twins):
    with twins.proxy.connect() as client:
        client.send(query(COPY_IN), ROW, query("SELECT 1"))
        assert set(sqlstates(client.until_closed())) == {"08P01"}
