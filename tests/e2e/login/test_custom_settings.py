"""A custom setting that stored code made does not reach the backend's next session."""

import pytest

from tests.e2e.login.test_upstream import visit
from tests.support.waiting import eventually

UNSET = "SELECT current_setting('app.tenant', true) IS NULL"
SET = "set_config('app.tenant', '7', true)"


def function(body: str, returns: str = "void") -> str:
    return f"CREATE FUNCTION f() RETURNS {returns} LANGUAGE plpgsql AS $$ BEGIN {body}; END $$"


TRIGGER = "CREATE TABLE t (); CREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f()"
WAYS = {
    "call": (function(f"PERFORM {SET}"), "SELECT f()"),
    "statement": (function("SET LOCAL /* = */ app -- ;\n . tenant = 7"), "SELECT f()"),
    "quoted": (function('RESET "app.tenant"'), "SELECT f()"),
    "dynamic": (function("EXECUTE 'SE' || 'T app' || '.tenant = 7'"), "SELECT f()"),
    "standard body": (f"CREATE FUNCTION f() RETURNS text RETURN {SET}", "SELECT f()"),
    "trigger": (f"{function('SET app.tenant = 7; RETURN NULL', 'trigger')}; {TRIGGER}", "INSERT INTO t SELECT"),
    "view": (f"CREATE VIEW v AS SELECT {SET}", "TABLE v"),
    "dynamic view": (
        "DO $$ BEGIN EXECUTE 'CREATE VIEW v AS SELECT set_' || 'config(''app.tenant'', ''7'', true)'; END $$",
        "TABLE v",
    ),
    "default": (f"CREATE TABLE t (a text DEFAULT {SET})", "INSERT INTO t DEFAULT VALUES"),
    "domain": (f"CREATE DOMAIN d AS int CHECK ({SET} <> '')", "SELECT 1::d"),
}


def reused(tenant, *statements) -> bool:
    return visit(tenant, *statements)[0] == visit(tenant)[0]


@pytest.mark.parametrize(
    ("way", "dedicated"), [*((way, False) for way in WAYS), ("call", True)], ids=lambda value: str(value)
)
def test_a_setting_from_stored_code_does_not_reach_the_next_session(new_tenant, way, dedicated):
    tenant, (definition, use) = new_tenant(dedicated=dedicated), WAYS[way]
    eventually(lambda: reused(tenant), 10)
    tenant.admin.execute(definition)
    for _ in range(2):
        assert visit(tenant, use, UNSET)[1][-1] == "f"
        assert visit(tenant, UNSET)[1] == ["t"]


def test_nor_does_one_from_a_set_clause(tenant):
    tenant.admin.execute("CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1'")
    with tenant.gate.upstream() as server:
        schemas = "SELECT s.upstream FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id"
        (schema,) = server.execute(f"{schemas} WHERE account_name = %s AND d.name = 'shop'", [tenant.name]).fetchone()
        # PostgreSQL lets only a superuser name an unknown setting there.
        server.execute(f"ALTER FUNCTION {schema}.f() SET app.tenant = 7")
    assert [reused(tenant), reused(tenant)] == [False, False]


def test_nor_does_one_from_code_that_has_been_dropped_since(tenant):
    with tenant.connect() as session:
        tenant.admin.execute(function(f"PERFORM {SET}"))
        session.execute("SELECT f()")
        tenant.admin.execute("DROP FUNCTION f")
        pid = session.info.backend_pid
    heir, answers = visit(tenant, UNSET)
    assert (heir != pid, answers) == (True, ["t"])
    eventually(lambda: reused(tenant), 10)


@pytest.mark.parametrize("dedicated", [False, True])
def test_ordinary_code_and_a_neighbours_leave_pooling_alone(new_tenant, dedicated):
    tenant, neighbour = new_tenant(dedicated=dedicated), new_tenant()
    neighbour.admin.execute(function(f"PERFORM {SET}"))
    body = """
        -- set the time
        NEW.a := current_setting('app.tenant', true);
        SET LOCAL work_mem = '8MB';
        UPDATE public.t SET a = NEW.a WHERE t.a IS NULL;
        RETURN NEW
    """
    tenant.admin.execute(f"""
        CREATE TABLE t (id serial PRIMARY KEY, a text DEFAULT current_user);
        {function(body, "trigger")} SET search_path = public;
        CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f();
        CREATE VIEW v AS SELECT * FROM t WHERE a = current_setting('app.tenant', true)
    """)
    eventually(lambda: reused(tenant, "INSERT INTO t DEFAULT VALUES", "TABLE v"), 10)
