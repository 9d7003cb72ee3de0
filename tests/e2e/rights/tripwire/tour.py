"""Plants the tripwires in all three placements of one installation, and then does everything that might set them off.

The placements share the installation, so each has the others as neighbours, and each command meets all three.
"""

import psycopg

from tests.e2e.adopt.legacy import PASSWORD, Legacy
from tests.e2e.rights.tripwire import calls, statements
from tests.e2e.rights.tripwire.commands import Operator
from tests.e2e.rights.tripwire.places import plant_places, survey
from tests.e2e.rights.tripwire.shadows import PATH, Shadows
from tests.e2e.rights.tripwire.site import OLD, Site, dynamic
from tests.e2e.rights.tripwire.visits import Visits
from tests.e2e.rights.tripwire.wires import Watch
from tests.support.cluster import RUNNER
from tests.support.gate import Gate

PLACEMENTS = ("shared", "dedicated", "adopted")


class Tour:
    def __init__(self, gate: Gate, legacy: Legacy, extension: str | None) -> None:
        self.gate, self.legacy, self.extension = gate, legacy, extension
        self.watch = Watch(gate.cluster.server.log)
        self.operator = Operator(gate, self.watch)
        self.sites: dict[str, Site] = {}
        self.visits: dict[str, Visits] = {}
        self.places: dict[str, dict[str, bool]] = {}
        """By origin."""
        with gate.upstream() as home:
            self.shadows = Shadows(home)

    def run(self) -> None:
        for placement in PLACEMENTS:
            self.sites[placement] = site = self._adopt() if placement == "adopted" else self._create(placement)
            self._plant(site)
            self.visits[placement] = Visits(site, self.shadows)
        for visits in self.visits.values():
            visits.call_everything()
            visits.work()
            visits.borrow()
            visits.administer(self.extension)
        self._operate()
        for visits in self.visits.values():
            visits.transfer()
            self._remove(visits)
        # Whatever a worker still had to do shows here.
        with self.watch.step("the proxy's end"):
            self.gate.stop()

    def _create(self, placement: str) -> Site:
        site = Site(self.gate, self.watch, placement, placement)
        with self.gate.connect() as root:
            root.execute(f"CREATE ACCOUNT {site.account} ADMIN_NAME admin IDENTIFIED BY '{PASSWORD}'")
        with site.connect("admin", database="postgres") as admin:
            for database in (site.database, "spare"):
                admin.execute(f"CREATE DATABASE {database} {'DEDICATED' * (placement == 'dedicated')}")
            site.create_users()
            admin.execute("GRANT ALL ON DATABASE spare TO builder")
        with site.step("planting the shadows"), site.connect() as planter:
            _plant_shadows(planter, self.shadows.lasting(site.upstream_schema("public"), placement))
        with site.step("planting for DROP DATABASE"), site.connect(database="spare") as planter:
            plant_places(planter, "lab", placement)
        return site

    def _adopt(self) -> Site:
        """What the old login plants keeps EXECUTE for PUBLIC, so any role at all could run it."""
        legacy = self.legacy
        site = Site(self.gate, self.watch, "adopted", legacy.name, legacy.name, legacy)
        with site.step("planting before adoption"), site.connect(OLD) as old:
            plant_places(old, OLD, OLD)
            old.execute(calls.RUNNER)
            _plant_shadows(old, self.shadows.lasting("public", OLD))
            old.execute(f"GRANT USAGE ON SCHEMA {OLD} TO PUBLIC")
            old.execute(f"ALTER DATABASE {legacy.name} SET search_path = {PATH}")
        self.operator.adopt(site)
        with site.step("creating the users"):
            legacy.admin().close()
            site.create_users()
        return site

    def _plant(self, site: Site) -> None:
        with site.step("planting"), site.connect() as planter:
            plant_places(planter, "lab", site.placement)
            planter.execute(calls.RUNNER)
        with site.upstream() as upstream:
            self.places |= {origin: survey(upstream, origin) for origin in site.schemas}

    def _operate(self) -> None:
        for site in self.sites.values():
            # Something to repair, on objects that hold code.
            with site.step("the operator's own GRANT"), site.upstream() as upstream:
                lab = site.upstream_schema("lab")
                upstream.execute(f"GRANT SELECT ON {lab}.t, {lab}.p, {lab}.p1, {lab}.v TO {site.prefix}_tenant")
        assert not self.operator.run("doctor", may_refuse=True), "the doctor found nothing to repair"
        self.operator.run("doctor", "--fix")
        self.operator.restart()
        self.operator.adopt(self.sites["adopted"])
        self.operator.run("reset-root")
        self.gate.cluster.create_runner()
        self.operator.run("init", "--role", RUNNER)
        site = self.sites["dedicated"]
        what = ("--account", site.account, "--database", site.database, "--extension", self.extension or "plpgsql")
        self.operator.run("stage-extension", *what)

    def _remove(self, visits: Visits) -> None:
        site = visits.site
        if site.legacy:
            self.operator.release(site)
            site.released_at = len(self.watch.firings)
            self.operator.adopt(site)
            visits.administer_each([(statements.ROOT, statements.Refusable(f"DROP ACCOUNT {site.account}"))])
        else:
            visits.administer_each(
                [("admin", "DROP DATABASE spare"), (statements.ROOT, f"DROP ACCOUNT {site.account}")]
            )


def _plant_shadows(connection: psycopg.Connection, definitions: list[str]) -> None:
    """In batches, since a transaction can hold only so many locks."""
    connection.execute("SET check_function_bodies = off; SET search_path = pg_catalog")
    for start in range(0, len(definitions), 50):
        connection.execute(dynamic(";".join(definitions[start : start + 50])))
