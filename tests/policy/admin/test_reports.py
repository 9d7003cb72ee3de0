import pytest

from tests.support.world import refused


def names(rows):
    return [row[0] for row in rows]


def test_a_person_sees_only_what_their_rights_show(world):
    world.user("ann", "INSERT ON orders")
    world.user("bob", "SHOW DATABASES, ALTER USER ON ACCOUNT *", "SHOW TABLES ON DATABASE shop")
    world.add("VIEW", "report")
    seen = {
        "ACCOUNTS": (["acme"], ["acme"]),
        "USERS": (["ann"], ["ann", "bob", "boss"]),
        "ROLES": (["ann_role", "public"], ["bob_role", "public"]),
        "DATABASES": (["shop"], ["postgres", "shop"]),
        "TABLES": (["orders"], ["orders", "report"]),
    }
    assert {what: tuple(names(world.show(f"SHOW {what}", who)) for who in ("ann", "bob")) for what in seen} == seen
    assert names(world.show("SHOW ACCOUNTS", "sys:root")) == ["acme", "sys"]


@pytest.mark.parametrize(
    "what",
    [
        "GRANTS FOR boss",
        "GRANTS FOR ROLE accountadmin",
        "GRANTS OF ROLE accountadmin",
        "GRANTS ON orders",
        "GRANTS ON USER boss",
        "SESSIONS",
        "DENIALS",
        "SUGGESTED GRANTS FOR boss",
    ],
)
def test_others_affairs_are_not_shown(world, what):
    world.user("ann")
    with refused():
        world.show(f"SHOW {what}", "ann")


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("a%", ["a.c", "a_c", "abc", "accountadmin"]),
        ("A_C", ["a.c", "a_c", "abc"]),
        (r"a\_c", ["a_c"]),
        ("%b%c", ["abc", "public"]),
    ],
)
def test_like(world, pattern, found):
    world.run("CREATE ROLE abc, a_c, 'a.c'")
    assert names(world.show(f"SHOW ROLES LIKE '{pattern}'")) == found


def test_grants_are_shown_with_their_path(world):
    world.run(
        "CREATE ROLE analyst, reader, other; GRANT reader TO analyst; GRANT SELECT ON TABLE shop.* TO reader;"
        "GRANT INSERT ON orders TO other; CREATE USER ann IDENTIFIED BY 'pw' DEFAULT ROLE analyst"
    )
    assert world.show("SHOW GRANTS", "ann") == [
        ("MEMBERSHIP", "ROLE", "reader", "analyst", False, "analyst -> reader"),
        ("MEMBERSHIP", "ROLE", "analyst", "ann", False, "ann -> analyst"),
        ("CONNECT", "ACCOUNT", "*", "public", False, "public -> CONNECT ON ACCOUNT *"),
        ("SELECT", "TABLE", "shop.*", "reader", False, "analyst -> reader -> SELECT ON TABLE shop.*"),
    ]
    on_orders = [("OWNERSHIP", "accountadmin"), ("SELECT", "reader"), ("INSERT", "other")]
    assert [(row[0], row[3]) for row in world.show("SHOW GRANTS ON TABLE orders")] == on_orders
    assert [(row[0], row[3]) for row in world.show("SHOW GRANTS ON TABLE orders", "ann")] == on_orders[:2]
    assert [row[5] for row in world.show("SHOW GRANTS OF ROLE reader")] == [
        "analyst -> reader",
        "ann -> analyst -> reader",
    ]


def test_a_grant_on_a_dropped_table_is_not_shown(world):
    world.user("ann", "SELECT ON orders")
    world.objects.pop()
    world.add("TABLE", "orders")
    assert "SELECT" not in names(world.show("SHOW GRANTS FOR ann"))


def test_an_administrative_statement_is_explained_and_not_run(world):
    world.user("ann", "CREATE USER ON ACCOUNT *")
    assert world.show("EXPLAIN PRIVILEGES CREATE USER u IDENTIFIED BY 'pw' DEFAULT ROLE ann_role", "ann") == [
        ("CREATE USER", "ACCOUNT", "acme", True, "ann_role -> CREATE USER ON ACCOUNT *"),
        ("MANAGE GRANTS", "ROLE", "ann_role", False, ""),
    ]
    assert [row[3] for row in world.show("EXPLAIN PRIVILEGES DROP ROLE public")] == [True, False]
