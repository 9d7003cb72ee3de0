"""A backend that catches every cancel still ends: with its user, account or database, and with its session."""

import os
import socket

import psycopg
import pytest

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


def test_backends_end_with_their_proxy_and_those_of_other_proxies_go_on(gate, server, tenant):
    tenant.admin.execute("CREATE DATABASE side")
    tenant.user("ann")

    def through(proxy: Gate, user: str, database: str = "shop") -> int:
        clients.append(proxy.connect(tenant.login(user), tenant.password, database))
        return set_off(server, clients[-1])

    clients = []
    with Gate(gate.cluster, home=gate.home) as killed, Gate(gate.cluster, home=gate.home) as healthy:
        served = through(healthy, "admin")
        locked, forgotten = through(killed, "ann"), through(killed, "admin")
        killed.kill()
        tenant.admin.execute("ALTER USER ann LOCK")
        assert not alive(server, locked)
        eventually(lambda: not alive(server, forgotten), 15)
        tenant.admin.execute("DROP DATABASE side")
        assert alive(server, served)
        healthy.stop()
        eventually(lambda: not alive(server, served), 10)
    for client in clients:
        client.close()
