import asyncio
import secrets

import pytest

from proxy.store import StartupError, Store
from proxy.store.server import migrations
from tests.proxy.store.steps import create_account, log_in, soon
from tests.support.cluster import free_port


async def test_stores_that_start_at_once_make_one_installation_and_one_password(cluster):
    home = f'Home "{secrets.token_hex(4)}"'
    stores = await asyncio.gather(*(Store.open(cluster.dsn, root_password=None, home=home) for _ in range(3)))
    for store in stores:
        await store.close()
    assert len({(store.naming, store.session_key, store.account_named("SYS").id) for store in stores}) == 1
    assert sum(store.generated_root_password is not None for store in stores) == 1


async def test_an_unusable_upstream_gets_one_clear_line(cluster):
    plain = f"plain_{secrets.token_hex(4)}"
    occupied = cluster.create_database()
    with cluster.connect(occupied) as connection:
        connection.execute(f"CREATE ROLE {plain} LOGIN CREATEDB CREATEROLE PASSWORD 'hunter2'; CREATE TABLE theirs ()")
    for dsn, home, complaint in [
        (f"host=127.0.0.1 port={free_port()} user=u password=hunter2", "unused", "127.0.0.1"),
        (cluster.dsn_for("postgres", plain, "hunter2"), "unused", "superuser"),
        (cluster.dsn_for("postgres", plain, "hunter2x"), "unused", "password authentication failed"),
        (cluster.dsn, occupied, "holds other data"),
        (cluster.dsn, "postgres", "a name of its own"),
        (cluster.dsn, "x" * 64, "a name of its own"),
    ]:
        with pytest.raises(StartupError, match=complaint) as caught:
            await Store.open(dsn, root_password=None, home=home)
        assert "\n" not in str(caught.value)
        assert "hunter2" not in str(caught.value)


async def test_a_visitor_creates_no_installation(cluster, upstream):
    with pytest.raises(StartupError, match="not installed"):
        await Store.open(cluster.dsn, root_password=None, home="mistyped", visiting=True)
    assert not upstream.execute("SELECT FROM pg_database WHERE datname = 'mistyped'").rowcount


async def test_a_host_that_is_down_is_passed_over(cluster, open_store):
    store = await open_store(dsn=cluster.dsn.replace("@", f"@127.0.0.1:{free_port()},"))
    assert store.address == (cluster.host, cluster.port)


async def test_a_newer_format_is_refused_at_start_and_ends_a_running_workers_lease(open_store, upstream):
    worker = await open_store(worker=True)
    upstream.execute("UPDATE rolegate.format SET version = version + 1 WHERE part = 'home'")
    try:
        with pytest.raises(StartupError, match="newer Rolegate"):
            await open_store()
        await soon(lambda: worker.lease_until == 0 and not worker.ready)
    finally:
        upstream.execute("UPDATE rolegate.format SET version = version - 1 WHERE part = 'home'")
    assert await worker.wait_for_lease(10)


async def test_an_older_format_is_upgraded_once_and_a_failed_upgrade_leaves_nothing(open_store, upstream, monkeypatch):
    released = migrations.scripts

    def add_migration(script):
        monkeypatch.setattr(migrations, "scripts", lambda part: released(part) + ((script,) if part == "home" else ()))

    add_migration("CREATE TABLE rolegate.upgraded (); SELECT 1 / 0")
    with pytest.raises(StartupError, match="division by zero"):
        await open_store()
    add_migration("CREATE TABLE rolegate.upgraded ()")
    try:
        await asyncio.gather(open_store(), open_store())
        version = upstream.execute("SELECT version FROM rolegate.format WHERE part = 'home'").fetchone()
        assert version == (len(released("home")) + 1,)
    finally:
        upstream.execute("UPDATE rolegate.format SET version = %s WHERE part = 'home'", [len(released("home"))])
    upstream.execute("DROP TABLE rolegate.upgraded")


async def test_a_schema_that_only_looks_like_ours_is_not_trusted(cluster, store):
    database = cluster.create_database()
    with cluster.connect(database) as connection:
        connection.execute("CREATE SCHEMA rolegate AUTHORIZATION pg_monitor; CREATE TABLE rolegate.format ()")
    with pytest.raises(StartupError, match="did not make"):
        await store.prepare(database)


async def test_default_privileges_do_not_give_away_the_secrets(cluster, store):
    database = cluster.create_database()
    with cluster.connect(database) as connection:
        connection.execute("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC")
        connection.execute("ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO PUBLIC")
        await store.prepare(database)
        check = """SELECT has_table_privilege(%(r)s, 'rolegate.secret', 'SELECT'),
                          has_schema_privilege(%(r)s, 'rolegate', 'CREATE')"""
        assert connection.execute(check, {"r": f"{store.naming.prefix}_tenant"}).fetchone() == (False, False)


async def test_stored_settings_do_not_reach_administrative_connections(open_store, upstream, home):
    for setting in ("search_path = public", "default_transaction_read_only = on", "statement_timeout = 1"):
        upstream.execute(f"ALTER DATABASE {home} SET {setting}")
    try:
        store = await open_store()
        async with store.connect(home) as connection:
            await connection.execute("SET search_path = public; SET ROLE pg_monitor")
        async with store.connect(home) as connection:
            assert await connection.fetchval("SHOW search_path") == "pg_catalog, pg_temp"
            assert await connection.fetchval("SHOW role") == "none"
        await create_account(store)
    finally:
        upstream.execute(f"ALTER DATABASE {home} RESET ALL")


async def test_a_login_that_altered_itself_is_repaired(store, account, upstream, home):
    role = store.naming.user(account.user_named("admin").id)
    session = await log_in(store, account)
    await session.execute(f"ALTER ROLE {role} PASSWORD 'mine'; ALTER ROLE {role} SET work_mem = '1GB'")
    await session.execute(f"ALTER ROLE {role} IN DATABASE {home} SET statement_timeout = 1")
    await session.close()
    await store.repair_login(account.user_named("admin").id)
    await (await log_in(store, account)).close()
    assert not upstream.execute("SELECT FROM pg_db_role_setting WHERE setrole = %s::regrole", [role]).rowcount
