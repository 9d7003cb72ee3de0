"""Accounts that adopt one database are sealed from each other, and their code from the database's old owners."""

import pytest

from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream

SHOPS = """
    CREATE SCHEMA north; CREATE SCHEMA south; CREATE SCHEMA common;
    CREATE TABLE north.orders (id int); CREATE TABLE south.orders AS SELECT 1 AS id;
    CREATE FUNCTION north.total() RETURNS bigint LANGUAGE sql AS 'SELECT 0';
"""
LINKS = {
    "CREATE TABLE south.child () INHERITS (north.orders)": "table south.child inherits from table north.orders",
    """CREATE FUNCTION north.fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
       CREATE TRIGGER fire BEFORE INSERT ON south.orders FOR EACH ROW EXECUTE FUNCTION north.fire()""": (
        "table south.orders uses function north.fire()"
    ),
    """CREATE TABLE common.events (shop text) PARTITION BY LIST (shop);
       CREATE TABLE south.events PARTITION OF common.events DEFAULT""": (
        "table south.events inherits from table common.events"
    ),
    "CREATE DOMAIN north.d AS int; CREATE TABLE south.typed (a north.d)": "table south.typed uses type north.d",
    "CREATE FUNCTION north.strong() RETURNS int SECURITY DEFINER RETURN 1": "north.strong() is SECURITY DEFINER",
}


def adopt(legacy, side, **options):
    schemas = ("--schema", side, "--shared-schema", "common")
    return legacy.run("adopt", *schemas, account=f"{legacy.name}_{side}", **options)


@pytest.fixture
def north(legacy):
    """Its admin, beside an account south. One login owned both."""
    legacy.script(SHOPS)
    for side in ("north", "south"):
        adopt(legacy, side)
    return legacy.admin(f"{legacy.name}_north")


def test_adopt_refuses_links_and_names_each(legacy):
    legacy.script(SHOPS + ";".join(LINKS))
    before = legacy.state()
    printed = adopt(legacy, "north", status=1)
    assert [words for words in LINKS.values() if words not in printed] == []
    assert legacy.state() == before


def test_the_doctor_names_a_link_that_is_made_later_and_no_cascade_crosses_it(legacy, north):
    legacy.script("CREATE VIEW south.peek AS TABLE north.orders")
    with denied("not the account's"):
        north.execute("DROP TABLE north.orders CASCADE")
    with refused_upstream("not the account's"):
        dynamic(north, "DROP TABLE north.orders CASCADE")
    assert [line for line in legacy.gate.doctor() if "view south.peek uses table north.orders" in line]
    legacy.script("DROP VIEW south.peek")


def test_a_function_that_the_account_wrote_does_not_pass_to_the_old_login(legacy, north):
    north.execute("""
        CREATE OR REPLACE FUNCTION north.total() RETURNS bigint SECURITY DEFINER LANGUAGE plpgsql
        AS $$BEGIN EXECUTE 'TABLE sou' || 'th.orders'; RETURN 1; END$$
    """)
    legacy.script("COMMENT ON FUNCTION north.total IS 'seen'")
    with refused_upstream("south"):
        north.execute("SELECT north.total()")


def test_an_observed_user_cannot_keep_the_tables(legacy, north):
    query = "SELECT relowner::regrole::text FROM pg_class WHERE oid = 'north.orders'::regclass"
    (stand_in,) = legacy.superuser.execute(query).fetchone()
    observed = legacy.proxied(account=f"{legacy.name}_north")
    for heir in ("SESSION_USER", "CURRENT_USER"):
        with refused_upstream():
            dynamic(observed, f"REASSIGN OWNED BY {stand_in} TO {heir}")
    assert legacy.superuser.execute(query).fetchone() == (stand_in,)


def test_no_schema_is_made_on_a_stronger_roles_path(legacy, north):
    legacy.script(f"ALTER ROLE {{app}} IN DATABASE {legacy.name} SET search_path = tools, south")
    north.execute("CREATE SCHEMA annex")
    for name in (legacy.cluster.user, legacy["app"], "tools"):
        for statement in (f"CREATE SCHEMA {name}", f"ALTER SCHEMA annex RENAME TO {name}"):
            with refused_upstream("search path", sqlstate="42939"):
                north.execute(statement)


def test_release_and_drop_account_hand_no_tenant_code_to_a_superuser_unasked(legacy):
    legacy.script("CREATE SCHEMA app; CREATE TABLE app.t (); GRANT SELECT ON app.t TO {app}", None)
    legacy.run("adopt")
    legacy.admin().execute("""
        CREATE FUNCTION app.planted() RETURNS int SECURITY DEFINER RETURN 1;
        CREATE TABLE app.coded (a int CHECK (a > app.planted())); CREATE TABLE app.plain (id serial)
    """)
    before = legacy.state()
    with legacy.gate.connect() as root, denied("stronger owner", sqlstate="2BP01"):
        root.execute(f"DROP ACCOUNT {legacy.name}")
    printed = legacy.run("release", status=1)
    assert f"function app.planted(), to {legacy.cluster.user}" in printed
    assert ("table app.coded" in printed, "app.plain" in printed) == (True, False)
    assert legacy.state() == before

    legacy.run("release", "--accept-code")
    owner = "SELECT proowner::regrole::text FROM pg_proc WHERE proname = 'planted'"
    assert legacy.superuser.execute(owner).fetchone() == (legacy.cluster.user,)
