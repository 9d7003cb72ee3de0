"""Everything before the password: requests for encryption, TLS, protocol versions, and packets that make no sense."""

import hashlib
import random
import signal
import ssl
import struct

import psycopg
import pytest
from cryptography.hazmat.primitives import hashes

from tests.support.gate import ROOT_PASSWORD
from tests.support.waiting import eventually
from tests.support.wire import GSS_REQUEST, SSL_REQUEST, WireClient, frame, query, sqlstates, startup, types

ROOT = ("root", ROOT_PASSWORD, "postgres")
HELLO = startup({"user": "root", "database": "postgres"})


def secured(gate) -> WireClient:
    client = WireClient(gate.port)
    client.send(SSL_REQUEST)
    assert client.socket.recv(1) == b"S"
    client.start_tls()
    return client


def shown_certificate(gate) -> bytes:
    with secured(gate) as client:
        return client.socket.getpeercert(binary_form=True)


def test_both_kinds_of_encryption_are_declined_on_one_socket(gate):
    with WireClient(gate.port) as client:
        for request in GSS_REQUEST, SSL_REQUEST:
            client.send(request)
            assert client.socket.recv(9) == b"N"
        client.log_in(*ROOT)
        assert client.value("SELECT 1") == "1"


def test_tls_follows_a_declined_gss_request(guarded):
    with WireClient(guarded.port) as client:
        for request, answer in (GSS_REQUEST, b"N"), (SSL_REQUEST, b"S"):
            client.send(request)
            assert client.socket.recv(9) == answer
        client.start_tls()
        client.log_in(*ROOT)
        assert client.value("SELECT length(repeat('x', 3))") == "3"


@pytest.mark.parametrize("request_", [SSL_REQUEST, GSS_REQUEST], ids=["ssl", "gss"])
def test_encryption_is_negotiated_once(guarded, request_):
    with secured(guarded) as client:
        client.send(request_)
        assert sqlstates(client.until_closed()) == ["0A000"]


def test_plain_bytes_behind_the_ssl_request_are_refused(guarded):
    with WireClient(guarded.port) as client:
        client.send(SSL_REQUEST, HELLO)
        replies = client.until_closed()
    assert (types(replies), sqlstates(replies)) == ("E", ["08P01"])


def test_plain_bytes_in_place_of_the_handshake_get_no_login(guarded):
    with WireClient(guarded.port) as client:
        client.send(SSL_REQUEST)
        assert client.socket.recv(1) == b"S"
        client.send(HELLO)
        assert client.until_closed() == []


@pytest.mark.parametrize("negotiation", ["postgres", "direct"])
def test_libpq_verifies_the_certificate_and_binds_the_channel(guest, authority, negotiation):
    strict = {"sslmode": "verify-full", "sslrootcert": authority.root, "channel_binding": "require"}
    connection = guest.connect(host="localhost", hostaddr="127.0.0.1", sslnegotiation=negotiation, **strict)
    assert connection.pgconn.ssl_in_use
    text = "é" * 3_000_000
    assert connection.execute("SELECT %s::text", [text]).fetchone() == (text,)


def test_direct_tls_needs_alpn(guarded):
    with WireClient(guarded.port) as client:
        try:
            client.start_tls(alpn=["http/1.1"])
            client.send(HELLO)
        except (ssl.SSLError, ConnectionError):
            pass
        else:
            assert client.until_closed() == []
    with WireClient(guarded.port) as client:
        client.start_tls(alpn=["postgresql"])
        assert client.log_in(*ROOT)[-1] == (b"Z", b"I")


def test_direct_tls_without_a_certificate_is_hung_up_on(gate):
    with WireClient(gate.port) as client, pytest.raises((ssl.SSLError, ConnectionError)):
        client.start_tls(alpn=["postgresql"])


def test_channel_binding_exposes_a_man_in_the_middle(guarded):
    own = hashlib.sha256(shown_certificate(guarded)).digest()
    bound = b"p=tls-server-end-point"
    for flag, binding, expected in (bound, own, []), (bound, bytes(32), ["28000"]), (b"y", b"", ["28000"]):
        with secured(guarded) as client:
            client.send(HELLO)
            assert sqlstates(client.authenticate(ROOT_PASSWORD, flag=flag, binding=binding)) == expected


def test_sighup_reloads_the_certificate_and_keeps_it_if_the_new_one_is_broken(guarded, guest, authority):
    def served_by_all() -> bool:
        return all(shown_certificate(guarded) == expected for _ in range(20))

    original = {path: path.read_bytes() for path in authority.root.parent.glob("proxy.*")}
    try:
        certificate, key = authority.issue("proxy", hashes.SHA384())
        expected = ssl.PEM_cert_to_DER_cert(certificate.read_text())
        guarded.process.send_signal(signal.SIGHUP)
        eventually(served_by_all)
        guest.connect(channel_binding="require")

        key.write_text("half a key")
        guarded.process.send_signal(signal.SIGHUP)
        eventually(lambda: guarded.output().count("keeping the certificate") == 2)
        assert served_by_all()
        assert guest.admin.pgconn.ssl_in_use
        assert guest.admin.execute("SELECT 1").fetchone() == (1,)
    finally:
        for path, content in original.items():
            path.write_bytes(content)
        expected = ssl.PEM_cert_to_DER_cert(authority.root.with_name("proxy.crt").read_text())
        guarded.process.send_signal(signal.SIGHUP)
        eventually(served_by_all)


@pytest.mark.parametrize(
    ("minor", "extensions", "agreed"),
    [
        (0, [], None),
        (2, [], None),
        (0, ["_pq_.a"], 0),
        (2, ["_pq_.a", "_pq_.b"], 2),
        (9999, ["_pq_.a"], 2),
        (9999, [], 2),
    ],
)
def test_the_protocol_version_is_negotiated_once(gate, minor, extensions, agreed):
    with WireClient(gate.port) as client:
        replies = client.log_in(*ROOT, version=(3, minor), **dict.fromkeys(extensions, "on"))
        assert client.value("SELECT 1") == "1"
    if agreed is None:
        assert "v" not in types(replies)
    else:
        names = b"".join(name.encode() + b"\0" for name in extensions)
        assert replies[0] == (b"v", struct.pack("!HHI", 3, agreed, len(extensions)) + names)
        assert types(replies).count("v") == 1
    assert len(client.key_data) == (36 if minor else 8)


def test_libpq_can_insist_on_protocol_3_2(tenant):
    assert tenant.connect(min_protocol_version="3.2").pgconn.full_protocol_version == 30002


@pytest.mark.parametrize(
    ("packet", "sqlstate"),
    [
        (startup({"user": "root"}, (2, 0)), "0A000"),
        (startup({"user": "root"}, (4, 0)), "0A000"),
        (startup({"database": "postgres"}), "28000"),
        (frame(b"", b"\0\3\0\0user\0root\0"), "08P01"),
        (frame(b"", b"\0\3\0\0user\0root\0\0\0\0"), "08P01"),
        (struct.pack("!I", 10_005), "08P01"),
        (struct.pack("!I", 7), "08P01"),
        (b"GET / HTTP/1.1\r\n\r\n", "08P01"),
        (HELLO + query("SELECT 1"), "08P01"),
        (HELLO + b"p" + struct.pack("!I", 1 << 20), "08P01"),
        (HELLO + frame(b"p", b"plain password\0"), "08P01"),
    ],
    ids=lambda value: repr(value[-16:]),
)
def test_a_bad_opening_gets_one_error_without_waiting_for_more(gate, packet, sqlstate):
    with WireClient(gate.port) as client:
        client.send(packet)
        assert sqlstates(client.until_closed()) == [sqlstate]


def test_damaged_openings_never_cause_an_internal_error(gate):
    dice = random.Random(1)
    first = b"n,,n=,r=abcdefgh"
    opening = (
        HELLO + frame(b"p", b"SCRAM-SHA-256\0" + struct.pack("!I", len(first)) + first) + frame(b"p", b"c=biws,r=x")
    )
    seen = set()
    for _ in range(300):
        damaged = bytearray(opening)
        for _ in range(dice.randint(1, 3)):
            damaged[dice.randrange(len(damaged))] = dice.choice([0, 1, 0xFF, ord(","), dice.randrange(256)])
        with WireClient(gate.port) as client:
            # Enough to complete a message of any length that is allowed, so that nothing is left waiting.
            client.send(damaged, b"\xff" * 10_000)
            seen.update(sqlstates(client.until_closed()))
    assert {"08P01"} <= seen <= {"08P01", "0A000", "28000"}


def test_a_login_may_arrive_byte_by_byte_with_a_query_behind_it(gate):
    with WireClient(gate.port) as client:
        for byte in HELLO:
            client.send(bytes([byte]))
        client.authenticate(ROOT_PASSWORD, then=query("SELECT '" + "x" * 200_000 + "'"))
        assert types(client.until()) == "TDCZ"


def test_a_login_that_stalls_is_cut_off_and_a_session_is_not(guarded, guest):
    silent, halfway, handshake = (WireClient(guarded.port) for _ in range(3))
    with silent, halfway, handshake:
        halfway.send(HELLO)
        handshake.send(b"\x16\x03\x01")
        assert [types(client.until_closed()) for client in (silent, halfway, handshake)] == ["", "R", ""]
    assert guest.admin.execute("SELECT 1").fetchone() == (1,)


def test_a_client_that_needs_tls_is_told_that_there_is_none(gate):
    with pytest.raises(psycopg.OperationalError, match="server does not support SSL"):
        gate.connect(sslmode="require")
