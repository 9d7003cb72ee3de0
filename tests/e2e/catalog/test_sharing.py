"""Channels, advisory locks, large objects and other sessions stay within a tenant."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support.gate import run
from tests.support.refusals import refused_upstream
from tests.support.waiting import eventually


def one(connection, query, *parameters):
    return connection.execute(query, parameters or None).fetchone()[0]


@pytest.fixture
def outsiders(tenant, new_tenant):
    """Sessions in another account, and in another database of the tenant's own."""
    return new_tenant().admin, tenant.connect(database="postgres")


@pytest.mark.parametrize("channel", ["jobs", "Größe", "c" * 63])
def test_a_notification_reaches_only_its_own_database(tenant, outsiders, channel):
    listener = tenant.connect()
    listener.execute(f'LISTEN "{channel}"')
    for outsider in outsiders:
        outsider.execute(f"NOTIFY \"{channel}\", 'foreign'")
        outsider.execute("SELECT pg_notify(%s, 'foreign')", [channel])
    tenant.admin.execute("SELECT pg_notify(%s, 'function')", [channel])
    tenant.admin.execute(f"NOTIFY \"{channel}\", 'statement'")
    heard = [(each.channel, each.payload) for each in listener.notifies(timeout=30, stop_after=2)]
    assert heard == [(channel, "function"), (channel, "statement")]


def test_listening_channels_have_client_names(tenant):
    tenant.admin.execute("LISTEN jobs")
    assert one(tenant.admin, "SELECT pg_listening_channels()") == "jobs"


@pytest.mark.parametrize(
    ("key", "shown"), [("72707369", (0, 72707369, 1)), ("-1", (2**32 - 1, 2**32 - 1, 1)), ("3, -4", (3, 2**32 - 4, 2))]
)
def test_an_advisory_lock_excludes_only_its_own_database(tenant, outsiders, key, shown):
    colleague = tenant.connect()
    tenant.admin.execute(f"SELECT pg_advisory_lock({key})")
    assert one(colleague, f"SELECT pg_try_advisory_xact_lock_shared({key})") is False
    for outsider in outsiders:
        assert one(outsider, f"SELECT pg_try_advisory_lock({key})") is True
    locks = """SELECT classid, objid, objsubid FROM pg_locks
        WHERE locktype = 'advisory' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
    assert colleague.execute(locks).fetchall() == [shown]
    assert one(tenant.admin, f"SELECT pg_advisory_unlock({key})") is True
    assert one(colleague, f"SELECT pg_try_advisory_lock({key})") is True


def test_a_large_object_exists_only_in_its_own_database(tenant, outsiders):
    blob = one(tenant.admin, "SELECT lo_from_bytea(0, 'private')")
    assert one(tenant.admin, "SELECT array_agg(oid) FROM pg_largeobject_metadata") == [blob]
    for outsider in outsiders:
        assert one(outsider, "SELECT count(*) FROM pg_largeobject_metadata") == 0
        for call in "lo_get({})", "lo_put({}, 0, 'x')", "lo_open({}, 262144)", "lo_unlink({})":
            with refused_upstream("does not exist", sqlstate="42704"):
                outsider.execute(f"SELECT {call.format(blob)}")
    with refused_upstream("permission denied"):
        outsiders[0].execute(f"DO $$ BEGIN EXECUTE 'SELECT lo_' || 'get({blob})'; END $$")
    with refused_upstream("permission denied"):
        tenant.user("ann", "clerk").execute(f"SELECT lo_get({blob})")
    assert one(tenant.admin, f"SELECT lo_get({blob})") == b"private"


@pytest.mark.parametrize("dedicated", [False, True])
def test_psql_imports_and_exports_a_large_object(new_tenant, tmp_path, dedicated):
    tenant = new_tenant(dedicated=dedicated)
    tenant.user("ann", "clerk")
    (tmp_path / "in").write_bytes(bytes(range(256)) * 100)
    script = f"\\lo_import {tmp_path}/in\n\\lo_export :LASTOID {tmp_path}/out\n\\lo_list\n"
    done = tenant.psql("-At", input=script, user="ann")
    assert done.stderr == ""
    assert "|clerk|" in done.stdout
    assert (tmp_path / "out").read_bytes() == (tmp_path / "in").read_bytes()


def test_a_large_object_is_dumped_and_keeps_its_number_in_a_dedicated_database(cluster, tenant, new_tenant):
    blob = one(tenant.admin, "SELECT lo_from_bytea(0, 'kept')")
    new_tenant().admin.execute("SELECT lo_from_bytea(0, 'foreign')")
    dump = run(cluster.bin("pg_dump"), "-d", tenant.dsn())
    other = new_tenant(dedicated=True)
    restored = other.psql("--set=ON_ERROR_STOP=1", input=dump.stdout)
    assert (dump.stderr, restored.stderr) == ("", "")
    assert other.admin.execute("SELECT oid, lo_get(oid) FROM pg_largeobject_metadata").fetchall() == [(blob, b"kept")]


def test_code_locks_and_notifies_within_its_own_database(tenant, outsiders):
    listener = tenant.connect()
    listener.execute("LISTEN jobs")
    block = "DO $$ BEGIN ASSERT pg_try_advisory_lock(7); NOTIFY jobs, '{0}'; PERFORM pg_notify('jobs', '{0}!'); END $$"
    for session in outsiders:
        session.execute(block.format("foreign"))
    tenant.admin.execute(block.format("own"))
    assert [each.payload for each in listener.notifies(timeout=30, stop_after=2)] == ["own", "own!"]
    assert one(listener, "SELECT pg_try_advisory_lock(7)") is False


def test_dropping_a_database_drops_its_large_objects(gate, tenant):
    blob = one(tenant.admin, "SELECT lo_create(0)")
    tenant.admin.close()
    tenant.connect(database="postgres").execute("DROP DATABASE shop")
    with gate.upstream() as upstream:
        eventually(lambda: not one(upstream, "SELECT count(*) FROM pg_largeobject_metadata WHERE oid = %s", blob))


def test_activity_shows_the_accounts_sessions(tenant, outsiders):
    ann = tenant.user("ann", "clerk")
    sessions = ann, tenant.admin, *outsiders
    pids = [one(session, "SELECT pg_backend_pid()") for session in sessions]
    query = """SELECT usename, datname, query = '<insufficient privilege>' FROM pg_stat_activity
        WHERE pid = ANY (%s) ORDER BY 1, 2"""
    expected = [("admin", "postgres"), ("admin", "shop"), ("ann", "shop")]
    assert ann.execute(query, [pids]).fetchall() == [(*row, row[0] != "ann") for row in expected]
    assert tenant.admin.execute(query, [pids]).fetchall() == [(*row, False) for row in expected]


def test_a_user_cancels_and_ends_their_own_sessions(tenant):
    ann, sleeper = tenant.user("ann", "clerk"), tenant.connect("ann")
    pid = one(sleeper, "SELECT pg_backend_pid()")
    with ThreadPoolExecutor() as threads:
        sleeping = threads.submit(sleeper.execute, "SELECT pg_sleep(60)")
        eventually(lambda: one(ann, "SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = %s", pid))
        assert one(ann, "SELECT pg_cancel_backend(%s)", pid) is True
        with pytest.raises(psycopg.errors.QueryCanceled):
            sleeping.result()
    assert one(ann, "SELECT pg_terminate_backend(%s, 30000)", pid) is True
    with pytest.raises(psycopg.OperationalError):
        sleeper.execute("SELECT 1")


def test_only_an_admin_of_the_account_ends_another_users_session(tenant, outsiders):
    ann, bob = tenant.user("ann", "clerk"), tenant.user("bob", "clerk")
    pid = one(ann, "SELECT pg_backend_pid()")
    assert one(outsiders[0], "SELECT pg_terminate_backend(%s)", pid) is False
    with refused_upstream("another user"):
        bob.execute("SELECT pg_terminate_backend(%s)", [pid])
    assert one(ann, "SELECT 1") == 1
    assert one(tenant.admin, "SELECT pg_terminate_backend(%s, 30000)", pid) is True
    with pytest.raises(psycopg.OperationalError):
        ann.execute("SELECT 1")


@pytest.mark.parametrize("dedicated", [False, True])
def test_no_process_outside_the_account_can_be_signalled(gate, new_tenant, dedicated):
    """The others include a namesake's open session, a pooled connection, the proxy's own and the server's."""
    tenant, neighbour = new_tenant(dedicated=dedicated), new_tenant()
    with neighbour.connect() as closed:
        pooled = one(closed, "SELECT pg_backend_pid()")
    own = one(tenant.admin, "SELECT array_agg(pid) FROM pg_stat_activity")
    with gate.upstream() as upstream:
        is_idle = "SELECT count(*) FROM pg_stat_activity WHERE pid = %s AND query ~ 'setseed' AND state = 'idle'"
        eventually(lambda: one(upstream, is_idle, pooled))
        others = one(upstream, "SELECT array_agg(pid) FROM pg_stat_activity WHERE pid <> ALL (%s)", own)
        assert {pooled, one(neighbour.admin, "SELECT pg_backend_pid()"), upstream.info.backend_pid} <= set(others)
        for function in "pg_cancel_backend", "pg_terminate_backend":
            assert one(tenant.admin, f"SELECT bool_or({function}(pid)) FROM unnest(%s::int[]) pid", others) is False
            with refused_upstream("permission denied"):
                tenant.admin.execute(f"DO $$ BEGIN EXECUTE 'SELECT {function}({pooled})'; END $$")
        assert one(upstream, is_idle, pooled)
    assert one(neighbour.admin, "SELECT 1") == 1
