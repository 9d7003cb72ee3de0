"""Within an account, the catalog lists by privilege and speaks of its users and roles."""

import pytest

from tests.support.refusals import refused_upstream

OBJECTS = """
    CREATE TABLE orders (id serial PRIMARY KEY, note text);
    CREATE TABLE salaries (id int PRIMARY KEY, amount int);
    CREATE VIEW totals AS SELECT sum(amount) FROM salaries;
    CREATE FUNCTION raise() RETURNS int LANGUAGE sql RETURN 7;
    INSERT INTO salaries SELECT n, 5000 FROM generate_series(1, 10) n;
    ANALYZE salaries
"""
UNUSED_OID = 4000000001
EVERYTHING = {"orders", "orders_pkey", "orders_id_seq", "salaries", "salaries_pkey", "totals", "raise"}


def column(connection, query):
    return [value for (value,) in connection.execute(query)]


def listed(connection):
    return set(
        column(
            connection,
            """SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace
            UNION SELECT proname FROM pg_proc WHERE pronamespace = 'public'::regnamespace""",
        )
    )


@pytest.fixture(params=[False, True], ids=["shared", "dedicated"])
def shop(request, new_tenant):
    tenant = new_tenant(dedicated=request.param)
    tenant.admin.execute(OBJECTS)
    return tenant


def test_objects_are_listed_by_privilege(shop):
    ann = shop.user("ann", "clerk", "auditor")
    assert listed(shop.admin) == EVERYTHING
    assert listed(ann) == set()
    assert column(ann, "SELECT pg_get_viewdef('totals'::regclass)") == [None]

    shop.admin.execute("GRANT INDEX ON TABLE salaries TO clerk; GRANT EXECUTE ON FUNCTION raise() TO clerk")
    assert listed(ann) == {"salaries", "salaries_pkey", "raise"}
    assert column(ann, "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'") == ["salaries"]

    shop.admin.execute("GRANT SHOW TABLES ON DATABASE shop TO auditor")
    assert "orders" not in listed(ann)
    ann.execute("SET SECONDARY ROLE ALL")
    assert listed(ann) == EVERYTHING
    assert "salaries" in column(ann, "SELECT pg_get_viewdef('totals'::regclass)")[0]

    # Statistics hold values, so listing is not enough for them.
    common = "SELECT most_common_vals FROM pg_stats WHERE attname = 'amount'"
    assert column(ann, common) == []
    shop.admin.execute("GRANT SELECT ON TABLE salaries TO clerk")
    assert column(ann, common) == ["{5000}"]


def test_another_database_of_the_account_is_not_listed(shop):
    assert listed(shop.connect(database="postgres")) == set()


def test_grants_and_owners_are_in_the_accounts_terms(tenant):
    tenant.admin.execute(OBJECTS)
    tenant.user("ann", "Sales team")
    tenant.admin.execute('GRANT SELECT, INSERT ON TABLE orders TO "Sales team"; GRANT SELECT ON TABLE orders TO PUBLIC')
    (acl,) = column(tenant.admin, "SELECT relacl FROM pg_class WHERE relname = 'orders'")
    assert acl[0].startswith("accountadmin=arwdDxt")
    assert set(acl[1:]) == {'"Sales team"=ar/accountadmin', "=r/accountadmin"}
    grants = """SELECT grantee || ' ' || privilege_type FROM information_schema.table_privileges
        WHERE table_name = 'orders' AND grantee <> 'accountadmin' ORDER BY 1"""
    assert column(tenant.admin, grants) == ["PUBLIC SELECT", "Sales team INSERT", "Sales team SELECT"]
    asked = """SELECT has_table_privilege('ann', 'orders', 'insert'),
        has_table_privilege('Sales team', 'salaries', 'select'),
        pg_has_role('ann', 'Sales team', 'member'), has_database_privilege('ann', 'shop', 'create')"""
    assert tenant.admin.execute(asked).fetchone() == (True, False, True, False)

    tenant.admin.execute('ALTER TABLE salaries OWNER TO "Sales team"')
    assert column(tenant.admin, "SELECT tableowner FROM pg_tables WHERE tablename = 'salaries'") == ["Sales team"]


@pytest.mark.parametrize(
    ("creation", "target"),
    [
        ("CREATE COLLATION c (locale = 'C')", "COLLATION public.c"),
        ("CREATE TEXT SEARCH DICTIONARY d (template = simple)", "TEXT SEARCH DICTIONARY d"),
        (f"SELECT lo_create({UNUSED_OID})", f"LARGE OBJECT {UNUSED_OID}"),
    ],
)
def test_what_cannot_be_transferred_may_only_be_given_to_its_owner(tenant, new_tenant, creation, target):
    tenant.admin.execute(creation)
    tenant.admin.execute("CREATE ROLE clerk")
    tenant.admin.execute(f"ALTER {target} OWNER TO accountadmin")
    with refused_upstream("another owner", sqlstate="0A000"):
        tenant.admin.execute(f"ALTER {target} OWNER TO clerk")
    with refused_upstream("does not exist", sqlstate="42704"):
        new_tenant().admin.execute(f"ALTER {target} OWNER TO accountadmin")


def test_the_servers_roles_and_databases_do_not_exist(gate, tenant):
    with gate.upstream() as upstream:
        (superuser,) = column(upstream, "SELECT current_user")
    with refused_upstream("does not exist", sqlstate="42704"):
        tenant.admin.execute("SELECT pg_has_role(%s::name, 'usage')", [superuser])
    with refused_upstream("does not exist", sqlstate="3D000"):
        tenant.admin.execute("SELECT pg_database_size('template1')")
    assert tenant.admin.execute("SELECT to_regrole(%s)", [superuser]).fetchone() == (None,)


def test_a_migration_can_look_before_it_creates(tenant, marked_neighbour):
    for _ in range(2):
        tenant.admin.execute(
            """DO $$ BEGIN
                IF NOT EXISTS (SELECT FROM pg_type WHERE typname = 'zz_mood') THEN
                    CREATE TYPE public.zz_mood AS ENUM ('mine');
                END IF;
            END $$"""
        )
    assert column(tenant.admin, "SELECT enumlabel FROM pg_enum") == ["mine"]


@pytest.mark.parametrize(
    ("name", "value", "sqlstate"),
    [
        ("ROLE", "none", "42501"),
        ("rolegate.database", "1", "42501"),
        ("standard_conforming_strings", "off", "0A000"),
        ("client_encoding", "SJIS", "0A000"),
        ("search_path", "a b", "22023"),
    ],
)
def test_set_config_keeps_the_rule_for_names_known_only_at_run_time(tenant, name, value, sqlstate):
    with refused_upstream(sqlstate=sqlstate):
        tenant.admin.execute("SELECT set_config(%s, %s, false)", [name, value])


@pytest.mark.parametrize("path", ["", '"$user", public', 'A, "B c", pg_temp', "information_schema, public", '"a""b"'])
def test_set_config_and_set_agree_on_the_search_path(shop, path):
    def upstream_path():
        hidden = "'SELECT set_' || 'config(''a.b'', md5(current_setting(''search_path'')), false)'"
        shop.admin.execute(f"DO $$ BEGIN EXECUTE {hidden}; END $$")
        return column(shop.admin, "SELECT current_setting('a.b')"), column(shop.admin, "SHOW search_path")

    shop.admin.execute("SELECT set_config('search_path', %s, false)", [path or '""'])
    by_function = upstream_path()
    shop.admin.execute(f"SET search_path = {path or repr('')}")
    assert upstream_path() == by_function
