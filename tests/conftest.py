"""The servers that tests share. Each test gets accounts of its own on them."""

import os
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.cluster import Cluster, ExistingCluster  # noqa: E402
from tests.support.gate import Gate  # noqa: E402
from tests.support.tenant import Tenant  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.fixture(scope="session")
def cluster():
    dsn = os.environ.get("ROLEGATE_TEST_UPSTREAM")
    with ExistingCluster(dsn) if dsn else Cluster() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def gate(cluster):
    with Gate(cluster) as gate:
        yield gate


@pytest.fixture
def new_tenant(gate):
    """Makes accounts: `new_tenant()`, `new_tenant(dedicated=True)`, or `new_tenant(another_gate)`."""
    with ExitStack() as tenants:
        yield lambda on=gate, **options: tenants.enter_context(Tenant(on, **options))


@pytest.fixture
def tenant(new_tenant):
    return new_tenant()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Show the end of each proxy's log with a failure."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", report.longrepr[2]
    if report.failed:
        for name, value in getattr(item, "funcargs", {}).items():
            if isinstance(value, Gate):
                report.sections.append((f"log of {name}", value.output()[-4000:]))
    return report
