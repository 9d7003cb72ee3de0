import pytest

from tests.support.certificates import Authority
from tests.support.gate import Gate


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def guarded(cluster, authority):
    """A proxy with a certificate, two workers and low limits: 8 sessions in all, and 5 of one account."""
    certificate, key = authority.issue("proxy")
    limits = ["--max-connections", "8", "--max-account-connections", "5", "--login-timeout", "4"]
    with Gate(cluster, "--tls-cert", certificate, "--tls-key", key, "--workers", "2", *limits) as gate:
        yield gate


@pytest.fixture
def guest(new_tenant, guarded):
    """An account on `guarded`. Its admin's connection takes one seat."""
    return new_tenant(guarded)
