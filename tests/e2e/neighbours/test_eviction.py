"""A backend that catches every cancel still ends: with its user, account or database, and with its session."""

import os
import socket
from contextlib import ExitStack, closing
from dataclasses import replace

import psycopg
import pytest

from proxy.store import Store
from tests.support.gate import Gate
from tests.support.waiting import eventually

STUBBORN = """
    DO $$ BEGIN
        FOR round IN 1..120 LOOP
            BEGIN
                PERFORM pg_sleep(0.5);
            EXCEPTION WHEN query_canceled THEN NULL;
            END;
            COMMIT;
        END LOOP;
    END $$
"""


@pytest.fixture
def server(gate):
    with gate.upstream() as connection:
        yield connection


def alive(server, pid: int) -> bool:
    return bool(server.execute("SELECT FROM pg_stat_activity WHERE pid = %s", [pid]).rowcount)


def set_off(server, connection: psycopg.Connection) -> int:
    """Start the loop without waiting for it, and give its backend's pid."""
    pid = connection.info.backend_pid
    connection.pgconn.send_query(STUBBORN.encode())
    asleep = "SELECT FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
    eventually(lambda: server.execute(asleep, [pid]).rowcount)
    return pid


def last_words(connection: psycopg.Connection) -> str:
    return connection.pgconn.get_result().error_message.decode()


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("ALTER USER ann LOCK", 'user "ann" is locked'),
        ("DROP USER ann", "the user was dropped"),
        ("DROP DATABASE side", "the database was dropped"),
        ("ALTER ACCOUNT {} SUSPEND", "is suspended"),
        ("DROP ACCOUNT {}", "the account was dropped"),
    ],
)
def test_backends_have_ended_when_the_statement_returns(gate, server, tenant, statement, reason):
    tenant.admin.execute("CREATE DATABASE side")
    tenant.user("ann").close()
    busy, pooled = tenant.connect("ann", database="side"), tenant.connect("ann", database="side")
    pids = [set_off(server, busy), pooled.info.backend_pid]
    pooled.close()
    with gate.connect() as root:
        (root if "ACCOUNT" in statement else tenant.admin).execute(statement.format(tenant.name))
        assert [pid for pid in pids if alive(server, pid)] == []
    assert reason in last_words(busy)
    if "ACCOUNT" not in statement:
        assert tenant.admin.execute("SELECT 1").fetchone() == (1,)


@pytest.mark.parametrize("script", ["ALTER USER ann LOCK", "BEGIN; ALTER USER ann LOCK; COMMIT", "DROP USER ann"])
def test_a_user_who_bars_itself_hears_that_it_did(server, tenant, script):
    ann = tenant.user("ann", "accountadmin")
    other = set_off(server, tenant.connect("ann"))
    ann.pgconn.send_query(script.encode())
    tags = [ann.pgconn.get_result().command_status.decode() for _ in script.split(";")]
    assert tags[-1] == " ".join(script.split("; ")[-1].split()[:2])
    assert not alive(server, other)
    with pytest.raises(psycopg.OperationalError):
        tenant.connect("ann")


def test_a_backend_ends_when_its_client_leaves(server, tenant):
    client = tenant.connect()
    pid = set_off(server, client)
    with socket.socket(fileno=os.dup(client.fileno())) as wire:
        wire.shutdown(socket.SHUT_RDWR)
    eventually(lambda: not alive(server, pid), 10)


def test_a_killed_proxys_backends_end_and_those_of_other_proxies_go_on(gate, server, tenant):
    tenant.admin.execute("CREATE DATABASE spare")
    tenant.user("ann")
    served = set_off(server, tenant.connect())
    with Gate(gate.cluster, home=gate.home) as other, ExitStack() as clients:

        def connect(user: str) -> psycopg.Connection:
            return clients.enter_context(closing(other.connect(tenant.login(user), tenant.password, "shop")))

        locked, forgotten = (set_off(server, connect(user)) for user in ("ann", "admin"))
        tenant.admin.execute("DROP DATABASE spare")
        assert all(alive(server, pid) for pid in (locked, forgotten))
        other.kill()
        tenant.admin.execute("ALTER USER ann LOCK")
        assert not alive(server, locked)
        eventually(lambda: not alive(server, forgotten), 15)
    assert alive(server, served)


async def test_the_janitor_ends_backends_for_a_change_that_was_left_half_done(gate, server, tenant):
    tenant.user("ann").close()
    store = await Store.open(gate.cluster.dsn, root_password=None, home=gate.home, visiting=True, home_only=True)
    try:
        account = store.account_named(tenant.name)
        ann = account.user_named("ann")
        # No worker holds this backend, and it is idle, so nothing else would end it.
        login = gate.cluster.dsn_for(gate.home, store.naming.user(ann.id), store.upstream_password(ann.id))
        with closing(psycopg.connect(login)) as stray:
            async with store.change(account.id) as change:
                users = {**account.users, ann.id: replace(ann, locked=True)}
                change.write({account.id: replace(account, users=users)}, (), ())
            eventually(lambda: not alive(server, stray.info.backend_pid), 10)
    finally:
        await store.close()
