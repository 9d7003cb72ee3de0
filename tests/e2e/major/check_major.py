"""`make test-upgrade`: every placement, by both routes, and what can go wrong on the way."""

import secrets
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import psycopg
import pytest

from tests.e2e.adopt import legacy
from tests.e2e.major.servers import by_dump, by_pg_upgrade, pg_upgrade, programs_of, successor
from tests.e2e.major.shop import PLACEMENTS, Shop, fill, pre_upgrade
from tests.e2e.privileges.managed import Managed
from tests.support.cluster import Cluster
from tests.support.gate import Gate, environment
from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(900)

ROUTES = pytest.mark.parametrize("route", [by_pg_upgrade, by_dump])


@pytest.fixture(scope="module")
def programs():
    scratch = Path(tempfile.mkdtemp(prefix="rolegate-versions-"))
    scratch.chmod(0o755)
    yield lambda major: programs_of(major, scratch)
    shutil.rmtree(scratch)


def fill_all(gate: Gate) -> list[Shop]:
    shops = [fill(gate, placement) for placement in PLACEMENTS]
    for shop in shops:
        with shop.connect(gate) as admin:
            admin.execute("CREATE EXTENSION citext; CREATE VIEW folded AS SELECT 'A'::citext = 'a' AS same")
            types = [f"t{secrets.token_hex(30)}" for _ in range(60)]  # More than an index entry holds.
            admin.execute(";".join(f"CREATE TYPE {each} AS ENUM ()" for each in types))
            admin.execute(f"CREATE FUNCTION wide({', '.join(types)}) RETURNS int RETURN 1")
        shop.answers = shop.ask(gate)
    return shops


def check_all(gate: Gate, shops: list[Shop]) -> None:
    assert gate.doctor() == []
    for shop in shops:
        shop.check(gate)
        with pytest.raises(psycopg.OperationalError, match="locked"):
            shop.connect(gate, "eve")
        with shop.connect(gate) as admin:
            assert admin.execute("TABLE folded").fetchone() == (True,)
            admin.execute("DROP EXTENSION citext CASCADE")
    for shop in shops[1:]:
        with shop.connect(gate) as admin:
            admin.execute("DO $$ BEGIN EXECUTE 'SELECT FROM pg_' || 'class'; END $$")
    with Tenant(gate, dedicated=True) as newcomer:
        newcomer.admin.execute("CREATE TABLE t ()")
    # The application that still connects directly keeps the catalog, and what the account has written.
    name = shops[-1].database
    with psycopg.connect(gate.cluster.dsn_for(name, f"{name}_app", legacy.PASSWORD)) as direct:
        assert direct.execute("SELECT n, (SELECT count(*) > 0 FROM pg_class) FROM inherited").fetchone() == (1, True)
    with gate.upstream(name) as upstream:
        roles = upstream.execute(
            "SELECT substring(rolname FROM '_(.*direct.*)') FROM pg_roles WHERE rolname ~ 'direct' ORDER BY 1"
        )
        expected = upstream.execute(
            "SELECT 'direct' || oid FROM pg_database WHERE datname !~ '^(rg|rolegate|template|postgres)' ORDER BY 1"
        )
        assert roles.fetchall() == expected.fetchall()
        authored = upstream.execute("SELECT coalesce(routine::text, type::text) FROM rolegate.authored").fetchall()
        assert {("cheer(mood[])",), ("cheer(mood)",), ("small",)} <= set(authored)
    assert "Traceback" not in gate.output()


@ROUTES
@pytest.mark.parametrize("major", [16, 15])
def test_every_placement_goes_to_18(programs, route, major):
    with Cluster(programs(major)) as old, Gate(old) as gate, successor(old, programs(18)) as new:
        shops = fill_all(gate)
        gate.stop()
        pre_upgrade(gate)
        route(old, new)
        with Gate(new, home=gate.home) as upgraded:
            assert "rule _RETURN on view public.attributes reads pg_attribute.attcacheoff" in upgraded.output()
            with shops[0].connect(upgraded) as admin:
                assert admin.execute("SELECT DISTINCT attcacheoff FROM attributes").fetchall() == [(None,)]
                assert admin.execute("SELECT count(relallfrozen) > 0 FROM pg_class").fetchone() == (True,)
            check_all(upgraded, shops)


@ROUTES
@pytest.mark.parametrize("major", [16, 15])
def test_an_ordinary_role_goes_on_after_init(programs, route, major):
    with Cluster(programs(major)) as old, Gate(old, as_runner=True) as gate, successor(old, programs(18)) as new:
        shops = fill_all(gate)
        with legacy.Legacy(gate) as spare:
            spare.run("adopt")
        assert "pre-upgrade needs a superuser's DSN" in gate.run("pre-upgrade", superuser=False).stderr
        assert gate.ready()
        pre_upgrade(gate)
        gate.stop()
        route(old, new)
        upgraded = Gate(new, home=gate.home, as_runner=True)
        early = upgraded.run("serve", "--listen", "0", "--metrics-listen", "0")
        assert (early.returncode, "to end that, run rolegate init" in early.stderr) == (1, True)
        assert "does not exist" in upgraded.run("init", "--role", "nobody").stderr
        with upgraded.upstream() as home:
            assert home.execute("TABLE rolegate.taken_apart").rowcount == 1
        with upgraded:
            check_all(upgraded, shops)
            done = upgraded.run("release", "--account", spare.name, "--database", spare.name)
            assert done.returncode == 0, done.stderr


def test_an_upgraded_server_is_upgraded_again(programs):
    with Cluster(programs(16)) as first, Gate(first) as gate, successor(first, programs(17)) as second:
        shops = fill_all(gate)
        gate.stop()
        pre_upgrade(gate)
        by_dump(first, second)
        with Gate(second, home=gate.home) as between:
            pre_upgrade(between)
        with successor(second, programs(18)) as third:
            by_pg_upgrade(second, third)
            with Gate(third, home=gate.home) as upgraded:
                check_all(upgraded, shops)


def test_an_abandoned_upgrade_serves_again_and_only_serve_ends_it(programs):
    with Cluster(programs(16)) as old, Gate(old) as running, successor(old, programs(18)) as new:
        shops = fill_all(running)
        assert "reg* data types" in pg_upgrade(old, new, "--check").stdout
        assert pre_upgrade(running).splitlines()[1:] == pre_upgrade(running).splitlines()
        refused = running.run("doctor")
        assert (refused.returncode, "is prepared for a major upgrade" in refused.stderr) == (1, True)
        running.workers()[0].kill()  # Its replacement must not take this for the next serve.
        eventually(lambda: "is prepared for a major upgrade" in running.output(), 30)
        with running.upstream() as home:
            logins = home.execute("SELECT count(*) FROM pg_roles WHERE rolcanlogin AND rolname ~ '^rg'")
            assert logins.fetchone() == (0,)
        assert pg_upgrade(old, new, "--check").returncode == 0
        with Gate(old, home=running.home) as again:
            eventually(running.ready, 30)
            assert shops[0].ask(running) == shops[0].answers
            check_all(again, shops)


def test_with_no_superuser_an_abandoned_upgrade_serves_again():
    with Managed() as cluster, cluster.gate() as gate:
        shop = fill(gate, "dedicated")
        before = memberships(cluster)
        pre_upgrade(gate)
        with pytest.raises(psycopg.OperationalError, match="lets nobody in"):
            shop.connect(gate)
        gate.stop()
        gate.start()
        assert shop.ask(gate) == shop.answers
        assert (gate.doctor(), memberships(cluster)) == ([], before)


def memberships(cluster: Cluster) -> set[tuple]:
    with cluster.connect() as server:
        return set(server.execute("SELECT roleid, member, admin_option FROM pg_auth_members"))


@pytest.mark.parametrize("major", [16, 15])
def test_with_no_superuser_the_service_runs_pg_upgrade(programs, major):
    with Managed(programs(major)) as old, old.gate() as gate:
        shop = fill(gate, "dedicated")
        gate.stop()
        pre_upgrade(gate)
        with successor(old, programs(18), partial(Managed, empty=True)) as new:
            by_pg_upgrade(old, new)
            new.pass_on()
            with new.gate(home=gate.home) as upgraded:
                assert shop.ask(upgraded) == shop.answers
                with shop.connect(upgraded) as admin:
                    admin.execute("REVOKE reader FROM ann; DROP USER bob; CREATE USER new PASSWORD 'x'")
                with shop.connect(upgraded, "ann") as ann, refused_upstream():
                    ann.execute("DO $$ BEGIN PERFORM FROM sales.notes; END $$")
                assert upgraded.doctor() == []


def test_a_proxy_that_outlives_the_upgrade_serves_nobody(programs):
    with Cluster(programs(16)) as old, Gate(old) as running, successor(old, programs(18)) as new:
        shop = fill(running, "shared")
        pre_upgrade(running)
        with pytest.raises(psycopg.OperationalError, match="lets nobody in"):
            shop.connect(running)
        new.port, new.server.options["port"] = old.port, str(old.port)
        by_pg_upgrade(old, new)
        with Gate(new, home=running.home) as upgraded:
            shop.check(upgraded)
            assert "the upstream is now PostgreSQL 18: restart this proxy" in running.output()
            assert not running.ready()


@pytest.mark.parametrize("then", ["again", "serve"])
def test_pre_upgrade_may_be_killed_between_databases(programs, then):
    with Cluster(programs(16)) as old, Gate(old) as gate:
        shops = fill_all(gate)
        gate.stop()
        with gate.upstream(shops[-1].database) as blocker, gate.upstream() as home, blocker.transaction():
            blocker.execute("LOCK rolegate.authored IN ACCESS SHARE MODE")
            command = [*gate.command, "pre-upgrade", "--upstream", old.dsn, "--home-database", gate.home]
            with subprocess.Popen(command, env=environment(), stdout=subprocess.DEVNULL) as process:
                eventually(lambda: home.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount, 60)
                process.kill()
            assert home.execute("TABLE rolegate.taken_apart").rowcount == 1
        if then == "serve":
            gate.start()
            check_all(gate, shops)
            return
        pre_upgrade(gate)
        with successor(old, programs(18)) as new:
            by_pg_upgrade(old, new)
            with Gate(new, home=gate.home) as upgraded:
                check_all(upgraded, shops)


# Dynamic SQL gets PostgreSQL's own current_user.
WIRES = """
    CREATE FUNCTION wire(n integer) RETURNS integer LANGUAGE plpgsql IMMUTABLE AS $$
    DECLARE who text;
    BEGIN
        EXECUTE 'SELECT current' || '_user' INTO who;
        RAISE LOG 'wire ran as %', who;
        RETURN n;
    END $$;
    CREATE DOMAIN wired AS integer CHECK (wire(VALUE) > 0);
    CREATE TABLE parts (n wired CHECK (wire(n) > 0), list wired[] DEFAULT '{1}') PARTITION BY LIST ((n + wire(1)));
    CREATE TABLE part PARTITION OF parts DEFAULT;
    CREATE INDEX ON parts ((n + wire(1)));
    INSERT INTO parts VALUES (1);
    CREATE VIEW watched AS SELECT wire(1), '{1}'::wired[] AS list, relname FROM pg_class, parts;
    CREATE FUNCTION takes(list wired[] DEFAULT '{1}', n integer DEFAULT wire(1)) RETURNS bigint
        RETURN (SELECT count(*) FROM watched)
"""


@ROUTES
def test_only_postgresqls_own_restoring_runs_tenant_code_as_the_superuser(programs, route):
    def runs(cluster: Cluster) -> int:
        logs = (cluster.server.log, *cluster.server.data.glob("pg_upgrade*/*/log/pg_upgrade_server.log"))
        return sum(log.read_text().count(f"wire ran as {cluster.user}") for log in logs)

    with Cluster(programs(16)) as old, Gate(old) as gate, successor(old, programs(18)) as new:
        for placement in PLACEMENTS:
            with fill(gate, placement).connect(gate) as admin:
                admin.execute(WIRES)
        pre_upgrade(gate)
        assert "wire ran as rg" in old.server.log.read_text()
        assert runs(old) == 0
        gate.stop()
        if route is by_pg_upgrade:
            assert pg_upgrade(old, new, "--retain").returncode == 0
        else:
            route(old, new)
        restoring = runs(new)
        assert restoring > 0  # as the manual warns
        with Gate(new, home=gate.home):
            assert runs(new) == restoring
