"""Logging in to a real PostgreSQL with TLS, under each sslmode."""

import asyncio
import ssl

import pytest

from proxy.upstream.connection import UpstreamError
from proxy.upstream.endpoint import Endpoint, Security
from proxy.upstream.handshake import log_in
from proxy.wire.messages import query
from proxy.wire.startup import startup_packet
from tests.support.certificates import Authority
from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import Gate
from tests.support.tenant import Tenant

RULES = """
local all all scram-sha-256
hostnossl all secure all reject
hostssl all insecure all reject
hostssl all certified all scram-sha-256 clientcert=verify-ca
host all cleartext all password
host all all all scram-sha-256
"""


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("upstream"))


@pytest.fixture(scope="module")
def server(authority):
    cluster = Cluster(debian_bin())
    certificate, key = authority.issue("server")
    files = {"ssl_cert_file": certificate, "ssl_key_file": key, "ssl_ca_file": authority.root}
    cluster.server.options |= {name: str(cluster.add_file(name, path.read_bytes())) for name, path in files.items()}
    cluster.server.options |= {"ssl": "on", "hba_file": str(cluster.add_file("rules", RULES.encode()))}
    with cluster, cluster.connect() as connection:
        for user in "anybody", "secure", "insecure", "certified", "cleartext":
            connection.execute(f"CREATE USER {user} PASSWORD 'secret'")
        yield cluster


async def connect(server, user="anybody", host="127.0.0.1", password="secret", **options):
    endpoint = Endpoint(host, server.port, Security.from_options({name: str(value) for name, value in options.items()}))
    return await log_in(endpoint, startup_packet([("user", user), ("database", "postgres")]), password)


async def encrypted(*arguments, **options) -> bool:
    connection = await connect(*arguments, **options)
    connection.stream.write(query("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"))
    answer = await connection.until_ready()
    connection.terminate()
    return answer == [b"t"]


@pytest.mark.parametrize(
    ("mode", "user", "expected"),
    [
        ("disable", "anybody", False),
        ("allow", "anybody", False),
        ("allow", "secure", True),
        ("prefer", "anybody", True),
        ("prefer", "insecure", False),
        ("require", "anybody", True),
        ("require", "cleartext", True),
    ],
)
async def test_sslmode_means_what_it_means_to_libpq(server, mode, user, expected):
    assert await encrypted(server, user, sslmode=mode) is expected


async def test_require_never_falls_back(server):
    with pytest.raises(UpstreamError, match="rejects connection"):
        await connect(server, "insecure", sslmode="require")


async def test_require_refuses_a_server_without_tls(cluster):
    if cluster.connect().execute("SHOW ssl").fetchone() == ("on",):
        pytest.skip("needs a server without TLS")
    with pytest.raises(ConnectionError, match="no TLS"):
        await connect(cluster, host=cluster.host, sslmode="require")


async def test_only_verify_full_checks_the_host_name(server, authority):
    assert await encrypted(server, sslmode="verify-ca", sslrootcert=authority.root)
    assert await encrypted(server, host="localhost", sslmode="verify-full", sslrootcert=authority.root)
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        await connect(server, sslmode="verify-full", sslrootcert=authority.root)


@pytest.mark.parametrize("mode", ["require", "verify-ca", "verify-full"])
async def test_a_certificate_from_another_authority_is_refused(server, tmp_path, mode):
    with pytest.raises(ssl.SSLCertVerificationError):
        await connect(server, host="localhost", sslmode=mode, sslrootcert=Authority(tmp_path, "other").root)


async def test_a_client_certificate_is_shown(server, authority):
    certificate, key = authority.issue("client")
    assert await encrypted(server, "certified", sslmode="require", sslcert=certificate, sslkey=key)
    with pytest.raises(UpstreamError, match="client certificate"):
        await connect(server, "certified", sslmode="require")


async def test_channel_binding_can_be_required(server):
    assert await encrypted(server, channel_binding="require")
    with pytest.raises(ConnectionError, match="channel binding"):
        await connect(server, "cleartext", channel_binding="require")


async def test_a_unix_socket_needs_no_tls(server):
    assert not await encrypted(server, host=str(server.server.postmaster().sockets), sslmode="require")


async def test_a_wrong_password_is_reported(server):
    with pytest.raises(UpstreamError) as refusal:
        await connect(server, password="wrong")
    assert refusal.value.sqlstate == "28P01"


async def test_a_cancel_request_travels_inside_tls(server):
    connection = await connect(server, sslmode="require")
    connection.stream.write(query("SELECT pg_sleep(60)"))
    sleeping = asyncio.ensure_future(connection.until_ready())
    while not sleeping.done():
        await connection.cancel()
    assert sleeping.exception().sqlstate == "57014"
    connection.close()


@pytest.mark.parametrize(
    ("options", "complaint"), [({"sslmode": "on"}, "invalid"), ({"sslmode": "verify-ca"}, "needs")]
)
def test_unusable_options_are_named(options, complaint, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(ValueError, match=complaint):
        Security.from_options(options)


def test_the_proxy_takes_the_options_from_its_dsn(server, authority):
    dsn = f"{server.dsn.replace('127.0.0.1', 'localhost')}?sslmode=verify-full&sslrootcert={authority.root}"
    with Gate(server, upstream=dsn) as gate, Tenant(gate) as tenant, gate.upstream() as upstream:
        state = upstream.execute("SELECT ssl FROM pg_stat_ssl WHERE pid = %s", [tenant.admin.info.backend_pid])
        assert state.fetchall() == [(True,)]
        assert tenant.admin.execute("SELECT repeat('x', 5000000)").fetchone() == ("x" * 5_000_000,)
