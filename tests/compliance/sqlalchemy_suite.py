"""Run SQLAlchemy's dialect compliance suite on plain PostgreSQL and through the proxy, and compare the outcomes.

The suite is in SQLAlchemy's source package, which is downloaded for the run. It creates the extensions hstore and
citext, so the server is Debian's unless ROLEGATE_TEST_PG_BIN names another. Arguments go to the suite's pytest.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import psycopg
from sqlalchemy import URL

from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import Gate
from tests.support.tenant import PASSWORD, Tenant

SUITE = "test/dialect/test_suite.py"
PROGRESS = ("--verbosity=-1", "--tb=no", "-rN")
SCHEMAS = "CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2"


def download(directory: Path) -> Path:
    requirement = f"sqlalchemy=={version('sqlalchemy')}"
    options = ["--quiet", "--no-deps", "--no-binary", "sqlalchemy", "--dest", str(directory)]
    subprocess.run([sys.executable, "-m", "pip", "download", *options, requirement], check=True)
    (archive,) = directory.glob("*.tar.gz")
    with tarfile.open(archive) as package:
        package.extractall(directory, filter="data")
    return directory / archive.name.removesuffix(".tar.gz")


def outcomes(source: Path, url: URL, arguments: list[str]) -> dict[str, tuple[str, str]]:
    """Each test's outcome, and the message that goes with it."""
    report = source / "report.xml"
    report.unlink(missing_ok=True)
    options = ["--dburi", url.render_as_string(hide_password=False), "--junitxml", str(report), "--maxfail=0"]
    command = [sys.executable, "-m", "pytest", SUITE, "-p", "no:asyncio", "-p", "no:xdist", *PROGRESS, *options]
    done = subprocess.run([*command, *arguments], cwd=source)
    if done.returncode not in (0, 1) or not report.exists():
        sys.exit("the suite did not run")
    found = {}
    for case in ElementTree.parse(report).iter("testcase"):
        verdicts = [(child.tag, child.get("message", "")) for child in case if not child.tag.startswith("system-")]
        found[f"{case.get('classname')}.{case.get('name')}"] = verdicts[0] if verdicts else ("passed", "")
    return found


def plain_owner(cluster: Cluster) -> URL:
    with cluster.connect() as superuser:
        superuser.execute(f"CREATE USER scott PASSWORD '{PASSWORD}'")
        superuser.execute("CREATE DATABASE shop OWNER scott")
    with psycopg.connect(cluster.dsn_for("shop", "scott", PASSWORD)) as owner:
        owner.execute(SCHEMAS)
    return URL.create("postgresql+psycopg", "scott", PASSWORD, cluster.host, cluster.port, "shop")


def developer(tenant: Tenant) -> URL:
    """Not an admin: a user whose one role has ALL ON DATABASE."""
    user = tenant.user("scott", "developer")
    tenant.admin.execute("GRANT ALL ON DATABASE shop TO developer")
    user.execute(SCHEMAS)
    return URL.create("postgresql+psycopg", tenant.login("scott"), PASSWORD, tenant.gate.host, tenant.gate.port, "shop")


def main(arguments: list[str]) -> int:
    programs = os.environ.get("ROLEGATE_TEST_PG_BIN") or debian_bin()
    with tempfile.TemporaryDirectory() as directory, Cluster(programs) as cluster:
        source = download(Path(directory))
        print(f"SQLAlchemy {version('sqlalchemy')}, PostgreSQL {cluster.version}", flush=True)
        direct = outcomes(source, plain_owner(cluster), arguments)
        print("direct: ", tally(direct), flush=True)
        with Gate(cluster) as gate, Tenant(gate) as neighbour, Tenant(gate) as tenant:
            neighbour.admin.execute(f"{SCHEMAS}; CREATE TABLE users (a int); CREATE TABLE test_schema.users (a int)")
            proxied = outcomes(source, developer(tenant), arguments)
        print("proxied:", tally(proxied))

    lost = 0
    for name in sorted(direct.keys() | proxied.keys()):
        (before, _), (after, message) = (results.get(name, ("absent", "")) for results in (direct, proxied))
        if before != after:
            print(f"{name}: {before} directly, {after} through the proxy: {message[:300]}")
            lost += before == "passed"
    print(f"{lost} tests pass directly but not through the proxy")
    return 1 if lost or not any(outcome == "passed" for outcome, _ in direct.values()) else 0


def tally(results: dict[str, tuple[str, str]]) -> str:
    counts = Counter(outcome for outcome, _ in results.values())
    return ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
