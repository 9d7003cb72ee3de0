"""Installing, upgrading and removing the catalog, straight on PostgreSQL."""

import secrets
from importlib.resources import files

import asyncpg
import pytest

from policy.errors import SqlError
from proxy.catalog import functions, install, load_builtins, relations, uninstall
from proxy.naming import Naming

ACLS = """
    SELECT oid::regclass::text, relacl::text FROM pg_class WHERE oid < 16384
    UNION ALL SELECT attrelid::regclass || attname, attacl::text FROM pg_attribute WHERE attacl IS NOT NULL
    UNION ALL SELECT oid::regprocedure::text, proacl::text FROM pg_proc WHERE oid < 16384
    UNION ALL SELECT nspname, nspacl::text FROM pg_namespace
    UNION ALL SELECT roleid::regrole::text, member::regrole::text FROM pg_auth_members
    ORDER BY 1, 2
"""

RIGHTS = """
    SELECT oid FROM pg_class WHERE oid < 16384 AND has_any_column_privilege($1::name, oid, 'SELECT')
    UNION ALL SELECT oid FROM pg_proc WHERE oid < 16384 AND has_function_privilege($1::name, oid, 'EXECUTE')
    ORDER BY 1
"""


@pytest.fixture
def naming():
    return Naming(f"rg{secrets.token_hex(4)}", "elsewhere")


@pytest.fixture
async def database(cluster):
    name = cluster.create_database()
    connection = await asyncpg.connect(cluster.dsn_for(name))
    await connection.execute((files("proxy.store") / "migrations" / "local_001.sql").read_text())
    yield connection
    await connection.close()
    with cluster.connect() as server:
        server.execute(f"DROP DATABASE {name}")


async def test_direct_roles_keep_their_rights_and_removal_restores_every_acl(database, naming):
    plain, aloof, tenant = f"plain_{naming.prefix}", f"aloof_{naming.prefix}", naming.user(1)
    await database.execute(
        f"""CREATE ROLE {plain}; CREATE ROLE {aloof} NOINHERIT; CREATE ROLE {tenant};
        REVOKE SELECT ON pg_proc FROM PUBLIC; GRANT SELECT ON pg_proc, pg_type TO {plain}"""
    )
    acls = await database.fetch(ACLS)
    rights = {role: await database.fetch(RIGHTS, role) for role in (plain, aloof)}

    for _ in range(2):
        await install(database, naming, adopted=True)
    assert {role: await database.fetch(RIGHTS, role) for role in rights} == rights
    assert not await database.fetchval("SELECT has_table_privilege($1::name, 'pg_class', 'SELECT')", tenant)

    late = f"late_{naming.prefix}"
    await database.execute(f"CREATE ROLE {late} NOINHERIT")
    await install(database, naming, adopted=True)
    assert await database.fetch(RIGHTS, late) == rights[aloof]

    await uninstall(database, naming)
    assert await database.fetch(ACLS) == acls


async def test_an_upgrade_keeps_what_depends_on_the_catalog_and_removal_refuses_to_drop_it(database, naming):
    await install(database, naming, adopted=False)
    await database.execute(
        """CREATE TABLE log (who name DEFAULT rolegate_catalog."current_user"());
        CREATE VIEW names AS SELECT relname FROM rolegate_catalog.pg_class;
        COMMENT ON SCHEMA rolegate_catalog IS 'an older version';
        DROP VIEW rolegate_catalog.pg_tables"""
    )
    await install(database, naming, adopted=False)
    assert "pg_tables" in (await load_builtins(database)).relations
    assert await database.fetchval("INSERT INTO log DEFAULT VALUES RETURNING who = current_user")
    with pytest.raises(SqlError, match=r"column who of table public\.log.*view public\.names"):
        await uninstall(database, naming)


async def test_installing_again_closes_what_was_opened(database, naming):
    await install(database, naming, adopted=False)
    await database.execute("GRANT SELECT ON information_schema.tables TO PUBLIC")
    await install(database, naming, adopted=False)
    assert not await database.fetchval("SELECT has_table_privilege('public', 'information_schema.tables', 'SELECT')")


async def test_every_overload_and_relation_is_accounted_for(database, naming):
    await install(database, naming, adopted=False)
    builtins = await load_builtins(database)
    signatures = "SELECT proname, pronargs, count(*) FROM pg_proc WHERE proname = ANY ($1) AND {} GROUP BY 1, 2"
    ours = await database.fetch(
        signatures.format("pronamespace = 'rolegate_catalog'::regnamespace"), builtins.functions
    )
    assert set(map(tuple, ours)) == set(
        map(tuple, await database.fetch(signatures.format("oid < 16384"), builtins.functions))
    )

    readable = await database.fetch(
        """SELECT relname FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind IN ('r', 'v')
        AND has_any_column_privilege('public', oid, 'SELECT')"""
    )
    untouched = {name for name, rule in relations.RULES.items() if isinstance(rule, relations.Untouched)}
    assert {name for (name,) in readable} <= untouched | relations.SESSION_STATE
    if database.get_server_version().major == 18:
        assert set(relations.RULES) - untouched <= builtins.relations
        assert set(functions.RULES) <= builtins.functions
