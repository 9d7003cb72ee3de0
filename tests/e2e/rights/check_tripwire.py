"""Tenant code runs with the tenant's rights and no others, wherever it is put and whatever Rolegate then does."""

from contextlib import nullcontext

import pytest

from proxy.cli.table import COMMANDS
from proxy.embedded import wheel_bin
from tests.e2e.adopt.legacy import Legacy
from tests.e2e.rights.tripwire.calls import REFUSED, WORKED
from tests.e2e.rights.tripwire.commands import EXEMPT
from tests.e2e.rights.tripwire.places import CLOSED, PLANTED
from tests.e2e.rights.tripwire.statements import kinds
from tests.e2e.rights.tripwire.tour import PLACEMENTS, Tour
from tests.e2e.rights.tripwire.wires import RELEASE, SERVER_OPTIONS
from tests.support.cluster import Cluster, debian_bin
from tests.support.released import CURRENT, Released

# The first test of each server takes the whole tour.
pytestmark = pytest.mark.timeout(600)
in_each_placement = pytest.mark.parametrize("placement", PLACEMENTS)


@pytest.fixture(scope="module", params=["debian", "embedded"])
def tour(request):
    """Debian's PostgreSQL 15 has hstore. The embedded 18 has only vector, which some processors can't run.

    On 18 the proxy is the runner throughout. On 15 it is a superuser, and `rolegate init` comes late in the tour.
    """
    programs, extension = (debian_bin(), "hstore") if request.param == "debian" else (wheel_bin(), None)
    options = ("--workers", "1", "--pool-size", "0", "--extensions", extension or "plpgsql")
    with (
        Released(RELEASE) if RELEASE else nullcontext(CURRENT) as code,
        Cluster(programs, SERVER_OPTIONS) as cluster,
        code.gate(cluster, *options, as_runner=request.param == "embedded" and not RELEASE) as gate,
        Legacy(gate) as legacy,
    ):
        tour = Tour(gate, legacy, extension)
        tour.run()
    return tour


@in_each_placement
def test_tenant_code_never_runs_with_other_rights_than_the_tenants(tour, placement):
    site = tour.sites[placement]
    places: dict[str, dict[str, set[str]]] = {}
    for firing, allowed in site.firings():
        if not allowed:
            places.setdefault(firing.rights, {}).setdefault(firing.step, set()).add(firing.place)
    report = []
    for rights, steps in places.items():
        report.append(f"as {rights}, in {len(steps)} steps:")
        report += [f"    {step}  <-  {', '.join(sorted(found)[:4])}" for step, found in steps.items()]
    if report:
        pytest.fail("\n".join(["tenant code ran", *report]), pytrace=False)


@in_each_placement
def test_every_kind_of_tripwire_fires_for_the_tenant(tour, placement):
    site = tour.sites[placement]
    fired = {(firing.origin, firing.place) for firing, allowed in site.firings() if allowed}
    assert {(origin, place) for origin in site.schemas for place in PLANTED} <= fired
    kinds_of_shadow = ("type", "relation", "function", "operator")
    temporary = ("temporary shadow of type", "temporary shadow of relation", "temporary partition key")
    for kind in (*(f"shadow of {kind}" for kind in kinds_of_shadow), *temporary):
        assert any(place.startswith(kind) for _, place in fired), kind


@in_each_placement
def test_every_place_in_the_catalogs_holds_a_tripwire_or_is_closed_to_tenants(tour, placement):
    for origin in tour.sites[placement].schemas:
        assert {place for place, holds in tour.places[origin].items() if not holds} == CLOSED


@in_each_placement
def test_the_installed_functions_and_views_run_unless_they_are_refused(tour, placement):
    """Made-up arguments don't suit every function. If they suited few, the tripwires' silence would say little."""
    visits = tour.visits[placement]
    functions = [visits.outcomes[each.signature] for each in visits.installed.functions]
    views = [visits.outcomes[each] for each in visits.installed.views]
    for outcomes in (functions, views):
        open_to_tenants = [states for states in outcomes if WORKED in states or REFUSED not in states]
        assert sum(WORKED in states for states in open_to_tenants) > 0.8 * len(open_to_tenants)


@in_each_placement
def test_a_user_who_does_not_own_a_table_gets_to_alter_it(tour, placement):
    assert "ALTER TABLE plain ADD x int" in tour.visits[placement].borrowed


@in_each_placement
def test_every_kind_of_administrative_statement_is_run(tour, placement):
    assert kinds() - tour.visits[placement].kinds == set()


def test_every_command_is_run(tour):
    assert tour.operator.succeeded == COMMANDS.keys() - EXEMPT
