import pickle
from dataclasses import replace

import pytest

from policy import document
from policy.accounts import granted_keys, without_grants_on
from policy.decision import decide
from policy.login import admit, eviction, split_login, switch_role
from policy.needs import Demands, Need
from policy.privileges import Privilege
from policy.rights import borrowed_databases
from tests.support.world import World, refused


@pytest.fixture
def world():
    world = World()
    world.run(
        "CREATE ROLE reader, writer; GRANT SELECT ON TABLE shop.* TO reader; GRANT INSERT ON orders TO writer;"
        "CREATE USER ann IDENTIFIED BY 'pw'; GRANT reader, writer TO ann"
    )
    return world


def test_a_denial_says_what_to_do_next(world):
    error = pickle.loads(pickle.dumps(world.decide("ann", "INSERT", "orders").error))
    assert error.message == 'permission denied: role "reader" lacks INSERT on table shop.public.orders'
    assert error.hint == 'Your role "writer" has it: SET ROLE writer, or SET SECONDARY ROLE ALL.'
    assert world.may("ann+", "INSERT", "orders")
    assert world.may("ann/writer", "INSERT", "orders")


@pytest.mark.parametrize("privilege", ["DELETE", "DROP TABLE", "ALL", "OWNERSHIP"])
def test_the_grant_in_a_hint_runs_and_is_enough(world, privilege):
    world.run(world.decide("ann", privilege, "orders").error.hint.partition(": ")[2].rstrip("."))
    assert world.may("ann", privilege, "orders")


def test_a_view_asks_its_owner_and_not_the_session(world):
    assert not world.may("boss", "SELECT", "orders", of_role=world.acme.role_named("writer").id)


def test_a_tables_own_sequence_follows_it(world):
    world.add("SEQUENCE", "own", parent=world.object("orders"))
    world.add("SEQUENCE", "free")
    assert world.may("ann/writer", "USAGE", "own")
    assert not world.may("ann/writer", "UPDATE", "own")
    assert not world.may("ann/writer", "USAGE", "free")


def test_no_admin_has_rights_in_another_account(world):
    assert not world.may("sys:root", "SELECT", "orders")


def test_altering_anothers_table_borrows_and_leaves_other_code_to_the_second_wall(world):
    world.run("GRANT ALTER TABLE ON DATABASE shop TO writer")
    assert world.decide("ann/writer", "ALTER TABLE", "orders").borrows
    code = decide(world.actor("ann/writer"), Demands(opaque="a DO block"))
    assert (code.allowed, code.borrows) == (True, False)
    world.run("GRANT ALL ON DATABASE shop TO reader")
    assert not world.decide("ann", "ALTER TABLE", "orders").borrows
    assert world.decide("ann/writer", "ALTER TABLE", "orders").borrows
    assert borrowed_databases(world.acme, world.actor("ann").user) == {world.object("shop").database}


def test_forgetting_a_dropped_table_takes_only_its_grants(world):
    shop = world.object("shop").database
    assert granted_keys(world.acme, shop) == {world.object("orders").key}
    pruned = without_grants_on(world.acme, shop, granted_keys(world.acme, shop))
    assert [grant.privilege for grant in pruned.grants] == ["CONNECT", "SELECT"]


def test_observe_opens_the_accounts_data_and_nothing_else(world):
    world.run("ALTER USER ann OBSERVE")
    decision = world.decide("ann", "DELETE", "orders")
    assert (decision.allowed, decision.would_deny, len(decision.missing)) == (True, True, 1)
    assert not world.decide("ann", "SELECT", "orders").would_deny
    foreign = Need(Privilege.SELECT, replace(world.object("orders"), database=10_000))
    assert not decide(world.actor("ann"), Demands((foreign,))).allowed
    with refused():
        world.run("GRANT DELETE ON orders TO reader", "ann")


@pytest.mark.parametrize(
    ("text", "parts"),
    [("u", ("home", "u", None)), ("a:u", ("a", "u", None)), ("a#u#r", ("a", "u", "r")), ("a:u:r:x", ("a", "u", "r:x"))],
)
def test_login_names(text, parts):
    assert split_login(text, "home") == parts


def test_the_primary_role_is_the_default_then_the_longest_held_then_public(world):
    for change, role in [
        ("ALTER USER ann DEFAULT ROLE writer", "writer"),
        ("CREATE ROLE newer; GRANT newer TO ann; REVOKE writer FROM ann", "reader"),
        ("DROP ROLE reader, newer", "public"),
    ]:
        world.run(change)
        assert world.acme.roles[world.actor("ann").primary].name == role


def test_only_a_role_granted_directly_can_be_taken(world):
    world.run("CREATE ROLE base; GRANT base TO reader")
    assert not switch_role(world.actor("ann+"), "WRITER").secondary
    with refused("42501", "directly"):
        switch_role(world.actor("ann"), "base")
    with refused("28000"):
        world.actor("ann/base")


def test_the_login_name_as_a_database_means_postgres(world):
    ann = world.acme.user_named("ann")
    assert admit(world.acme, ann, None, "acme:ann", "acme:ann").database == world.object("postgres").database
    with refused("3D000"):
        admit(world.acme, ann, None, "other", "acme:ann")


@pytest.mark.parametrize(
    ("statement", "who"),
    [
        ("ALTER USER ann LOCK", "boss"),
        ("DROP USER ann", "boss"),
        ("ALTER ACCOUNT acme SUSPEND", "sys:root"),
        ("DROP ACCOUNT acme", "sys:root"),
    ],
)
def test_what_ends_a_session(world, statement, who):
    actor = world.actor("ann")
    assert eviction(world.acme, actor.user, actor.database) is None
    world.run(statement, who)
    assert eviction(world.accounts.get("acme"), actor.user, actor.database).sqlstate == "57P01"


def test_a_document_of_another_format_is_not_guessed_at(world):
    with pytest.raises(ValueError, match="format 2"):
        document.load(document.dump(world.acme) | {"format": 2})
