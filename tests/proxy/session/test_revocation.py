"""After a REVOKE returns, nothing that is already open reads or writes on the old right. Other work goes on."""

import pytest

from tests.support import wire as w
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

SETUP = """
    CREATE TABLE orders AS SELECT generate_series(1, 9) AS id; CREATE TABLE other AS TABLE orders;
    CREATE TABLE queue (id int);
    CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM orders); END';
    CREATE FUNCTION inner_one() RETURNS int LANGUAGE sql RETURN 1;
    CREATE FUNCTION outer_one() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN inner_one(); END';
    CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql
        AS $$DECLARE c refcursor := 'c'; BEGIN OPEN c FOR TABLE orders; RETURN c; END$$;
    CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM total(); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON queue INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late();
    CREATE FUNCTION fetched() RETURNS int LANGUAGE plpgsql
        AS $$DECLARE c refcursor := 'c'; n int; BEGIN FETCH c INTO n; RETURN n; END$$;
    CREATE DOMAIN fetching AS int CHECK (fetched() > 0);
    CREATE VIEW recent AS TABLE orders;
    CREATE ROLE publisher, extra, stranger; GRANT OWNERSHIP ON VIEW recent TO publisher
"""
GRANTS = """
    GRANT SELECT, INSERT, UPDATE ON TABLE orders, other, queue TO clerk; GRANT SELECT ON VIEW recent TO clerk;
    GRANT EXECUTE ON FUNCTION total, outer_one, opened, fetched TO clerk;
    GRANT EXECUTE ON FUNCTION inner_one TO extra;
    GRANT SELECT ON TABLE orders TO publisher, stranger; GRANT extra TO clerk;
    GRANT CREATE TABLE ON DATABASE shop TO clerk
"""
NO_READING = "REVOKE SELECT ON TABLE orders FROM clerk"


@pytest.fixture(scope="module", params=["shared", "dedicated"])
def account(request, gate):
    with Tenant(gate, dedicated=request.param == "dedicated") as tenant:
        tenant.user("ann", "clerk")
        tenant.admin.execute(SETUP)
        yield tenant


@pytest.fixture
def shop(account):
    account.admin.execute(GRANTS)
    return account


@pytest.fixture
def ann(shop):
    with shop.connect("ann") as connection:
        yield connection


@pytest.mark.parametrize("begin", ["BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT 1"])
@pytest.mark.parametrize(
    ("call", "revoke"), [("SELECT total()", NO_READING), ("SELECT outer_one()", "REVOKE extra FROM clerk")]
)
def test_a_function_that_has_run_before_stops(shop, ann, begin, call, revoke):
    ann.execute(begin)
    ann.execute(call)
    shop.admin.execute(revoke)
    with refused_upstream():
        ann.execute(call)


def test_a_grant_reaches_a_function_in_an_open_transaction(shop, ann):
    shop.admin.execute(NO_READING)
    ann.execute("BEGIN; LOCK orders IN ROW EXCLUSIVE MODE; SAVEPOINT s")
    with refused_upstream():
        ann.execute("SELECT total()")
    shop.admin.execute(GRANTS)
    assert ann.execute("ROLLBACK TO s").execute("SELECT total() > 0").fetchone() == (True,)


def test_a_deferred_trigger_stops(shop, wire):
    for start, end in ((w.query("BEGIN"), w.query("COMMIT")), (b"", w.SYNC), (b"", w.query("SHOW timezone") + w.SYNC)):
        shop.admin.execute(GRANTS)
        client = wire("ann")
        client.send(start, w.run("INSERT INTO queue SELECT total()"), w.FLUSH)
        for _ in range(1 + bool(start)):
            client.until(b"C")
        shop.admin.execute(NO_READING)
        client.send(end, w.SYNC)
        assert w.sqlstates(client.until() + client.until() + (client.until() if b"SHOW" in end else [])) == ["42501"]


def test_a_rollback_in_procedural_code_brings_no_revoked_role_back(shop, wire):
    shop.admin.execute("GRANT stranger TO ann")
    client = wire("ann")
    client.ask("SET ROLE stranger")
    client.send(w.run("SELECT 1"), w.FLUSH)
    client.until(b"C")
    shop.admin.execute("REVOKE stranger FROM ann")
    client.send(w.run("DO $$BEGIN ROLLBACK; EXECUTE 'TABLE orders'; END$$"), w.SYNC)
    assert w.sqlstates(client.until()) == ["40001"]
    assert client.value("SELECT current_role") == "public"


def test_an_old_snapshot_keeps_no_right_to_create(shop, ann):
    shop.admin.execute("GRANT CREATE VIEW ON DATABASE shop TO clerk")
    ann.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    shop.admin.execute("REVOKE CREATE TABLE ON DATABASE shop FROM clerk")
    with refused_upstream(sqlstate="40001"):
        ann.execute("DO $$BEGIN EXECUTE 'CREATE TABLE made ()'; END$$")


@pytest.mark.parametrize("use", [w.query("FETCH ALL FROM p"), w.execute("p") + w.SYNC], ids=["FETCH", "Execute"])
def test_a_bound_portal_does_not_write(shop, wire, use):
    client = wire("ann")
    client.ask("BEGIN")
    client.send(w.parse("INSERT INTO other VALUES (0) RETURNING 1"), w.bind(portal="p"), w.SYNC)
    client.until()
    shop.admin.execute("REVOKE INSERT ON TABLE other FROM clerk")
    client.send(use)
    assert w.sqlstates(client.until()) == ["42501"]


def test_a_suspended_portal_gives_no_more_rows(shop, wire):
    client = wire("ann")
    client.ask("BEGIN")
    client.send(w.parse("TABLE orders"), w.bind(), w.execute(rows=1), w.SYNC)
    client.until()
    shop.admin.execute(NO_READING)
    client.send(w.execute(rows=1), w.SYNC)
    assert w.sqlstates(client.until()) == ["42501"]


@pytest.mark.parametrize(
    ("opening", "revoke"),
    [
        ("BEGIN; DECLARE c CURSOR FOR TABLE orders", NO_READING),
        ("BEGIN; DECLARE c CURSOR FOR TABLE orders FOR UPDATE", "REVOKE UPDATE ON TABLE orders FROM clerk"),
        ("BEGIN; DECLARE c CURSOR FOR TABLE recent", "REVOKE SELECT ON TABLE orders FROM publisher"),
        (
            "BEGIN; DECLARE c CURSOR FOR SELECT inner_one() FROM other",
            "REVOKE EXECUTE ON FUNCTION inner_one FROM extra",
        ),
        ("BEGIN; DECLARE c CURSOR FOR TABLE other", "REVOKE extra FROM clerk"),
        ("BEGIN; SELECT opened()", NO_READING),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE orders", NO_READING),
    ],
)
def test_a_cursor_gives_no_more_rows(shop, ann, opening, revoke):
    ann.execute(opening)
    ann.execute("FETCH c")
    shop.admin.execute(revoke)
    with denied("the cursor was closed"):
        ann.execute("FETCH c")


def test_a_cursor_that_was_opened_on_a_right_granted_during_its_statement_is_closed(shop, wire):
    shop.admin.execute(f"{NO_READING}; SELECT pg_advisory_lock(1)")
    client = wire("ann")
    client.send(w.query("BEGIN; SELECT pg_advisory_xact_lock(1), opened()"))
    eventually(lambda: shop.admin.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount)
    shop.admin.execute(GRANTS)
    shop.admin.execute("SELECT pg_advisory_unlock(1)")
    assert w.sqlstates(client.until()) == []
    shop.admin.execute(NO_READING)
    assert w.sqlstates(client.ask("FETCH c")) == ["42501"]


@pytest.mark.parametrize(
    "use", [w.bind(b"1", statement="shown"), w.describe(b"S", "literal")], ids=["Bind", "Describe"]
)
def test_a_domains_check_reads_no_cursor_before_the_session_has_caught_up(shop, wire, use):
    (domain,) = shop.admin.execute("SELECT 'fetching'::regtype::oid").fetchone()
    client = wire("ann")
    client.ask("BEGIN; DECLARE c CURSOR FOR TABLE orders")
    client.send(w.parse("SHOW timezone", "shown", [domain]), w.parse("SELECT '{1}'::fetching[]", "literal"), w.SYNC)
    assert w.sqlstates(client.until()) == []
    client.ask("SET search_path = pg_catalog, public")
    shop.admin.execute(NO_READING)
    client.send(use, w.SYNC)
    assert w.sqlstates(client.until()) == ["42501"]


def test_neither_a_savepoint_nor_a_function_keeps_a_cursor(shop, ann):
    ann.execute("BEGIN; DECLARE c CURSOR FOR TABLE orders; SAVEPOINT s")
    with refused_upstream(sqlstate="22012"):
        ann.execute("SELECT 1 / 0")
    shop.admin.execute(NO_READING)
    with denied("the cursor was closed"):
        ann.execute("ROLLBACK TO s; DO $$DECLARE c refcursor := 'c'; n int; BEGIN FETCH c INTO n; END$$")


@pytest.mark.parametrize(
    "change",
    [
        "REVOKE SELECT ON TABLE other FROM clerk",
        "REVOKE INSERT, UPDATE ON TABLE orders FROM clerk",
        "REVOKE SELECT ON TABLE orders FROM stranger, publisher",
        "CREATE USER passing IDENTIFIED BY 'x'; GRANT clerk TO passing; COMMIT; DROP USER passing",
    ],
)
def test_a_cursor_that_did_not_rest_on_the_right_goes_on(shop, ann, change):
    ann.execute("BEGIN; DECLARE c CURSOR FOR TABLE orders; FETCH c")
    shop.admin.execute(change)
    assert ann.execute("FETCH c").fetchall() == [(2,)]


def test_what_the_owner_of_an_ordinary_function_loses_closes_no_cursor(shop, ann):
    shop.admin.execute("GRANT extra TO stranger; GRANT OWNERSHIP ON FUNCTION late TO stranger")
    ann.execute("BEGIN; DECLARE c CURSOR FOR TABLE orders")
    shop.admin.execute("REVOKE extra FROM stranger")
    assert ann.execute("FETCH c").fetchall() == [(1,)]


def test_catching_up_disturbs_neither_discard_all_nor_a_portal_whose_name_was_cut(shop, wire):
    client = wire("ann")
    for statement, portal in (("DISCARD ALL", ""), ("SELECT 1", "é" * 40)):
        shop.admin.execute(GRANTS)
        client.send(w.parse(statement), w.bind(portal=portal), w.FLUSH)
        client.until(b"2")
        shop.admin.execute("REVOKE SELECT ON TABLE orders FROM stranger")
        client.send(w.execute(portal), w.SYNC)
        assert w.sqlstates(client.until()) == []


def test_an_earlier_revoke_closes_no_later_cursor(shop, ann):
    shop.admin.execute("REVOKE extra FROM clerk")
    ann.execute("BEGIN; DECLARE c CURSOR FOR TABLE orders")
    shop.admin.execute("GRANT SELECT ON TABLE other TO stranger")
    assert ann.execute("FETCH c").fetchall() == [(1,)]


@pytest.mark.parametrize("rest", ["", "; SELECT 1"])
def test_catching_up_takes_no_snapshot_before_the_transaction_would(shop, ann, rest):
    ann.execute("BEGIN")
    shop.admin.execute(NO_READING)
    ann.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE" + rest)
    assert ann.execute("SHOW transaction_isolation").fetchone() == ("serializable",)


@pytest.mark.parametrize(("name", "change"), [("", NO_READING), ("s", "GRANT SELECT ON TABLE queue TO stranger")])
def test_catching_up_takes_no_early_snapshot_in_the_extended_protocol(shop, wire, name, change):
    client = wire("ann")
    w.exchange(client, w.parse("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", name), w.run("BEGIN") if name else b"")
    if not name:
        client.ask("BEGIN")
    shop.admin.execute(change)
    parsing = b"" if name else w.parse("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
    assert w.sqlstates(w.exchange(client, parsing, w.bind(statement=name), w.describe(b"P", ""), w.execute())) == []


def test_a_cursor_in_the_place_of_a_show_gives_no_rows(shop, wire):
    client = wire("ann")
    client.ask("BEGIN")
    w.exchange(client, w.parse("SHOW work_mem"), w.bind(portal="p"))
    assert w.sqlstates(client.ask("CLOSE p") + client.ask("DECLARE p CURSOR FOR TABLE orders")) == []
    shop.admin.execute(NO_READING)
    assert w.sqlstates(w.exchange(client, w.execute("p"))) == ["42501"]


@pytest.mark.parametrize("bound", [False, True])
def test_a_statement_that_code_put_in_the_place_of_a_show_stops(shop, wire, bound):
    client = wire("ann")
    w.exchange(client, w.parse("SHOW work_mem", "s"))
    client.ask("DO $$BEGIN EXECUTE 'DEALLOCATE s'; EXECUTE 'PREPARE s AS TABLE orders'; END$$")
    client.ask("BEGIN")
    assert len(w.first_values(w.exchange(client, w.bind(statement="s"), w.execute()))) >= 9
    binding = w.bind(statement="s")
    w.exchange(client, binding * bound)
    shop.admin.execute(NO_READING)
    assert w.sqlstates(w.exchange(client, binding * (not bound), w.execute())) == ["42501"]


def test_describing_a_portal_runs_no_check_before_the_session_has_caught_up(shop, wire):
    client = wire("ann")
    client.ask("BEGIN; DECLARE c CURSOR FOR TABLE orders; PREPARE s AS SELECT '{1}'::fetching[]")
    assert w.sqlstates(w.exchange(client, w.parse("EXECUTE s"), w.bind(portal="p"))) == []
    client.ask("SET search_path = pg_catalog, public")
    shop.admin.execute(NO_READING)
    assert w.sqlstates(w.exchange(client, w.describe(b"P", "p"))) == ["42501"]


def test_a_right_that_came_and_went_while_the_session_was_behind_keeps_no_portal(shop, wire):
    client = wire("ann")
    w.exchange(client, w.parse("SHOW work_mem", "s"))
    client.ask("DO $$BEGIN EXECUTE 'DEALLOCATE s'; EXECUTE 'PREPARE s AS TABLE orders'; END$$")
    shop.admin.execute(NO_READING)
    client.ask("BEGIN")
    shop.admin.execute("GRANT SELECT ON TABLE queue TO publisher")
    shop.admin.execute(GRANTS)
    assert w.sqlstates(w.exchange(client, w.bind(statement="s", portal="p"))) == []
    shop.admin.execute(NO_READING)
    assert w.sqlstates(w.exchange(client, w.execute("p"))) == ["42501"]


def test_a_cursor_on_the_catalog_stops_with_show_tables(shop, ann):
    shop.admin.execute("GRANT SHOW TABLES ON DATABASE shop TO clerk")
    ann.execute("BEGIN; DECLARE c CURSOR FOR SELECT relname FROM pg_class; FETCH c")
    shop.admin.execute("REVOKE SHOW TABLES ON DATABASE shop FROM clerk")
    with denied("the cursor was closed"):
        ann.execute("FETCH c")


def test_a_suspended_report_stops_with_its_privilege(shop, wire):
    client = wire("ann")
    client.ask("BEGIN")
    shop.admin.execute(NO_READING)
    shop.admin.execute("GRANT ALTER USER ON ACCOUNT * TO clerk")
    assert w.types(w.exchange(client, w.parse("SHOW USERS"), w.bind(portal="p"), w.execute("p", 1))) == "12DsZ"
    shop.admin.execute("REVOKE ALTER USER ON ACCOUNT * FROM clerk")
    assert w.sqlstates(w.exchange(client, w.execute("p"))) == ["42501"]


def test_many_changes_during_one_statement_count_as_a_revocation(new_tenant):
    """The session keeps no copy of each version, so it can't tell."""
    tenant = new_tenant()
    tenant.admin.execute("SELECT pg_advisory_lock(1)")
    with w.WireClient(tenant.gate.port) as client:
        client.log_in(tenant.login(), tenant.password, "shop")
        client.ask("BEGIN; DECLARE c CURSOR FOR SELECT 1")
        client.send(w.query("SELECT pg_advisory_lock(1)"))
        for number in range(9):
            tenant.admin.execute(f"CREATE ROLE r{number}")
        tenant.admin.execute("SELECT pg_advisory_unlock(1)")
        client.until()
        assert w.sqlstates(client.ask("FETCH c")) == ["42501"]
