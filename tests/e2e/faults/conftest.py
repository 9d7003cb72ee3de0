import pytest

from tests.support.gate import Gate


@pytest.fixture(scope="module")
def pair(cluster):
    """Two proxies of one installation. The second has two workers."""
    with Gate(cluster, "--workers", "1") as first, Gate(cluster, "--workers", "2", home=first.home) as second:
        yield first, second


@pytest.fixture
def first(pair):
    return pair[0]


@pytest.fixture
def second(pair):
    return pair[1]
