from dataclasses import replace
from datetime import UTC, datetime

import pytest

from policy.admin import Extras
from policy.needs import Need
from policy.privileges import Privilege
from policy.records import Observation, dump_need, load_need

NOW = datetime(2030, 1, 1, tzinfo=UTC)


@pytest.fixture
def world(world):
    world.user("app")
    return world


def seen(world, privilege, name, **more):
    return Observation(load_need(dump_need(Need(Privilege(privilege), world.object(name), **more))), None, 3, NOW)


def suggested(world, *observations, user="app"):
    """The statements, once it is checked that they run and leave nothing more to suggest."""
    rows = world.show(f"SHOW SUGGESTED GRANTS FOR {user}", extras=Extras(observations=observations))
    world.run("\n;".join(row[0] for row in rows))
    again = world.show(f"SHOW SUGGESTED GRANTS FOR {user}", extras=Extras(observations=observations))
    assert all(row[0].startswith("--") for row in again)
    return [row[0] for row in rows]


def test_nothing_is_suggested_that_is_held_or_that_another_suggestion_covers(world):
    world.add("SEQUENCE", "own", parent=world.object("orders"))
    world.run("GRANT SELECT ON orders TO public")
    work = [
        seen(world, "USAGE", "own"),
        seen(world, "DELETE", "orders", alternatives=(Privilege.INSERT,)),
        seen(world, "SELECT", "orders"),
        seen(world, "INSERT", "orders"),
    ]
    assert suggested(world, *work) == ["GRANT INSERT ON TABLE shop.public.orders TO app_role"]


def test_counts_add_up_over_the_needs_that_one_grant_meets(world):
    world.add("TABLE", "old")
    work = [
        seen(world, "DROP TABLE", "orders"),
        replace(seen(world, "DROP TABLE", "old"), last_seen=NOW.replace(day=2)),
    ]
    world.objects.pop()
    ((statement, count, last_seen, _),) = world.show("SHOW SUGGESTED GRANTS FOR app", extras=Extras(observations=work))
    assert (statement, count, last_seen.day) == ("GRANT DROP TABLE ON DATABASE shop TO app_role", 6, 2)


def test_suggestions_name_todays_objects(world):
    for name in ("gone", "remade"):
        world.add("TABLE", name)
    world.add("TABLE", "scratch", "app_role")
    work = [seen(world, "SELECT", name) for name in ("orders", "gone", "remade")] + [
        seen(world, "DROP TABLE", "scratch")
    ]
    world.objects[1:] = [replace(world.object("orders"), name="Or\nders")]
    world.add("TABLE", "remade")
    assert suggested(world, *work) == [
        'GRANT SELECT ON TABLE shop.public."Or\nders" TO app_role',
        "GRANT SELECT ON TABLE shop.public.remade TO app_role",
    ]


def test_a_user_with_no_role_is_given_one(world):
    world.run("CREATE USER bare IDENTIFIED BY 'pw'")
    assert suggested(world, seen(world, "SELECT", "orders"), user="bare")[:2] == [
        "CREATE ROLE bare_role",
        "GRANT bare_role TO bare",
    ]


def test_a_grant_goes_to_the_role_that_did_the_work(world):
    world.run("CREATE ROLE batch; GRANT batch TO app")
    work = replace(seen(world, "DELETE", "orders"), primary=world.acme.role_named("batch").id)
    assert suggested(world, work) == ["GRANT DELETE ON TABLE shop.public.orders TO batch"]


def test_dynamic_sql_is_flagged_in_a_comment_that_stays_one(world):
    code = [Observation(None, what, 1, NOW) for what in ("function f", "dynamic SQL in function f\nDROP ROLE app_role")]
    assert suggested(world, *code) == ["-- can't see what this needs: dynamic SQL in function f DROP ROLE app_role"]


def test_running_code_beside_an_alter_adds_no_grant(world):
    work = [
        seen(world, "ALTER TABLE", "orders"),
        seen(world, "SELECT", "orders"),
        Observation(None, "a DO block", 1, NOW),
    ]
    assert suggested(world, *work) == [
        "GRANT ALTER TABLE ON DATABASE shop TO app_role",
        "GRANT SELECT ON TABLE shop.public.orders TO app_role",
    ]
