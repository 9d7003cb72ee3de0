import secrets

import pytest

from tests.e2e.adopt.legacy import Legacy
from tests.support.gate import Gate


def assert_hears_only_its_own(listener, sender, outsiders, channel):
    listener.execute(f"LISTEN {channel}")
    for outsider in outsiders:
        outsider.execute(f"NOTIFY {channel}, 'outside'")
    sender.execute(f"NOTIFY {channel}, 'statement'")
    sender.execute("SELECT pg_notify(%s, 'function')", [channel])
    sender.execute(f"DO $$BEGIN NOTIFY {channel}, 'block'; END$$")
    heard = [(each.channel, each.payload) for each in listener.notifies(timeout=20, stop_after=3)]
    assert heard == [(channel, "statement"), (channel, "function"), (channel, "block")]


@pytest.mark.parametrize("channel", ["jobs", "j" * 63])
def test_a_notification_stays_in_its_database(tenant, neighbour, channel):
    outsiders = [neighbour.admin, tenant.connect(database="postgres")]
    assert_hears_only_its_own(tenant.admin, tenant.connect(), outsiders, channel)


def test_accounts_adopted_from_one_database_do_not_hear_each_other(cluster):
    north, south = (f"{stem}{secrets.token_hex(4)}" for stem in ("north", "south"))
    with Gate(cluster) as gate, Legacy(gate) as legacy:
        legacy.script("CREATE SCHEMA north; CREATE SCHEMA south")
        legacy.run("adopt", "--schema", "north", account=north)
        # While it is alone, the account hears programs that connect directly.
        assert_hears_only_its_own(legacy.admin(north), legacy.direct(), [], "jobs")
        legacy.run("adopt", "--schema", "south", account=south)
        assert_hears_only_its_own(legacy.admin(north), legacy.admin(north), [legacy.admin(south)], "jobs")
