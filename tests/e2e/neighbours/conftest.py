import pytest

from tests.support.cluster import Cluster
from tests.support.gate import Gate


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A proxy with two workers and an audit log, on a server with 60 connections and room for about 1,500 locks."""
    audit = tmp_path_factory.mktemp("neighbours") / "audit.log"
    with (
        Cluster(options={"max_connections": "60", "max_locks_per_transaction": "16"}) as cluster,
        Gate(cluster, "--workers", "2", "--audit-log", audit) as gate,
    ):
        gate.audit = audit
        yield gate
