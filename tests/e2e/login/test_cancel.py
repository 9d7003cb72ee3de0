"""A cancel request stops the statement that it was meant for, and no other."""

from contextlib import ExitStack

import pytest

from tests.support.gate import Gate
from tests.support.waiting import eventually
from tests.support.wire import SSL_REQUEST, WireClient, frame, query, send_cancel, sqlstates


class Blocked:
    """Sessions whose statement waits for a row lock, so that it ends only when cancelled or let go."""

    def __init__(self, tenant, stack):
        self.tenant, self._stack = tenant, stack
        self._server = stack.enter_context(tenant.gate.upstream())
        tenant.admin.execute("CREATE TABLE t AS SELECT 1 AS n")
        tenant.admin.execute("BEGIN; UPDATE t SET n = 2")

    def connect(self, minor=0, tls=False) -> WireClient:
        client = self._stack.enter_context(WireClient(self.tenant.gate.port))
        if tls:
            client.start_tls(alpn=["postgresql"])
        assert not sqlstates(client.log_in(self.tenant.login(), self.tenant.password, "shop", (3, minor)))
        return client

    def block(self, client: WireClient) -> WireClient:
        client.send(query("UPDATE t SET n = n + 1"))
        eventually(lambda: self.state(client) == ("active", "Lock"))
        return client

    def state(self, client: WireClient):
        activity = "SELECT state, wait_event_type FROM pg_stat_activity WHERE pid = %s"
        return self._server.execute(activity, [int.from_bytes(client.key_data[:4], "big")]).fetchone()

    def let_go(self) -> None:
        self.tenant.admin.execute("ROLLBACK")


@pytest.fixture
def blocking():
    with ExitStack() as stack:
        yield lambda tenant: Blocked(tenant, stack)


@pytest.mark.parametrize("minor", [0, 2])
def test_only_the_right_key_cancels_and_only_its_own_session(blocking, tenant, minor):
    blocked = blocking(tenant)
    target, other = blocked.block(blocked.connect(minor)), blocked.block(blocked.connect(minor))
    key = other.key_data
    for wrong in key[:-1] + bytes([key[-1] ^ 1]), key[:4] + target.key_data[4:], key[:-2], key[:5], key + b"\0\0":
        assert send_cancel(tenant.gate.port, wrong) == b""
    assert send_cancel(tenant.gate.port, target.key_data) == b""
    assert sqlstates(target.until()) == ["57014"]
    blocked.let_go()
    assert sqlstates(other.until()) == []
    assert target.value("TABLE t") == "2"


def test_a_cancel_in_the_clear_reaches_a_tls_session_from_either_worker(blocking, guest):
    blocked = blocking(guest)
    client = blocked.connect(tls=True)
    for paused in guest.gate.workers():
        blocked.block(client)
        # The worker that is paused can't accept the connection, so the request goes to the other one.
        paused.suspend()
        try:
            canceller = WireClient(guest.gate.port)
            canceller.send(b"\0\0\0\x08\x04\xd2\x16\x30")
            assert canceller.socket.recv(1) == b"N"
        finally:
            paused.resume()
        with canceller:
            canceller.send(frame(b"", b"\x04\xd2\x16\x2e" + client.key_data))
            assert sqlstates(client.until()) == ["57014"]


def test_a_cancel_inside_tls_works_even_if_its_sender_leaves_at_once(blocking, guest):
    blocked = blocking(guest)
    client = blocked.block(blocked.connect())
    with WireClient(guest.gate.port) as canceller:
        canceller.send(SSL_REQUEST)
        assert canceller.socket.recv(1) == b"S"
        canceller.start_tls()
        canceller.send(frame(b"", b"\x04\xd2\x16\x2e" + client.key_data))
    assert sqlstates(client.until()) == ["57014"]


def test_a_cancel_may_arrive_at_another_proxy(blocking, tenant, cluster):
    blocked = blocking(tenant)
    client = blocked.block(blocked.connect())
    with Gate(cluster, home=tenant.gate.home) as second:
        send_cancel(second.port, client.key_data)
        assert sqlstates(client.until()) == ["57014"]


def test_a_cancel_of_an_idle_session_spares_its_next_statement(blocking, tenant):
    blocked = blocking(tenant)
    client = blocked.connect()
    send_cancel(tenant.gate.port, client.key_data)
    blocked.block(client)
    blocked.let_go()
    assert sqlstates(client.until()) == []


def test_a_late_cancel_spares_the_next_session_on_the_same_backend(blocking, tenant):
    blocked = blocking(tenant)
    with blocked.connect() as gone:
        gone.send(frame(b"X"))
        gone.until_closed()
    heir = blocked.block(blocked.connect())
    assert heir.key_data[:4] == gone.key_data[:4]
    send_cancel(tenant.gate.port, gone.key_data)
    blocked.let_go()
    assert sqlstates(heir.until()) == []


def test_a_client_that_vanishes_has_its_statement_cancelled_and_its_work_undone(blocking, tenant):
    tenant.admin.execute("CREATE TABLE work (n int)")
    blocked = blocking(tenant)
    with blocked.connect() as client:
        client.ask("BEGIN; INSERT INTO work VALUES (1)")
        blocked.block(client)
    eventually(lambda: blocked.state(client) is None)
    blocked.let_go()
    assert tenant.admin.execute("SELECT n, (SELECT count(*) FROM work) FROM t").fetchall() == [(1, 0)]
