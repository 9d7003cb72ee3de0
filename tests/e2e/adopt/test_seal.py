"""Accounts that adopt one database are sealed from each other, and their code from the database's old owners."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.e2e.adopt.legacy import PASSWORD
from tests.e2e.rights.holes import dynamic
from tests.support.refusals import denied, refused_upstream
from tests.support.waiting import eventually

SHOPS = """
    CREATE SCHEMA north; CREATE SCHEMA south; CREATE SCHEMA common;
    CREATE TABLE north.orders (id int); CREATE TABLE south.orders AS SELECT 1 AS id;
    CREATE FUNCTION north.total() RETURNS bigint LANGUAGE sql AS 'SELECT 0';
"""
REPLICATION = "session_replication_role"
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
    """CREATE TEXT SEARCH CONFIGURATION north.cfg (COPY = english);
       CREATE TABLE south.found (a tsvector GENERATED ALWAYS AS (to_tsvector('north.cfg', 'x')) STORED)""": (
        "table south.found uses text search configuration north.cfg"
    ),
    "GRANT CREATE ON SCHEMA common TO PUBLIC": "PUBLIC has CREATE on schema common",
    "CREATE STATISTICS north.s ON (id + 1) FROM south.orders": "statistics object north.s is on table south.orders",
    "CREATE DOMAIN north.d AS int; CREATE TABLE south.typed (a north.d)": "table south.typed uses type north.d",
    "CREATE FUNCTION north.strong() RETURNS int SECURITY DEFINER RETURN 1": "north.strong() is SECURITY DEFINER",
    "CREATE SCHEMA ops; CREATE VIEW ops.v AS TABLE north.orders; CREATE VIEW common.v AS TABLE ops.v": (
        "view common.v uses table north.orders"
    ),
}

SUPERUSERS_LINKS = {
    """CREATE FUNCTION north.cmp(json, json) RETURNS int RETURN 0;
       CREATE OPERATOR CLASS north.json_ops DEFAULT FOR TYPE json USING btree AS FUNCTION 1 north.cmp(json, json)""": (
        "uses function north.cmp(json,json) for type json"
    ),
    """CREATE TYPE north.e AS ENUM (); CREATE FUNCTION north.hash(north.e) RETURNS int RETURN 0;
       CREATE OPERATOR CLASS north.e_ops DEFAULT FOR TYPE north.e USING hash AS FUNCTION 1 north.hash(north.e)""": (
        "uses function north.hash(north.e) for type north.e"
    ),
    """CREATE FUNCTION north.n(json) RETURNS int RETURN 0; CREATE CAST (json AS int) WITH FUNCTION north.n(json)""": (
        "type json uses function north.n(json)"
    ),
    "CREATE TABLE north.packaged (a north.d); ALTER EXTENSION plpgsql ADD TABLE north.packaged": (
        "table north.packaged uses type north.d"
    ),
    """CREATE VIEW ops.packaged AS TABLE north.orders; ALTER EXTENSION plpgsql ADD VIEW ops.packaged;
       CREATE VIEW common.wrapped AS TABLE ops.packaged""": "view common.wrapped uses table north.orders",
}

LENDERS = {
    """CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w;
       CREATE FOREIGN TABLE north.far () SERVER s""": "foreign table north.far is a foreign table",
    "CREATE VIEW north.open AS SELECT proowner FROM pg_proc; GRANT UPDATE (proowner) ON north.open TO PUBLIC": (
        "view north.open lets PUBLIC write"
    ),
    "CREATE VIEW north.locking AS TABLE pg_am FOR UPDATE": "view north.locking locks rows",
    "CREATE VIEW north.held AS TABLE pg_am; GRANT TRUNCATE ON north.held TO PUBLIC": "view north.held lets PUBLIC",
    "CREATE POLICY p ON north.orders USING (EXISTS (TABLE pg_am FOR SHARE))": "policy p on table north.orders locks",
    "CREATE VIEW north.logins AS TABLE pg_shadow": "view north.logins shows a catalog that ordinary roles can't read",
    """CREATE FUNCTION common.audit() RETURNS trigger SECURITY DEFINER SET search_path = pg_catalog, pg_temp
           LANGUAGE plpgsql AS 'BEGIN PERFORM to_jsonb(NEW); RETURN NEW; END';
       CREATE TRIGGER audit AFTER INSERT ON north.orders FOR EACH ROW EXECUTE FUNCTION common.audit()""": (
        "function common.audit() is SECURITY DEFINER"
    ),
    "CREATE SCHEMA ops; CREATE VIEW ops.v AS TABLE north.orders; CREATE MATERIALIZED VIEW ops.m AS TABLE ops.v": (
        "materialized view ops.m is filled from"
    ),
    """CREATE FUNCTION ops.n() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) FROM north.orders';
       CREATE VIEW common.stats AS SELECT ops.n()""": "function ops.n() is SECURITY DEFINER",
    "ALTER TABLE north.orders ADD UNIQUE (id); CREATE TABLE ops.sent (id int REFERENCES north.orders (id))": (
        "table ops.sent has a foreign key"
    ),
    """CREATE TYPE north.kind AS ENUM (); CREATE TABLE ops.kinds (kind north.kind PRIMARY KEY);
       CREATE TABLE north.kinded (kind north.kind REFERENCES ops.kinds)""": "table ops.kinds is referred to",
    """CREATE FUNCTION ops.k(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT north.total()';
       CREATE TABLE ops.indexed (a int); CREATE INDEX ON ops.indexed (ops.k(a))""": "table ops.indexed runs code",
    """CREATE TABLE ops.ruled (id int PRIMARY KEY REFERENCES ops.ruled ON DELETE CASCADE);
       CREATE RULE log AS ON DELETE TO ops.ruled DO ALSO INSERT INTO north.orders VALUES (OLD.id)""": (
        "table ops.ruled runs code"
    ),
    """CREATE TABLE ops.bare (k north.kind, ks north.kind[]); CREATE TABLE ops.measured (k north.kind);
       CREATE STATISTICS ops.s ON (to_jsonb(k)) FROM ops.measured""": "table ops.measured runs code",
    """CREATE FUNCTION north.packaged() RETURNS int SECURITY DEFINER RETURN 1;
       ALTER EXTENSION plpgsql ADD FUNCTION north.packaged""": "function north.packaged() is SECURITY DEFINER",
    """CREATE FUNCTION ops.ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
       CREATE EVENT TRIGGER log ON ddl_command_end EXECUTE FUNCTION ops.ddl()""": "event trigger log runs ops.ddl()",
    "CREATE FUNCTION pg_catalog.tidy() RETURNS int SECURITY DEFINER RETURN 1": "function tidy() is SECURITY DEFINER",
    """CREATE SCHEMA rolegate_tools;
       CREATE FUNCTION rolegate_tools.f() RETURNS int SECURITY DEFINER RETURN 1""": "rolegate_tools.f() is SECURITY",
    """CREATE VIEW ops.bodies AS SELECT prosrc FROM pg_proc; ALTER EXTENSION plpgsql ADD VIEW ops.bodies""": (
        "view ops.bodies shows the system catalog"
    ),
    "CREATE FUNCTION north.same(text) RETURNS boolean LEAKPROOF RETURN true": "north.same(text) is LEAKPROOF",
}


def adopt(legacy, side, *more, **options):
    schemas = ("--schema", side, "--shared-schema", "common", *more)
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
    legacy.script(";".join(SUPERUSERS_LINKS), None)
    before = legacy.state()
    printed = adopt(legacy, "north", status=1)
    assert [words for words in (LINKS | SUPERUSERS_LINKS).values() if words not in printed] == []
    assert legacy.state() == before


@pytest.mark.parametrize("setting", ["session_replication_role=replica", "lo_compat_privileges=on"])
def test_a_setting_that_turns_checks_off_stops_adoption_and_sessions(legacy, setting):
    legacy.script("CREATE TABLE t ()")
    legacy.script(f"ALTER DATABASE {legacy.name} SET {setting}", None)
    assert f"the database has the setting {setting}" in legacy.run("adopt", status=1)
    legacy.script(f"ALTER DATABASE {legacy.name} RESET ALL", None)
    legacy.run("adopt")
    legacy.script(f"ALTER DATABASE {legacy.name} SET {setting}", None)
    with pytest.raises(psycopg.OperationalError):
        legacy.proxied()
    legacy.script(f"ALTER DATABASE {legacy.name} RESET ALL", None)
    legacy.proxied().execute("TABLE t")


def test_settings_count_by_their_effect_and_by_who_may_change_them(legacy):
    def links(*statements):
        for statement in statements:
            server.execute(statement)
        return [row[0] for row in server.execute("SELECT rolegate_wall.links('{}', '{}', '{}')")]

    legacy.run("adopt")
    server, database = legacy.superuser, f"ALTER DATABASE {legacy.name} SET"
    with server.transaction(force_rollback=True):  # These would reach the whole server.
        assert links("ALTER ROLE ALL SET lo_compat_privileges = 1") == [
            "the database has the setting lo_compat_privileges=1"
        ]
        for value in ("0", "'No'", "f", "of"):
            assert links(f"{database} lo_compat_privileges = {value}", f"{database} {REPLICATION} = 'LOCAL'") == []
        assert links(f"GRANT SET ON PARAMETER {REPLICATION} TO PUBLIC") == [
            f"PUBLIC may set the parameter {REPLICATION}"
        ]
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="PUBLIC may set"):
            server.execute("SELECT rolegate.login_altered()")


def test_a_grant_beyond_reading_on_an_extensions_table_makes_an_owner_stronger(legacy):
    legacy.script("CREATE FUNCTION api() RETURNS int SECURITY DEFINER RETURN 1")
    packaged = "CREATE TABLE packaged (a int); ALTER EXTENSION plpgsql ADD TABLE packaged"
    legacy.script(f"{packaged}; GRANT SELECT ON packaged TO PUBLIC, {{app}}", None)
    assert "api() runs code as its owner" not in legacy.run("adopt", "--dry-run")
    legacy.script("GRANT REFERENCES (a) ON packaged TO {app}", None)
    assert "api() runs code as its owner" in legacy.run("adopt", "--dry-run")


def test_a_policy_reads_nothing_that_an_old_views_owner_would_see_more_of(legacy, north):
    legacy.script(
        """CREATE TABLE common.people (); ALTER TABLE common.people ENABLE ROW LEVEL SECURITY;
                     CREATE TABLE north.packaged (); ALTER EXTENSION plpgsql ADD TABLE north.packaged""",
        None,
    )
    for relation in ("common.people", "north.packaged", "rolegate_catalog.pg_statistic"):
        with refused_upstream("policy can read only"):
            dynamic(north, f"CREATE POLICY p ON north.orders USING (EXISTS (TABLE {relation}))")
    for lock in ("UPDATE", "KEY SHARE"):
        with refused_upstream("can't lock rows"):
            dynamic(north, f"CREATE POLICY p ON north.orders USING (EXISTS (TABLE north.orders FOR {lock}))")


def test_code_that_could_lend_a_stronger_roles_rights_takes_the_operators_consent(legacy):
    legacy.script(SHOPS)
    legacy.script(";".join(LENDERS), None)
    printed = adopt(legacy, "north", status=1)
    assert [words for words in LENDERS.values() if words not in printed] == []
    assert "ops.bare" not in printed
    adopt(legacy, "north", "--accept-code")
    adopt(legacy, "north")
    assert legacy.gate.doctor() == []
    legacy.script("ALTER EVENT TRIGGER log RENAME TO unheard_of", None)
    assert [line for line in legacy.gate.doctor() if "event trigger unheard_of" in line]
    legacy.script("DROP EVENT TRIGGER unheard_of", None)
    assert "function common.audit() is SECURITY DEFINER" in adopt(legacy, "south", status=1)


def test_a_subscription_takes_consent_too(legacy):
    legacy.script("CREATE SUBSCRIPTION feed CONNECTION '' PUBLICATION p WITH (connect = false, slot_name = NONE)", None)
    printed = legacy.run("adopt", status=1)
    legacy.script("DROP SUBSCRIPTION feed", None)
    assert "subscription feed writes with the rights of" in printed


def test_a_view_outside_hides_no_link_between_accounts(legacy):
    legacy.script(f"""{SHOPS}
        CREATE SCHEMA ops; CREATE VIEW ops.a AS TABLE south.orders; CREATE VIEW ops.b AS TABLE ops.a;
        CREATE VIEW ops.sources AS SELECT prosrc FROM pg_proc; CREATE VIEW north.v AS SELECT * FROM ops.b, ops.sources
    """)
    adopt(legacy, "north")
    printed = adopt(legacy, "south", status=1)
    assert "view north.v uses table south.orders" in printed
    assert "view ops.sources shows the system catalog" in printed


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
    legacy.script("CREATE FUNCTION south.f() RETURNS int SECURITY DEFINER SET search_path = helpers RETURN 1", None)
    north.execute("CREATE SCHEMA annex")
    for name in (legacy.cluster.user, legacy["app"], "tools", "helpers"):
        for statement in (f"CREATE SCHEMA {name}", f"ALTER SCHEMA annex RENAME TO {name}"):
            with refused_upstream("search path", sqlstate="42939"):
                north.execute(statement)
    legacy.script(
        "DROP FUNCTION south.f; CREATE ROLE {late} SUPERUSER; ALTER ROLE {late} SET search_path = annex", None
    )
    assert [line for line in legacy.gate.doctor() if "schema annex is on the search path" in line]
    legacy.script("DROP ROLE {late}", None)


def test_an_account_with_every_schema_makes_none_on_a_path_stored_for_a_stronger_role(legacy):
    legacy.script(f"ALTER ROLE CURRENT_USER IN DATABASE {legacy.name} SET search_path = tools, public", None)
    legacy.script(f"ALTER DATABASE {legacy.name} SET search_path = app, public")
    legacy.run("adopt")
    admin = legacy.admin()
    with refused_upstream("search path", sqlstate="42939"):
        admin.execute("CREATE SCHEMA tools")
    for statement in ("CREATE SCHEMA app", "DROP SCHEMA public", "CREATE SCHEMA public"):
        admin.execute(statement)


def test_set_config_leaves_off_the_path_what_set_does(legacy):
    legacy.run("adopt")
    legacy.admin().execute(f"""CREATE USER "$user" IDENTIFIED BY '{PASSWORD}'""")
    user = legacy.connect(legacy.gate.dsn(f"{legacy.name}:$user", PASSWORD, legacy.name))
    path, upstream = '"$user", rolegate, "rg:x", pg_temp_x, public', []
    user.add_notice_handler(lambda notice: upstream.append(notice.message_primary))
    for statement in (f"SET search_path = {path}", f"SELECT set_config('search_path', lower('{path}'), false)"):
        user.execute(statement)
        user.execute(
            "DO $$DECLARE p text; BEGIN EXECUTE 'SH' || 'OW search_path' INTO p; RAISE INFO '%', md5(p); END$$"
        )
    assert upstream[0] == upstream[1]


def test_release_and_drop_account_hand_no_tenant_code_to_a_superuser_unasked(legacy):
    legacy.script("CREATE SCHEMA app; CREATE TABLE app.t (); GRANT SELECT ON app.t TO {app}", None)
    legacy.script("CREATE TABLE app.indexed AS SELECT 0 AS a", None)
    legacy.script("CREATE FUNCTION app.inverse(int) RETURNS int IMMUTABLE RETURN 1 / $1", None)
    legacy.run("adopt")
    legacy.admin().execute("""
        CREATE FUNCTION app.planted() RETURNS int SECURITY DEFINER RETURN 1;
        CREATE TABLE app.coded (a int CHECK (a > app.planted())); CREATE TABLE app.plain (id serial)
    """)
    dynamic(legacy.admin(), "EXPLAIN ANALYZE CREATE MATERIALIZED VIEW app.unseen AS SELECT 1")
    with legacy.admin() as admin:
        admin.execute("""CREATE FUNCTION pg_temp.now() RETURNS boolean LANGUAGE plpgsql
                             AS 'BEGIN SET CONSTRAINTS ALL IMMEDIATE; RETURN true; END';
                         CREATE DOMAIN pg_temp.d AS int CHECK (pg_temp.now())""")
        domain = legacy.superuser.execute("SELECT oid FROM pg_type WHERE typname = 'd'").fetchone()
        built = admin.pgconn.exec_params(b"CREATE INDEX CONCURRENTLY ON app.indexed (app.inverse(a))", [b"1"], domain)
        assert b"division by zero" in built.error_message
    legacy.script("TRUNCATE app.indexed; REINDEX TABLE app.indexed", None)
    legacy.run("adopt")
    before = legacy.state()
    with legacy.gate.connect() as root, denied("stronger owner", sqlstate="2BP01"):
        root.execute(f"DROP ACCOUNT {legacy.name}")
    printed = legacy.run("release", status=1)
    assert f"function app.planted(), to {legacy.cluster.user}" in printed
    assert [name for name in ("coded", "unseen", "indexed", "plain") if f"app.{name}" not in printed] == ["plain"]
    assert legacy.state() == before

    legacy.run("release", "--accept-code")
    owner = "SELECT proowner::regrole::text FROM pg_proc WHERE proname = 'planted'"
    assert legacy.superuser.execute(owner).fetchone() == (legacy.cluster.user,)


def test_release_asks_for_a_neighbour_that_has_no_schema_just_now(legacy, north):
    north.execute("DROP SCHEMA north CASCADE")
    legacy.script("CREATE FUNCTION south.f() RETURNS int SECURITY DEFINER RETURN 1")
    assert "remains: function south.f()" in legacy.run("release", account=legacy["south"], status=1)


def test_release_leaves_no_temporary_function_to_the_databases_owner(legacy):
    legacy.script(f"ALTER DATABASE {legacy.name} OWNER TO CURRENT_USER; CREATE TABLE t ()", None)
    legacy.run("adopt")
    admin, owners = legacy.admin(), "SELECT proowner FROM pg_proc WHERE proname = 'lurking'"
    admin.execute("CREATE FUNCTION pg_temp.lurking() RETURNS int SECURITY DEFINER RETURN 1")
    loop = "DO $$BEGIN FOR i IN 1..600 LOOP BEGIN PERFORM pg_sleep(0.1); EXCEPTION WHEN query_canceled THEN END;"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(admin.execute, f"{loop} COMMIT; END LOOP; END$$")
        eventually(
            lambda: legacy.superuser.execute("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'").rowcount
        )
        legacy.run("release")
        assert legacy.superuser.execute(owners).fetchall() == []
        assert isinstance(running.exception(), psycopg.OperationalError)


def test_a_function_that_was_changed_through_the_proxy_gets_its_acl_back(legacy):
    legacy.role("report")
    legacy.script(
        "CREATE TABLE t (); CREATE FUNCTION f() RETURNS int RETURN 1; GRANT EXECUTE ON FUNCTION f TO {report}"
    )
    before = legacy.state()
    legacy.run("adopt")
    legacy.admin().execute("ALTER FUNCTION f() COST 5")
    legacy.script("SELECT f()", "report")
    legacy.run("release")
    assert legacy.state() == before
