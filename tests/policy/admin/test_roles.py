import contextlib
import random
from dataclasses import replace

import pytest

from policy.errors import SqlError
from policy.rights import held_roles
from tests.support.world import refused


@pytest.mark.parametrize(
    "statement",
    [
        "DROP ROLE accountadmin",
        "DROP ROLE public",
        "ALTER ROLE accountadmin RENAME TO x",
        "ALTER ROLE public RENAME TO x",
        "GRANT accountadmin TO r",
        "GRANT r TO accountadmin",
        "GRANT r TO public",
        "CREATE ROLE x IN ROLE accountadmin",
        "REVOKE public FROM boss",
        "GRANT SELECT ON orders TO accountadmin",
        "REVOKE CREATE USER ON ACCOUNT * FROM accountadmin",
        "REVOKE CONNECT ON ACCOUNT * FROM public",
        "GRANT OWNERSHIP ON ROLE accountadmin TO r",
        "GRANT OWNERSHIP ON ROLE public TO r",
        "REVOKE accountadmin FROM boss",
        "ALTER USER boss LOCK",
        "ALTER USER boss PASSWORD NULL",
        "DROP USER boss",
        "DROP DATABASE postgres",
        "CREATE ACCOUNT x ADMIN_NAME y IDENTIFIED BY 'pw'",
        "ALTER ACCOUNT acme OPEN",
        "DROP ACCOUNT IF EXISTS nothing",
    ],
)
def test_not_even_an_admin_may(world, statement):
    world.run("CREATE ROLE r; CREATE USER spare IDENTIFIED BY 'pw' DEFAULT ROLE accountadmin LOCK")
    with refused():
        world.run(statement)


@pytest.mark.parametrize("statement", ["DROP ACCOUNT sys", "ALTER ACCOUNT SYS SUSPEND", "ALTER ACCOUNT sys RESTRICTED"])
def test_the_system_account_stays_open(world, statement):
    with refused():
        world.run(statement, "sys:root")


def test_the_system_account_resets_only_an_admins_password(world):
    world.user("ann")
    world.run("ALTER ACCOUNT ACME ADMIN_NAME Boss IDENTIFIED BY 'new'", "sys:root")
    assert world.acme.user_named("boss").verifier == "verifier of new"
    with refused("42704"):
        world.run("ALTER ACCOUNT acme ADMIN_NAME ann IDENTIFIED BY 'new'", "sys:root")


def test_a_restricted_account_only_drops_and_revokes(world):
    world.user("ann")
    world.run("ALTER ACCOUNT acme RESTRICTED", "sys:root")
    world.run("REVOKE ann_role FROM ann; DROP ROLE ann_role")
    with refused("42501", "restricted"):
        world.run("CREATE ROLE r")


@pytest.mark.parametrize(
    ("name", "sqlstate"),
    [
        ("'a:b'", "42602"),
        ('"a#b"', "42602"),
        ("''", "42602"),
        ("é" * 32, "42622"),
        ("moadmin", "42939"),
        ("'BOSS'", "42710"),
    ],
)
def test_a_name_must_fit_in_a_login_and_be_free(world, name, sqlstate):
    with refused(sqlstate):
        world.run(f"CREATE ROLE IF NOT EXISTS {name}")


def test_cycles_are_refused(world):
    world.run("CREATE ROLE a, b, c; GRANT a TO b; GRANT b TO c; GRANT OWNERSHIP ON ROLE a TO b")
    for statement in (
        "GRANT c TO a",
        "GRANT a TO a",
        "GRANT OWNERSHIP ON ROLE b TO a",
        "GRANT OWNERSHIP ON ROLE c TO c",
    ):
        with refused("0LP01", "cycle"):
            world.run(statement)


def test_an_owner_gives_its_role_to_users_but_not_to_roles(world):
    world.user("ann", "CREATE ROLE ON ACCOUNT *")
    world.run("CREATE ROLE team; GRANT team TO boss", "ann")
    with refused("42501", "MANAGE GRANTS"):
        world.run("GRANT team TO ann_role", "ann")


def test_a_role_passed_on_goes_with_cascade_only(world):
    for name in ("ann", "bob", "cy"):
        world.user(name)
    world.run("CREATE ROLE team; GRANT team TO ann WITH GRANT OPTION; GRANT team TO cy")
    world.run("GRANT team TO bob", "ann")
    assert "granted by accountadmin" in world.run("REVOKE team FROM cy", "ann")[0]
    start, team = world.accounts, world.acme.role_named("team").id
    for cascade, holders in (("", 2), ("CASCADE", 1)):
        world.accounts = start
        world.run(f"REVOKE team FROM ann {cascade}")
        assert sum(each.role == team for each in world.acme.memberships) == holders


def test_creating_takes_the_primary_role_which_becomes_the_owner(world):
    world.user("ann")
    world.run("CREATE ROLE maker; GRANT CREATE ROLE ON ACCOUNT * TO maker; GRANT maker TO ann")
    with refused("42501", "SET ROLE maker."):
        world.run("CREATE ROLE r", "ann+")
    world.run("GRANT maker TO ann_role")
    world.run("CREATE ROLE r", "ann")
    assert world.owner("r") == "ann_role"


def test_anyone_changes_their_own_password_and_nothing_else(world):
    world.user("ann")
    world.run("ALTER USER CURRENT_USER PASSWORD 'new'", "ann")
    assert world.acme.user_named("ann").verifier == "verifier of new"
    for option in ("PASSWORD 'x' UNLOCK", "DEFAULT ROLE public", "PASSWORD 'x' OBSERVE", "RENAME TO x"):
        with refused():
            world.run(f"ALTER USER ann {option}", "ann")


def test_what_a_dropped_role_owned_passes_to_its_owner(world):
    world.user("ann", "CREATE ROLE ON ACCOUNT *")
    world.run("CREATE ROLE team", "ann")
    world.run("CREATE ROLE sub; GRANT OWNERSHIP ON ROLE sub TO team; ALTER DATABASE shop OWNER TO team")
    world.add("VIEW", "report", "team")
    (warning,) = world.run("DROP ROLE team", "ann")
    assert "view shop.public.report" in warning
    assert {world.owner(name) for name in ("sub", "shop", "report")} == {"ann_role"}


def test_what_runs_as_its_owner_goes_only_to_a_role_that_the_giver_holds(world):
    world.user("ann", "DROP ROLE ON ACCOUNT *", "OWNERSHIP ON TABLE orders")
    world.run("CREATE ROLE other; GRANT other TO ann")
    world.add("VIEW", "report", "ann_role")
    with refused("42501", "would run with"):
        world.run("ALTER VIEW report OWNER TO accountadmin", "ann")
    with refused("2BP01", "report"):
        world.run("DROP ROLE ann_role", "ann")
    with refused("2BP01", "report"):
        world.run("ALTER VIEW report OWNER TO other; DROP ROLE other", "ann")
    world.run("ALTER TABLE orders OWNER TO accountadmin", "ann")
    assert not world.may("ann", "SELECT", "orders")


def test_others_grants_stay_through_a_transfer_unless_revoked(world):
    world.user("ann", "SELECT ON orders")
    world.run("CREATE ROLE a, b; GRANT OWNERSHIP ON TABLE orders TO a")
    assert world.may("ann", "SELECT", "orders")
    world.run("GRANT OWNERSHIP ON TABLE orders TO b REVOKE CURRENT GRANTS")
    assert not world.may("ann", "SELECT", "orders")
    for statement in ("REVOKE OWNERSHIP ON TABLE orders FROM b", "GRANT OWNERSHIP ON TABLE shop.* TO a"):
        with refused("0LP01"):
            world.run(statement)


def test_a_later_statement_of_a_transaction_lacks_a_role_that_an_earlier_one_revoked(world):
    world.run("CREATE USER second IDENTIFIED BY 'pw' DEFAULT ROLE accountadmin")
    with refused("42501", 'role "public" lacks'):
        world.run("REVOKE accountadmin FROM boss; CREATE ROLE r")


ATTEMPTS = [
    "GRANT {r} TO {u}",
    "GRANT {r} TO {r} WITH ADMIN OPTION",
    "REVOKE {r} FROM {u} CASCADE",
    "CREATE USER {u} IDENTIFIED BY 'known' DEFAULT ROLE {r}",
    "CREATE ROLE {u} LOGIN PASSWORD 'known' IN ROLE {r}",
    "CREATE ROLE {r}",
    "ALTER USER {u} IDENTIFIED BY 'known'",
    "ALTER USER {u} DEFAULT ROLE {r}",
    "ALTER USER {u} UNLOCK",
    "ALTER USER {u} OBSERVE",
    "ALTER ROLE {u} RENAME TO {u}",
    "ALTER ROLE {r} RENAME TO {r}",
    "DROP ROLE {r}",
    "DROP ROLE {u}",
    "GRANT OWNERSHIP ON USER {u} TO {r}",
    "GRANT OWNERSHIP ON ROLE {r} TO {r} REVOKE CURRENT GRANTS",
    "ALTER VIEW trap OWNER TO {r}",
    "ALTER VIEW trap OWNER TO {r}; DROP ROLE {r}",
    "GRANT ALL ON ACCOUNT * TO {r} WITH GRANT OPTION",
]


@pytest.mark.parametrize("seed", range(8))
def test_no_statements_take_a_holder_of_every_account_privilege_to_the_admin_role(world, seed):
    world.user("eve", "ALL ON ACCOUNT * WITH GRANT OPTION")
    world.run("CREATE USER second IDENTIFIED BY 'pw' DEFAULT ROLE accountadmin; GRANT ALL ON ACCOUNT * TO public")
    world.run("GRANT OWNERSHIP ON USER second TO eve_role")
    world.add("VIEW", "trap", "eve_role")
    rng, done = random.Random(seed), 0
    names = {"u": ["boss", "second", "eve", "x", "y"], "r": ["accountadmin", "public", "eve_role", "a", "b"]}

    def admins():
        account = world.acme
        users = [replace(user, owner=0) for user in account.users.values()]  # A dropped owner's users pass on.
        return [user for user in users if account.admin_role in held_roles(account, user.id)]

    before = admins()
    for _ in range(250):
        text = rng.choice(ATTEMPTS)
        while "{" in text:
            kind = text[text.index("{") + 1]
            text = text.replace(f"{{{kind}}}", rng.choice(names[kind]), 1)
        others = [user.name for user in world.acme.users.values() if user.name not in ("boss", "second")]
        if others:
            with contextlib.suppress(SqlError):
                world.run(text, rng.choice(others) + "+")
                done += 1
        assert admins() == before, text
        assert world.owner("trap") != "accountadmin", text
        assert not any(user.observed for user in world.acme.users.values())
    assert done
