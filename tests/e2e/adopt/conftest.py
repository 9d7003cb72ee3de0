import pytest

from tests.e2e.adopt.legacy import Legacy
from tests.support.gate import Gate


@pytest.fixture(scope="package")
def gate(cluster):
    """An installation of their own, since the doctor and restarts concern all of one."""
    with Gate(cluster) as gate:
        yield gate


@pytest.fixture
def legacy(gate):
    with Legacy(gate) as legacy:
        yield legacy
