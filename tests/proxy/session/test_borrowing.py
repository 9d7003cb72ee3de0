"""A statement that borrows an owner's rights has no second wall, so it must run on the tables that were judged."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support import wire as w
from tests.support.refusals import denied
from tests.support.waiting import eventually

QUOTES_A_ROW = ["ALTER TABLE open ADD CHECK (word::int > 0)", "CREATE INDEX CONCURRENTLY ON open ((word::int))"]


@pytest.fixture
def fitter(tenant):
    connection = tenant.user("fitter", "fitters")
    tenant.admin.execute("""
        CREATE SCHEMA front; CREATE SCHEMA back;
        CREATE TABLE open (word text);
        CREATE TABLE secret AS SELECT 'swordfish' AS word;
        CREATE TABLE front.secret AS TABLE secret;
        CREATE TABLE back.open AS TABLE secret;
        GRANT ALTER TABLE, DROP TABLE ON DATABASE shop TO fitters;
        GRANT SELECT, INDEX ON TABLE open TO fitters
    """)
    connection.execute("SET search_path = front, public, back")
    return connection


@pytest.mark.parametrize("statement", QUOTES_A_ROW)
@pytest.mark.parametrize(
    "switch",
    [
        "ALTER TABLE open RENAME TO gone; ALTER TABLE secret RENAME TO open",
        "LOCK open IN ACCESS SHARE MODE; ALTER TABLE front.secret RENAME TO open",
        "DROP TABLE open",
    ],
)
def test_a_name_cannot_be_switched_while_the_statement_waits(tenant, fitter, switch, statement):
    accomplice = tenant.connect("fitter")
    accomplice.execute(f"BEGIN; {switch}")
    waiting = "SELECT count(*) FROM pg_locks WHERE pid = %s AND NOT granted", [fitter.info.backend_pid]
    with ThreadPoolExecutor() as pool, tenant.gate.upstream() as server:
        attempt = pool.submit(fitter.execute, statement, binary="INDEX" in statement)
        eventually(lambda: attempt.done() or server.execute(*waiting).fetchone()[0])
        accomplice.execute("COMMIT")
        with denied("lacks", "open"):
            attempt.result()


def test_an_old_snapshot_does_not_hide_a_switch(tenant, fitter):
    fitter.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    tenant.connect("fitter").execute("ALTER TABLE front.secret RENAME TO open")
    with denied(sqlstate="40001"):
        fitter.execute(QUOTES_A_ROW[0])


def test_a_path_that_a_cursor_changed_is_followed(fitter):
    fitter.execute("BEGIN; DECLARE c CURSOR FOR SELECT set_config('search_path', 'back', false)")
    fitter.execute("TABLE open")
    fitter.execute("FETCH c")
    with denied("SELECT", "back.open"):
        fitter.execute(QUOTES_A_ROW[0])


@pytest.mark.parametrize("binary", [False, True], ids=["simple", "extended"])
@pytest.mark.parametrize("statement", QUOTES_A_ROW)
def test_an_undisturbed_statement_runs(tenant, fitter, statement, binary):
    tenant.admin.execute("INSERT INTO open VALUES ('public')")
    with pytest.raises(psycopg.errors.InvalidTextRepresentation, match='"public"'):
        fitter.execute(statement, binary=binary)
    tenant.admin.execute("DELETE FROM open")
    fitter.execute(statement, binary=binary)


@pytest.fixture
def wire(tenant, fitter):
    """`secret` means the fitter's own table until the path changes."""
    tenant.admin.execute("CREATE TABLE back.secret (word text); GRANT SELECT ON TABLE back.secret TO fitters")
    with w.WireClient(tenant.gate.port) as client:
        client.log_in(tenant.login("fitter"), tenant.password, "shop")
        client.ask("SET search_path = back, public")
        yield client


LENT = "ALTER TABLE public.open ADD n int"


def test_a_bind_that_failed_lends_nothing_to_the_portal_of_that_name(wire):
    wire.ask("BEGIN")
    w.exchange(wire, w.parse("COPY secret TO STDOUT"), w.bind(portal="p"))
    wire.ask("SET search_path = public; SAVEPOINT s")
    assert w.sqlstates(w.exchange(wire, w.parse(LENT), w.bind(portal="p"))) == ["42P03"]
    wire.ask("ROLLBACK TO s; SELECT 1")
    assert w.sqlstates(w.exchange(wire, w.execute("p"))) == ["34000"]


@pytest.mark.parametrize("by_sql", [False, True])
def test_a_name_in_another_encoding_lends_nothing_to_another_statement(wire, by_sql):
    w.exchange(wire, w.parse("TABLE secret", "é".encode().decode("latin-1")), w.parse(LENT, "é"))
    wire.ask("SET search_path = public; SET client_encoding = LATIN1")
    replies = wire.ask('EXECUTE "é"') if by_sql else w.exchange(wire, w.bind(statement="é"), w.execute())
    assert (w.types(replies), w.sqlstates(replies)) == ("EZ", ["42501" if by_sql else "0A000"])
