"""Rolegate's own SQL runs as roles that PostgreSQL refuses whatever is a tenant's."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from proxy.trust.roles import DEFINERS, Service
from tests.e2e.rights.holes import HOLES, dynamic
from tests.support.refusals import refused_upstream
from tests.support.tenant import Tenant

OURS = "::regnamespace::text ~ '^rolegate(_(catalog|information|wall|anchor))?$'"
SUPERUSERS = f"""
    SELECT name FROM (
        SELECT oid::regprocedure::text, proowner FROM pg_proc WHERE prosecdef AND pronamespace{OURS}
        UNION ALL SELECT oid::regclass::text, relowner FROM pg_class WHERE relkind = 'v' AND relnamespace{OURS}
    ) AS lending (name, owner) JOIN pg_roles r ON r.oid = owner WHERE rolsuper OR rolbypassrls OR rolcanlogin
"""


@pytest.fixture(scope="module", params=["shared", "dedicated"])
def shop(request, gate):
    with Tenant(gate, dedicated=request.param == "dedicated") as tenant:
        yield tenant


@pytest.fixture
def upstream(shop):
    with shop.gate.upstream() as home:
        query = "SELECT upstream FROM rolegate.database WHERE account_name = %s AND name = 'shop'"
        (name,) = home.execute(query, [shop.name]).fetchone()
    with shop.gate.upstream(name) as connection:
        connection.execute("SET search_path = pg_catalog")
        yield connection


def prefix(upstream):
    return upstream.execute("SELECT prefix FROM rolegate.secret").fetchone()[0]


@pytest.mark.parametrize("hole", HOLES)
def test_a_known_way_to_the_superuser_leads_only_to_the_tenant(shop, hole):
    assert hole(shop.connect) == {"accountadmin"}


def test_nothing_lends_a_superusers_rights(upstream):
    assert upstream.execute(SUPERUSERS).fetchall() == []


def test_the_manual_lists_every_function_that_has_more_than_the_readers_rights(upstream):
    manual = (Path(__file__).parents[3] / "docs" / "security.md").read_text()
    listed = re.findall(r"`([\w*]+)`", manual)
    elevated = upstream.execute(
        f"""SELECT DISTINCT proname FROM pg_proc WHERE prosecdef AND pronamespace{OURS}
            AND pg_get_userbyid(proowner) !~ '_(reader|k[0-9]+)$'"""
    ).fetchall()
    assert len(elevated) >= sum(map(len, DEFINERS.values()))
    assert [name for (name,) in elevated if not any(fnmatchcase(name, each) for each in listed)] == []


@pytest.mark.parametrize("service", [each for each in Service if each is not Service.TENANT])
def test_postgresql_refuses_a_service_role_what_is_a_tenants(shop, upstream, service):
    shop.admin.execute(
        f"""CREATE TABLE rows_{service} (); CREATE FUNCTION code_{service}() RETURNS int RETURN 1;
            GRANT SELECT ON TABLE rows_{service} TO PUBLIC; GRANT EXECUTE ON FUNCTION code_{service} TO PUBLIC"""
    )
    query = "SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = %s"
    (schema,) = upstream.execute(query, [f"rows_{service}"]).fetchone()
    upstream.execute(f"SET ROLE {prefix(upstream)}_{service}")
    for statement in (
        f"TABLE {schema}.rows_{service}",
        f"SELECT {schema}.code_{service}()",
        "SELECT query_to_xml('SELECT 1', true, true, '')",
        "SELECT ts_rewrite('a', 'SELECT ''a''::tsquery, ''a''::tsquery')",
        "TABLE rolegate.secret",
    ):
        with refused_upstream():
            upstream.execute(statement)


def test_the_reader_reads_no_values_and_changes_nothing(upstream):
    upstream.execute(f"SET ROLE {prefix(upstream)}_reader")
    assert upstream.execute("SELECT FROM pg_class").rowcount
    for statement in ("TABLE pg_statistic", "TABLE pg_authid", "TABLE pg_largeobject", "DELETE FROM rolegate.rule"):
        with refused_upstream():
            upstream.execute(statement)


def test_whatever_a_tenant_can_call_has_its_names_bound(upstream):
    """A SQL-standard body is bound when it is made."""
    loose = upstream.execute(
        f"""SELECT proname, prosecdef FROM pg_proc p
            WHERE pronamespace{OURS} AND prosqlbody IS NULL AND prosrc NOT IN ('', 'SELECT $1')
            AND (prosecdef OR has_function_privilege(%s, oid, 'EXECUTE') OR prorettype = 'event_trigger'::regtype)
            AND NOT coalesce('search_path=pg_catalog, pg_temp' = ANY (proconfig), false)""",
        [f"{prefix(upstream)}_tenant"],
    ).fetchall()
    # These name nothing, or need their caller's path and give each name a schema. All run with the caller's rights.
    names = {"ballast", "many", "current_setting", "set_config", "with_keys_loaded", "on_sequence_start"}
    assert set(loose) == {(name, False) for name in names}


def test_every_variables_type_is_bound_whoever_compiles_the_function(upstream):
    keywords = "bigint|integer|boolean|smallint"
    declared = rf"\s*\w+ (constant )?(pg_catalog\.|rolegate\w*\.|({keywords})\b)"
    # The store's own function never runs on a client's connection.
    query = f"SELECT proname, prosrc FROM pg_proc WHERE pronamespace{OURS} AND proname <> 'write_change'"
    variables = [
        (name, line)
        for name, source in upstream.execute(query)
        for block in re.findall(r"(?s)\bDECLARE\b(.*?)\bBEGIN\b", re.sub(r"--.*|'[^']*'", "", source))
        for line in block.split(";")[:-1]
    ]
    assert len(variables) > 100
    assert [each for each in variables if not re.match(declared, each[1])] == []


def test_quoting_all_identifiers_hides_nothing_from_the_event_triggers(shop):
    user = shop.user("quoter", "quoters")
    shop.admin.execute("GRANT CREATE VIEW ON DATABASE shop TO quoters")
    user.execute("SET quote_all_identifiers = on; CREATE VIEW quoted AS SELECT 1")
    assert [row[3] for row in shop.admin.execute("SHOW GRANTS ON VIEW quoted")] == ["quoters"]
    with refused_upstream("CREATE TABLE"):
        dynamic(user, "CREATE TABLE unasked ()")


def test_another_meaning_of_backslashes_hides_nothing_from_the_event_triggers(tenant):
    user = tenant.user("local", "locals")
    tenant.admin.execute("GRANT ALL ON DATABASE shop TO locals")
    tenant.admin.execute("CREATE FUNCTION f() RETURNS int SECURITY DEFINER RETURN 1")
    path = f"rg_0_{'0' * 16}"
    replacing = f"CREATE OR REPLACE FUNCTION f() RETURNS int SECURITY DEFINER SET search_path = {path} RETURN 2"
    with refused_upstream("use another database"):
        dynamic(user, f"SET LOCAL standard_conforming_strings = off; {replacing}")


@pytest.mark.parametrize("statement", ["GRANT EXECUTE ON FUNCTION {}.plant TO PUBLIC", "CREATE TABLE {}.planted ()"])
def test_code_that_maintenance_runs_outside_the_proxy_is_held_by_the_event_triggers(shop, upstream, statement):
    """Autovacuum does what this ANALYZE does."""
    shop.admin.execute("""
        DROP TABLE IF EXISTS analysed; CREATE TABLE analysed AS SELECT 'SELECT' AS statement;
        CREATE OR REPLACE FUNCTION plant(text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; RETURN 1; END';
        CREATE OR REPLACE FUNCTION innocent(text) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN public.plant($1); END';
        CREATE STATISTICS planting ON (innocent(statement)) FROM analysed
    """)
    (schema,) = upstream.execute(
        "SELECT pronamespace::regnamespace::text FROM pg_proc WHERE proname = 'plant'"
    ).fetchone()
    upstream.execute(f"UPDATE {schema}.analysed SET statement = %s", [statement.format(schema)])
    with refused_upstream("permission denied: "):
        upstream.execute(f"ANALYZE {schema}.analysed")


def test_a_partition_key_that_the_reader_could_run_is_not_loaded_by_it(shop, upstream):
    """The function stands for an extension's, or one from before adoption."""
    shop.admin.execute("CREATE FUNCTION open() RETURNS int IMMUTABLE RETURN 1; CREATE TABLE leaf (a int)")
    (function,) = upstream.execute("SELECT oid::regprocedure::text FROM pg_proc WHERE proname = 'open'").fetchone()
    asking, question = shop.connect(), "SELECT pg_get_partition_constraintdef('leaf'::regclass)"
    asking.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    shop.admin.execute("CREATE TABLE root (a int) PARTITION BY LIST ((a + open()))")
    shop.admin.execute("ALTER TABLE root ATTACH PARTITION leaf FOR VALUES IN (1)")
    assert "a + 1" in shop.admin.execute(question).fetchone()[0]
    upstream.execute(f"GRANT EXECUTE ON FUNCTION {function} TO PUBLIC")
    assert [each.execute(question).fetchone() for each in (asking, shop.admin)] == [(None,), (None,)]
    asking.execute("ROLLBACK")
    shop.admin.execute("DROP TABLE root; DROP FUNCTION open")


def test_the_lock_that_ddl_takes_is_not_shown(shop):
    with shop.admin.transaction(force_rollback=True):
        shop.admin.execute("CREATE TABLE locking (); SELECT pg_advisory_xact_lock(7)")
        assert shop.admin.execute("SELECT objid FROM pg_locks WHERE locktype = 'advisory'").fetchall() == [(7,)]


def test_a_schema_cannot_be_made_for_a_role_that_does_not_exist(shop):
    with refused_upstream("owner", sqlstate="42704"):
        dynamic(shop.admin, "SELECT rolegate.create_schema('orphan', false, 999999999)")
