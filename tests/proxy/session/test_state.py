"""The role, the path and the encoding that a statement is judged under."""

import psycopg
import pytest

from tests.support import wire as w
from tests.support.refusals import denied, refused_upstream


def role(connection):
    return connection.execute("SELECT current_role").fetchone()[0]


def test_set_local_role_ends_with_the_transaction(ann):
    with ann.transaction():
        ann.execute("SET LOCAL ROLE writer")
        ann.execute("INSERT INTO orders VALUES (2)")
    assert role(ann) == "reader"
    with denied("INSERT", "orders"):
        ann.execute("INSERT INTO orders VALUES (3)")


def test_set_local_role_outside_a_transaction_only_warns(ann):
    notices = []
    ann.add_notice_handler(lambda notice: notices.append(notice.sqlstate))
    ann.execute("SET LOCAL ROLE writer")
    assert (notices, role(ann)) == (["25P01"], "reader")


def test_rollback_to_a_savepoint_takes_back_a_role(ann):
    ann.execute("BEGIN")
    ann.execute("SET ROLE writer")
    ann.execute("SAVEPOINT s")
    ann.execute("SET ROLE reader")
    ann.execute("ROLLBACK TO s")
    assert role(ann) == "writer"
    ann.execute("ROLLBACK")
    assert role(ann) == "reader"
    with denied("INSERT"):
        ann.execute("INSERT INTO orders VALUES (2)")


def test_a_failed_script_takes_back_its_role(ann):
    with pytest.raises(psycopg.errors.DivisionByZero):
        ann.execute("SET ROLE writer; SELECT 1 / 0")
    assert ann.execute("SELECT count(*) FROM orders").fetchone() == (1,)


def test_each_statement_of_a_script_has_the_role_before_it(ann):
    ann.execute("SET ROLE writer; INSERT INTO orders VALUES (2); SET ROLE reader; SELECT * FROM orders")
    with denied("SELECT"):
        ann.execute("SET ROLE writer; INSERT INTO orders VALUES (3); SELECT * FROM orders")
    assert ann.execute("SELECT count(*) FROM orders").fetchone() == (2,)


def test_each_statement_of_a_pipeline_has_the_role_before_it(ann, wire):
    client = wire("ann")
    steps = ("SET ROLE writer", "INSERT INTO orders VALUES (2)", "SET ROLE reader", "SELECT count(*) FROM orders")
    client.send(*map(w.run, steps), w.SYNC)
    replies = client.until()
    assert (w.types(replies), w.first_values(replies)) == ("12nC12nC12nC12TDCZ", [b"2"])


def test_reset_all_keeps_the_role_and_discard_all_does_not(ann):
    ann.execute("SET ROLE writer")
    ann.execute("RESET ALL")
    assert role(ann) == "writer"
    ann.execute("DISCARD ALL")
    assert role(ann) == "reader"
    assert ann.execute("SELECT count(*) FROM orders").fetchone() == (1,)


def test_a_role_changed_by_procedural_code_does_not_outlast_it(ann):
    ann.execute("DO $$ BEGIN EXECUTE 'RESET ROLE'; END $$")
    with refused_upstream():
        ann.execute("DO $$ BEGIN INSERT INTO orders VALUES (2); END $$")


def test_a_revoked_primary_role_gives_way_to_public_behind_both_walls(shop, ann):
    notices = []
    ann.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    shop.admin.execute("REVOKE reader FROM ann")
    with refused_upstream():
        ann.execute("DO $$ BEGIN PERFORM FROM orders; END $$")
    with denied("SELECT"):
        ann.execute("SELECT * FROM orders")
    assert role(ann) == "public"
    assert len(notices) == 1


def test_rollback_does_not_bring_back_a_revoked_role(shop, ann):
    ann.execute("BEGIN")
    shop.admin.execute("REVOKE reader FROM ann")
    assert role(ann) == "public"
    ann.execute("ROLLBACK")
    with refused_upstream():
        ann.execute("DO $$ BEGIN PERFORM FROM orders; END $$")


def test_lexing_changed_by_procedural_code_is_put_right(ann):
    ann.execute("DO $$ BEGIN EXECUTE 'SET standard_conforming_strings = off'; END $$")
    assert ann.execute(r"SELECT 'a\'").fetchone() == ("a\\",)


def test_set_transaction_may_follow_a_change_of_role(ann):
    ann.execute("BEGIN")
    ann.execute("SET ROLE writer")
    ann.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
    assert ann.execute("SHOW transaction_isolation").fetchone() == ("serializable",)


def test_use_changes_what_a_bare_name_means(shop):
    admin = shop.admin
    admin.execute("CREATE DATABASE depot")
    admin.execute("USE depot; CREATE TABLE orders (id int)")
    assert admin.execute("SELECT current_database(), count(*) FROM orders").fetchone() == ("depot", 0)
    admin.execute("RESET ALL")
    assert admin.execute("SELECT current_database(), count(*) FROM orders").fetchone() == ("depot", 0)
    admin.execute("USE shop")
    assert admin.execute("SELECT current_database(), count(*) FROM orders").fetchone() == ("shop", 1)


def test_altering_another_roles_table_gives_no_right_to_read_it(shop):
    shop.admin.execute("CREATE ROLE fitter; GRANT ALTER TABLE ON DATABASE shop TO fitter")
    shop.admin.execute("GRANT INDEX ON TABLE secrets TO fitter")
    fitter = shop.user("fred", "fitter")
    fitter.execute("ALTER TABLE secrets ADD COLUMN since date")
    fitter.execute("CREATE INDEX CONCURRENTLY ON secrets (since)", prepare=True)
    with denied("SELECT"):
        fitter.execute("SELECT * FROM secrets")
    assert shop.admin.execute("SELECT count(since) FROM secrets").fetchone() == (0,)


def test_discard_all_ends_a_pipelines_transaction(shop):
    with shop.admin.pipeline():
        *_, last = [shop.admin.execute(statement) for statement in ("DISCARD ALL", "VACUUM orders")]
    assert last.statusmessage == "VACUUM"


def test_lock_takes_no_snapshot(shop):
    session = shop.connect()
    for table in ("orders", "public.secrets"):
        session.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        session.execute(f"LOCK {table} IN ACCESS SHARE MODE")
        shop.admin.execute("INSERT INTO secrets VALUES (%s)", [table])
        assert (table,) in session.execute("TABLE secrets").fetchall()
        session.execute("COMMIT")
        session.execute("DISCARD ALL")
    session.execute("BEGIN; CREATE TEMP TABLE own (); LOCK own; COMMIT; BEGIN; LOCK own; COMMIT")
