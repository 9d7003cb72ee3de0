import pytest

from tests.support.world import refused


@pytest.mark.parametrize("level", ["*.*", "shop.*", "shop.public.*", "public.*", "*", "orders", "shop.orders"])
def test_each_level_covers_the_table_until_it_is_revoked(world, level):
    world.user("ann", f"SELECT ON TABLE {level}")
    assert world.may("ann", "SELECT", "orders")
    assert not world.may("ann", "INSERT", "orders")
    assert world.run(f"REVOKE SELECT ON TABLE {level} FROM ann_role") == []
    assert not world.may("ann", "SELECT", "orders")


def test_a_wildcard_covers_its_own_type_and_place_only(world):
    world.user("ann", "SELECT ON ALL TABLES IN SCHEMA public", "INSERT ON TABLE postgres.*")
    world.add("TABLE", "later")
    world.add("VIEW", "report")
    world.add("SCHEMA", "hr")
    world.add("TABLE", "pay", schema="hr")
    assert [world.may("ann", "SELECT", name) for name in ("later", "report", "pay")] == [True, False, False]
    assert not world.may("ann", "INSERT", "orders")
    world.run("GRANT SELECT ON TABLE report TO ann_role")
    assert world.may("ann", "SELECT", "report")
    with refused("0LP01"):
        world.run("GRANT TRUNCATE ON TABLE report TO ann_role")


def test_all_on_database_is_a_list_that_can_lose_one_entry(world):
    world.user("ann", "ALL ON DATABASE shop")
    assert world.may("ann", "ALL", "orders")
    assert not world.may("ann", "OWNERSHIP", "orders")
    assert not world.may("ann", "DROP DATABASE", "shop")
    world.run("REVOKE DELETE ON TABLE shop.* FROM ann_role")
    assert [world.may("ann", each, "orders") for each in ("SELECT", "DELETE", "ALL")] == [True, False, False]


def test_a_function_is_named_by_its_arguments_when_overloaded(world):
    world.user("ann")
    world.add("FUNCTION", "f", arguments="text")
    world.add("FUNCTION", "f", arguments="uuid")
    with refused("42725"):
        world.run("GRANT EXECUTE ON FUNCTION f TO ann_role")
    with refused("42883"):
        world.run("GRANT EXECUTE ON FUNCTION f() TO ann_role")
    world.run("GRANT EXECUTE ON FUNCTION f(x uuid) TO ann_role")
    assert not world.may("ann", "EXECUTE", "f")
    assert world.may("ann", "EXECUTE", "f", overloads=(world.objects[-1],))


def test_a_grant_option_reaches_the_same_or_a_narrower_level(world):
    world.user(
        "ann", "SELECT ON TABLE shop.* WITH GRANT OPTION", "INSERT ON TABLE orders", "MANAGE GRANTS ON ACCOUNT *"
    )
    world.user("bob")
    world.run("GRANT SELECT ON orders TO bob_role; GRANT SELECT ON TABLE shop.* TO bob_role", "ann")
    for grant in ("SELECT ON TABLE *.*", "INSERT ON orders", "ALL ON orders", "SELECT ON VIEW shop.*"):
        with refused("42501", "grant option"):
            world.run(f"GRANT {grant} TO bob_role", "ann")


def test_a_schemas_owner_cannot_grant_itself_what_is_in_it(world):
    world.user("ann", "OWNERSHIP ON SCHEMA public")
    with refused():
        world.run("GRANT SELECT ON TABLE shop.public.* TO ann_role", "ann")


def test_a_grant_option_holder_revokes_only_what_it_granted(world):
    world.user("ann", "SELECT ON orders WITH GRANT OPTION")
    world.user("bob", "SELECT ON orders")
    (warning,) = world.run("REVOKE SELECT ON orders FROM bob_role", "ann")
    assert "granted by accountadmin" in warning
    assert world.may("bob", "SELECT", "orders")


@pytest.mark.parametrize("revoke", ["REVOKE", "REVOKE GRANT OPTION FOR"])
@pytest.mark.parametrize("cascade", ["", "CASCADE"])
def test_what_was_passed_on_stays_unless_cascade_even_in_a_ring(world, revoke, cascade):
    world.user("ann", "SELECT ON TABLE shop.* WITH GRANT OPTION")
    world.user("bob")
    world.user("cy")
    for giver, taker in (("ann", "bob"), ("bob", "cy"), ("cy", "bob")):
        world.run(f"GRANT SELECT ON orders TO {taker}_role WITH GRANT OPTION", giver)
    world.run(f"{revoke} SELECT ON TABLE shop.* FROM ann_role {cascade}")
    assert [world.may(who, "SELECT", "orders") for who in ("ann", "bob", "cy")] == [
        revoke != "REVOKE",
        *[not cascade] * 2,
    ]


def test_cascade_spares_what_another_option_still_allows(world):
    world.user("ann", "SELECT ON TABLE shop.* WITH GRANT OPTION", "SELECT ON orders WITH GRANT OPTION")
    world.user("bob")
    world.run("GRANT SELECT ON orders TO bob_role", "ann")
    world.run("REVOKE SELECT ON orders FROM ann_role CASCADE")
    assert world.may("bob", "SELECT", "orders")


@pytest.mark.parametrize(
    ("kept", "revoked", "path"),
    [
        ("GRANT SELECT ON TABLE shop.* TO r; GRANT r TO a", "orders", "a -> r -> SELECT ON TABLE shop.*"),
        ("GRANT SELECT ON orders TO public", "orders", "public -> SELECT ON TABLE shop.public.orders"),
        ("GRANT SELECT ON orders TO a", "shop.*", "a -> SELECT ON TABLE shop.public.orders"),
        ("GRANT OWNERSHIP ON TABLE orders TO a", "orders", "a -> OWNERSHIP ON TABLE shop.public.orders"),
        ("GRANT OWNERSHIP ON DATABASE shop TO a", "shop.*", "a -> OWNERSHIP ON DATABASE shop"),
    ],
)
def test_a_revoke_that_leaves_the_right_names_the_path(world, kept, revoked, path):
    world.run(f"CREATE ROLE a, r; GRANT SELECT ON TABLE {revoked} TO a; {kept}")
    (warning,) = world.run(f"REVOKE SELECT ON TABLE {revoked} FROM a")
    assert warning.startswith('WARNING: role "a" still has SELECT')
    assert warning.endswith(f"via {path}")


def test_granting_manage_grants_warns_even_through_all(world):
    assert world.run("CREATE ROLE r; GRANT ALL ON ACCOUNT * TO r") == ['WARNING: role "r" now has MANAGE GRANTS']


def test_public_keeps_connect_through_revoke_all(world):
    world.run("GRANT CREATE ROLE ON ACCOUNT * TO public; REVOKE ALL ON ACCOUNT * FROM public")
    assert [grant.privilege for grant in world.acme.grants] == ["CONNECT"]


def test_privileges_do_not_go_to_users(world):
    with refused("42809", "is a user"):
        world.run("GRANT SELECT ON orders TO boss")


def test_if_exists_skips_what_is_not_there(world):
    assert len(world.run("REVOKE IF EXISTS SELECT ON nothing FROM nobody; REVOKE IF EXISTS nobody FROM boss")) == 3
    with refused("42P01"):
        world.run("REVOKE SELECT ON nothing FROM public")
