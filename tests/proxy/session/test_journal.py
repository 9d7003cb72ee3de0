"""Policy changes as a part of the client's transaction."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support import wire as w
from tests.support.refusals import denied
from tests.support.waiting import eventually


def roles(tenant):
    return {row[0] for row in tenant.connect().execute("SHOW ROLES LIKE 'new%'")}


def test_a_grant_takes_effect_at_commit(shop, ann):
    with shop.admin.transaction():
        shop.admin.execute("GRANT SELECT ON TABLE secrets TO reader")
        with denied("SELECT"):
            ann.execute("SELECT * FROM secrets")
    assert ann.execute("SELECT * FROM secrets").fetchall() == []


def test_a_table_and_its_grant_commit_together(shop, ann):
    shop.admin.execute("CREATE TABLE fresh AS SELECT 7 AS n; GRANT SELECT ON fresh TO reader")
    assert ann.execute("SELECT n FROM fresh").fetchone() == (7,)


@pytest.mark.parametrize(
    ("script", "kept"),
    [
        ("CREATE ROLE new1; ROLLBACK; BEGIN", set()),
        ("CREATE ROLE new1; SAVEPOINT s; CREATE ROLE new2; ROLLBACK TO s; CREATE ROLE new3", {"new1", "new3"}),
        ("SAVEPOINT s; CREATE ROLE new1; SAVEPOINT t; ROLLBACK TO s; CREATE ROLE new2", {"new2"}),
        ("SAVEPOINT s; CREATE ROLE new1; SAVEPOINT s; RELEASE s; ROLLBACK TO s", set()),
        ("SAVEPOINT s; CREATE ROLE new1; RELEASE s; RESET ALL", {"new1"}),
        ("CREATE ROLE new1; COMMIT AND CHAIN; CREATE ROLE new2; ROLLBACK AND CHAIN", {"new1"}),
    ],
)
@pytest.mark.parametrize("prepare", [False, True])
def test_savepoints_and_rollback_take_changes_back(shop, script, kept, prepare):
    admin = shop.connect()
    for statement in ("BEGIN", *script.split(";"), "COMMIT"):
        admin.execute(statement, prepare=prepare)
    assert roles(shop) == kept


def test_a_failed_script_changes_nothing(shop):
    with pytest.raises(psycopg.errors.UniqueViolation):
        shop.admin.execute("CREATE ROLE new1; INSERT INTO orders VALUES (1)")
    shop.admin.execute("CREATE ROLE new2")
    assert roles(shop) == {"new2"}


def test_commit_of_a_failed_transaction_changes_nothing(shop, wire):
    client = wire()
    client.ask("BEGIN; CREATE ROLE new1; SELECT 1 / 0")
    assert client.ask("COMMIT") == [(b"C", b"ROLLBACK\0"), (b"Z", b"I")]
    client.ask("CREATE ROLE new2")
    assert roles(shop) == {"new2"}


def test_a_deferred_constraint_that_fails_takes_the_change_with_it(shop):
    shop.admin.execute("CREATE TABLE lines (id int REFERENCES orders DEFERRABLE INITIALLY DEFERRED)")
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        shop.admin.execute("INSERT INTO lines VALUES (9); CREATE ROLE new1")
    assert shop.admin.info.transaction_status is psycopg.pq.TransactionStatus.IDLE
    assert roles(shop) == set()


def test_a_pipeline_commits_its_changes_at_sync_or_not_at_all(shop, wire):
    client = wire()
    client.send(w.run("CREATE ROLE new1"), w.run("SELECT 1 / 0"), w.SYNC)
    client.send(w.run("CREATE ROLE new2"), w.run("INSERT INTO orders VALUES (2)"), w.SYNC)
    assert w.sqlstates(client.until()) == ["22012"]
    assert w.types(client.until()) == "12nC12nCZ"
    assert roles(shop) == {"new2"}


@pytest.mark.parametrize("explicit", [False, True])
def test_a_change_that_conflicts_at_commit_takes_the_whole_transaction_back(shop, wire, explicit):
    client = wire()
    if explicit:
        client.ask("BEGIN")
    client.send(w.run("INSERT INTO orders VALUES (2)"), w.run("CREATE ROLE new1"), w.FLUSH)
    client.until(b"C"), client.until(b"C")
    shop.admin.execute("CREATE ROLE new1")
    client.send(w.run("COMMIT") if explicit else b"", w.SYNC)
    replies = client.until()
    assert (w.sqlstates(replies), replies[-1]) == (["42710"], (b"Z", b"I"))
    assert client.value("SELECT count(*) FROM orders") == "1"


def test_an_open_transaction_does_not_keep_an_admin_from_locking_its_user(shop, ann):
    ann.execute("BEGIN")
    ann.execute("ALTER USER ann IDENTIFIED BY 'another'")
    shop.admin.execute("ALTER USER ann LOCK")
    with pytest.raises(psycopg.OperationalError):
        ann.execute("COMMIT")


def test_a_read_only_transaction_changes_no_policy(shop):
    shop.admin.execute("BEGIN READ ONLY")
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        shop.admin.execute("CREATE ROLE new1")


def test_an_admin_who_drops_their_own_user_hears_that_it_worked(shop, wire):
    shop.user("deputy", "ACCOUNTADMIN")
    client = wire("deputy")
    assert w.types(client.ask("DROP USER deputy")) == "CZ"
    assert w.sqlstates(client.until_closed()) == ["57P01"]


def test_a_change_is_kept_after_a_query_that_no_sync_parted_from_a_pipeline(shop, ann, wire):
    client = wire()
    client.send(w.run("SELECT 1"), w.query("SELECT 2"))
    client.until()
    client.send(w.run("REVOKE SELECT ON TABLE orders FROM reader"), w.SYNC)
    assert client.until()[-1] == (b"Z", b"I")
    with denied("SELECT"):
        ann.execute("TABLE orders")


def test_a_slow_commit_of_a_users_own_change_does_not_hold_up_their_locking(shop):
    shop.user("ann")
    worker = shop.gate.worker_of(shop.admin)
    with shop.gate.connect_to(worker, shop.login("ann"), shop.password, "shop") as ann, ThreadPoolExecutor() as pool:
        ann.execute("BEGIN; DECLARE h CURSOR WITH HOLD FOR SELECT pg_sleep(50)::text; ALTER USER ann IDENTIFIED BY 'x'")
        commit = pool.submit(ann.execute, "COMMIT")
        eventually(lambda: shop.admin.execute("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'").rowcount)
        shop.admin.execute("ALTER USER ann LOCK")
        assert commit.exception() is not None


def test_a_commit_that_takes_a_role_from_its_own_user_is_reported_as_done(shop, wire):
    shop.admin.execute("GRANT reader TO admin")
    client = wire()
    for statement in ("BEGIN", "DROP ROLE reader", "COMMIT"):
        client.send(w.run(statement), w.SYNC)
        assert w.sqlstates(client.until()) == []


def test_a_query_after_an_executed_commit_is_in_no_transaction(wire):
    client = wire()
    client.send(w.run("BEGIN"), w.run("COMMIT"), w.query("DISCARD ALL"))
    assert w.sqlstates(client.until()) == []


def test_a_deferred_triggers_notice_arrives_with_a_change_of_policy(shop):
    shop.admin.execute("""
        CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE WARNING 'late'; RETURN NULL; END$$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON secrets INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()
    """)
    heard = []
    shop.admin.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    with shop.admin.pipeline():
        shop.admin.execute("INSERT INTO secrets VALUES ('x')")
        shop.admin.execute("GRANT SELECT ON TABLE orders TO public")
    assert heard == ["late"]
