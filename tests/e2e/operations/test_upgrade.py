"""What users stored with a release opens whole in every later one."""

import signal
from contextlib import ExitStack, closing

import psycopg
import pytest

from proxy.embedded import Processor, Server
from tests.e2e.adopt.legacy import PASSWORD
from tests.e2e.operations.upgrade import PLACEMENTS, create, fill, upgraded, visitors
from tests.e2e.rights.holes import HOLES
from tests.e2e.rights.test_trust import SUPERUSERS
from tests.support.cluster import Cluster, debian_bin
from tests.support.gate import ROOT_PASSWORD, Gate, run
from tests.support.refusals import denied, refused_upstream
from tests.support.released import CURRENT, Released
from tests.support.terminal import Terminal
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def released():
    with Released() as released:
        yield released


@pytest.fixture(scope="module")
def upgrade(released):
    """On Debian's server, which has extensions on any processor."""
    with Cluster(debian_bin()) as cluster, upgraded(cluster, released) as upgrade:
        yield upgrade


@pytest.fixture
def gate(upgrade):
    return upgrade.gate


@pytest.fixture(params=PLACEMENTS)
def placement(request):
    return request.param


@pytest.fixture
def place(upgrade, gate, placement):
    """It asks for `gate` so that a failure shows the new proxy's log."""
    yield upgrade.places[placement]
    upgrade.places[placement].disconnect()


def assert_data_reads_back(place):
    expected = {
        "SELECT item, total FROM orders WHERE id <= 2 ORDER BY id": [("anvil", 10), ("rocket", 20)],
        "SELECT * FROM archive.years, archive.events, archive.totals": [(1, 1999, 1999, 30)],
        "SELECT shout, mood, ticket FROM notes WHERE id <= 2 ORDER BY id": [
            ("HERS", "glad", 100),
            ("HIS", "glad", 101),
        ],
        "SELECT lo_get(content) FROM files": [(b"the contract",)],
        "TABLE me": [("admin", place.database, "public")],
        "SELECT * FROM archived WHERE relname = 'years'": [("years", "accountadmin", "archive")],
        "TABLE order_columns": [("public", "id")],
        "SELECT total_of('rocket'), has_table('orders'), has_table('years'), hint()": [(20, True, False, "sword")],
    }
    admin = place.connect()
    assert {query: admin.execute(query).fetchall() for query in expected} == expected


def assert_rights_hold(place):
    ann = place.connect("ann")
    assert ann.execute("SELECT who, total_of('anvil'), hint() FROM me").fetchall() == [("ann", 10, "sword")]
    assert ann.execute("SELECT body, year FROM notes, archive.years").fetchall() == [("hers", 1999)]
    for statement in "TABLE secrets", "DELETE FROM orders", "SELECT has_table('x')", "CREATE TABLE t ()":
        with denied("reader"):
            ann.execute(statement)
    with refused_upstream():
        ann.execute("DO $$ BEGIN EXECUTE 'TABLE ' || 'secrets'; END $$")
    with pytest.raises(psycopg.OperationalError, match="is locked"):
        place.connect("locked")


def test_no_client_notices_the_takeover(upgrade):
    assert upgrade.failures == []


def test_the_doctor_finds_nothing(upgrade):
    assert upgrade.differences == []


def test_the_policy_and_the_definitions_are_as_before(upgrade, placement):
    assert all(upgrade.before[placement].values())
    assert upgrade.after[placement] == upgrade.before[placement]


def test_data_reads_back(place):
    assert_data_reads_back(place)


def test_rights_and_denials_are_as_before(place):
    assert_rights_hold(place)


def test_sequences_defaults_triggers_and_policies_go_on(place):
    bob = place.connect("bob")
    assert bob.execute("INSERT INTO orders (item) VALUES ('magnet') RETURNING id, total").fetchone() == (3, 1)
    written = bob.execute("INSERT INTO notes (body) VALUES ('new') RETURNING id, author, place, ticket, shout")
    assert written.fetchone() == (3, "bob", place.database, 102, "NEW")
    with refused_upstream("row-level security"):
        bob.execute("INSERT INTO notes (body, author) VALUES ('forged', 'ann')")


def test_an_observed_user_stays_observed_and_keeps_the_observations(place):
    admin, olga = place.connect(), place.connect("olga")
    (suggestion,) = [row[0] for row in admin.execute("SHOW SUGGESTED GRANTS FOR olga")]
    assert suggestion == f"GRANT SELECT ON TABLE {place.database}.public.secrets TO watched"
    assert olga.execute("SELECT year FROM archive.years").fetchall() == [(1999,)]
    admin.execute(f"{suggestion}; ALTER USER olga ENFORCE")
    assert olga.execute("TABLE secrets").fetchall() == [("swordfish",)]
    with denied("watched"):
        olga.execute("SELECT year FROM archive.years")


def test_old_objects_can_be_altered_and_new_ones_fall_under_old_wildcards(place):
    place.connect().execute("""
        ALTER TABLE archive.events ADD COLUMN gone text; ALTER TABLE archive.events DROP COLUMN gone;
        ALTER TYPE mood ADD VALUE 'cross';
        REFRESH MATERIALIZED VIEW archive.totals;
        CREATE TABLE archive.later AS SELECT 7 AS number;
        CREATE SCHEMA fresh; CREATE VIEW fresh.again AS TABLE me; DROP SCHEMA fresh CASCADE
    """)
    assert place.rows("ann", "TABLE archive.later") == [(7,)]


def test_old_grants_can_be_passed_on_and_revoked(place):
    admin = place.connect()
    admin.execute(f"CREATE ROLE temps; CREATE USER tom IDENTIFIED BY '{PASSWORD}' DEFAULT ROLE temps")
    place.connect("bob").execute("GRANT INSERT ON TABLE orders TO temps")
    tom, insert = place.connect("tom"), "INSERT INTO orders (id, item) VALUES (50, 'glue')"
    assert tom.execute(insert).rowcount == 1
    admin.execute("REVOKE GRANT OPTION FOR INSERT ON TABLE orders FROM writer CASCADE")
    with denied("temps"):
        tom.execute(insert)


def test_ownership_can_be_handed_over(place):
    kim = place.connect("kim")
    kim.execute("ALTER TABLE heirlooms ADD COLUMN age int")
    place.connect().execute(f"CREATE ROLE heirs; CREATE USER hal IDENTIFIED BY '{PASSWORD}' DEFAULT ROLE heirs")
    kim.execute("GRANT OWNERSHIP ON TABLE heirlooms TO heirs")
    assert place.rows("hal", "INSERT INTO heirlooms (name) VALUES ('ring') RETURNING id") == [(2,)]
    place.connect("hal").execute("DROP TABLE heirlooms")


def test_a_dropped_role_leaves_its_tables_to_its_owner(place):
    with denied("team"):
        place.rows("tess", "TABLE drafts")
    place.connect().execute("DROP ROLE interns")
    assert place.rows("tess", "TABLE drafts") == [("first",)]
    with denied("public"):
        place.rows("ian", "TABLE drafts")


def test_alter_table_and_index_are_still_borrowed_without_reading(place):
    fitter = place.connect("fitter")
    fitter.execute("ALTER TABLE fittings RENAME COLUMN earlier TO later")
    fitter.execute("CREATE INDEX ON fittings (later)")
    with denied("SELECT"):
        fitter.execute("TABLE fittings")
    assert place.rows("admin", "SELECT size, later FROM fittings") == [(1, None)]


def test_extensions_work_and_can_be_dropped_and_created_again(place):
    admin = place.connect()
    query = "SELECT tags -> 'kind', round(latitude(spot)) FROM places WHERE tags ? 'kind'"
    assert admin.execute(query).fetchall() == [("pole", 90)]
    with refused_upstream(sqlstate="2BP01"):
        admin.execute("DROP EXTENSION hstore")
    for name in "hstore", "earthdistance", "cube", "pg_buffercache":
        admin.execute(f"DROP EXTENSION {name} CASCADE")
    assert admin.execute("SELECT extname FROM pg_extension").fetchall() == [("plpgsql",)]
    assert admin.execute("TABLE places").fetchall() == [()]
    admin.execute("CREATE EXTENSION hstore; CREATE EXTENSION earthdistance CASCADE")
    assert admin.execute("SELECT 'a=>1'::hstore -> 'a', earth() > 0").fetchone() == ("1", True)


def test_an_adopted_login_works_through_the_proxy_and_directly(upgrade, gate):
    legacy = upgrade.legacies[upgrade.places["adopted"].account]
    for connection in legacy.proxied(), legacy.direct():
        assert connection.execute("SELECT item FROM orders WHERE id = 1").fetchall() == [("anvil",)]


def test_an_account_can_be_dropped(upgrade, gate, placement):
    def upstream():
        """How many databases the server has, and how many tables called `orders` the shared one."""
        with gate.upstream() as server:
            query = "SELECT (SELECT count(*) FROM pg_database), count(*) FROM pg_class WHERE relname = 'orders'"
            return server.execute(query).fetchone()

    doomed, (databases, tables) = upgrade.doomed[placement], upstream()
    with gate.connect() as root:
        if placement == "adopted":
            # The release recorded no authors, so any code there may be a limited role's.
            with denied("stronger owner", sqlstate="2BP01"):
                root.execute(f"DROP ACCOUNT {doomed.account}")
            legacy = upgrade.legacies[doomed.account]
            assert f"function public.hint(), to {legacy['app']}" in legacy.run("release", status=1)
            legacy.script("SELECT rolegate_wall.accept_code(id) FROM rolegate.database WHERE adopted", None)
        root.execute(f"DROP ACCOUNT {doomed.account}")
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        doomed.connect()
    eventually(lambda: upstream() == (databases - (placement == "dedicated"), tables - (placement == "shared")))
    if placement == "adopted":
        assert upgrade.legacies[doomed.account].direct().execute("TABLE orders").rowcount == 2
    assert_data_reads_back(upgrade.places[placement])


def test_the_ways_to_the_superuser_are_closed(upgrade, place, placement):
    assert all(upgrade.gate.cluster.user in roles for roles in upgrade.exposed[placement])
    assert [hole(place.connect) for hole in HOLES] == [{"accountadmin"}] * len(HOLES)


def test_nothing_that_the_release_installed_still_lends_a_superusers_rights(gate):
    with gate.upstream() as home:
        databases = home.execute("SELECT DISTINCT upstream FROM rolegate.database").fetchall()
    assert len(databases) >= len(PLACEMENTS)
    for (database,) in databases:
        with gate.upstream(database) as upstream:
            assert upstream.execute(SUPERUSERS).fetchall() == []


def test_the_doctor_finds_nothing_after_those_changes(gate):
    assert gate.doctor() == []


@pytest.fixture
def data(tmp_path):
    yield tmp_path / "data"
    Server(tmp_path / "data", {}).stop(signal.SIGQUIT)


def test_an_embedded_folder_is_taken_over_and_opens_again(released, data, tmp_path):
    # Never started: it picks the ports, and connects to whichever proxy has them.
    with closing(Gate(None, upstream="embedded")) as door:
        serve = ["serve", "--data-dir", data, "--listen", door.port, "--metrics-listen", door.metrics_port]
        with Terminal([*released.command, *serve], tmp_path, {"ROLEGATE_ROOT_PASSWORD": ROOT_PASSWORD}) as old:
            old.expect("is ready")
            released.assert_runs_in(old.process.pid)
            places = [create(door, "shared"), create(door, "dedicated")]
            for place in places:
                # The release offers vector on any processor, and storing one takes no special instruction.
                fill(place, "CREATE EXTENSION vector; CREATE TABLE points AS SELECT '[1,2]'::vector AS v")
            before = [place.reports() for place in places]

            with ExitStack() as running:
                with visitors(places) as failures:
                    new = running.enter_context(Terminal([*CURRENT.command, *serve, "--takeover"], tmp_path))
                    new.expect("is ready")
                    assert old.process.wait(60) == 0
                assert failures == []
                runs = Processor.here().obstacle_to_vector() is None
                offered = places[0].rows("admin", "SELECT FROM pg_available_extensions WHERE name = 'vector'")
                assert (bool(offered), "vector is unsafe" in new.printed()) == (runs, not runs)
        assert Server(data, {}).postmaster() is None

        with Terminal([*CURRENT.command, *serve], tmp_path) as again:
            again.expect("is ready")
            assert [place.reports() for place in places] == before
            for place in places:
                assert_data_reads_back(place)
                assert_rights_hold(place)
                assert place.rows("admin", "TABLE points") == [("[1,2]",)]
                place.connect().execute("DROP EXTENSION vector CASCADE")
                place.disconnect()
            doctor = run(*CURRENT.command, "doctor", "--data-dir", data)
            assert doctor.returncode == 0, doctor.stdout + doctor.stderr
