import pytest

from tests.e2e.wall.test_verdict_off import VERDICT_OFF
from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream


@pytest.fixture(scope="package")
def unguarded(cluster):
    with Gate(cluster, env=VERDICT_OFF) as gate:
        yield gate


@pytest.fixture(params=["proxy", "PostgreSQL"])
def wall(request):
    """An installation, and how a refusal looks there. For PostgreSQL, the proxy's verdict is switched off."""
    gate, refusal = ("gate", denied) if request.param == "proxy" else ("unguarded", refused_upstream)
    return request.getfixturevalue(gate), refusal
