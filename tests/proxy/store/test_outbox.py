"""A change happens if and only if the client's transaction commits, whatever becomes of the worker."""

import asyncio
import uuid

import asyncpg
import pytest

from proxy.store.changes.outbox import WRITE, Outbox
from tests.proxy.store.steps import append, appended, comment, create_account, log_in, soon


@pytest.fixture
async def client(store, account):
    connection = await log_in(store, account)
    yield connection
    connection.terminate()


async def send(change, account, client, text):
    sql, parameters = change.outbox(*appended(change, account, text))
    await client.execute("BEGIN")
    await client.execute(sql, *parameters)
    return parameters


async def die_after(store, account, step):
    """Take the lock, do `step`, and vanish without leaving the block."""
    stepped = asyncio.Event()

    async def work():
        async with store.change(account.id) as change:
            await step(change)
            stepped.set()
            await asyncio.Future()

    task = asyncio.create_task(work())
    await asyncio.wait([task, asyncio.create_task(stepped.wait())], return_when=asyncio.FIRST_COMPLETED)
    assert not task.done(), task.exception()
    await store.close()
    return task


@pytest.mark.parametrize(("ending", "expected"), [("COMMIT", "a"), ("ROLLBACK", "")])
async def test_the_change_and_its_history_follow_the_transaction(store, account, client, upstream, ending, expected):
    async with store.change(account.id) as change:
        await send(change, account, client, "a")
        await client.execute(ending)
    await change.publish()
    assert change.committed == bool(expected)
    assert store.accounts[account.id].comment == expected
    history = upstream.execute("SELECT entry, affected FROM rolegate.history WHERE account_id = %s", [account.id])
    assert history.fetchall() == ([({"statement": "a"}, [account.id])] if expected else [])


async def test_a_tenant_can_neither_read_nor_forge_nor_replay_a_change(store, account, client):
    other = await log_in(store, account)
    async with store.change(account.id, upstream=store.naming.home, backend=client.get_server_pid()) as change:
        sql, (terms, sealed, token) = change.outbox(*appended(change, account, "a"))
        assert b"SCRAM" not in sealed
        for forged in [
            (uuid.uuid4().bytes + terms[16:], sealed, token),
            (terms[:24] + bytes(4), sealed, token),
            (terms, sealed + b"x", token),
            (terms + sealed[:1], sealed[1:], token),
            (terms, sealed, bytes(32)),
            (terms, None, token),
            (terms, sealed, None),
            (None, None, None),
        ]:
            with pytest.raises(asyncpg.InsufficientPrivilegeError, match="only the proxy"):
                await client.execute(sql, *forged)
        with pytest.raises(asyncpg.InsufficientPrivilegeError, match="only the proxy"):
            await other.execute(sql, terms, sealed, token)
        await client.execute(sql, terms, sealed, token)
    with pytest.raises(asyncpg.SerializationError):
        await client.execute(sql, terms, sealed, token)
    await other.close()
    assert await comment(store, account) == "a"


async def test_a_token_is_void_after_its_rollback_and_after_its_minute(store, account, client):
    async with store.change(account.id) as change:
        parameters = await send(change, account, client, "a")
        await client.execute("ROLLBACK")
    with pytest.raises(asyncpg.SerializationError):
        await client.execute(WRITE, *parameters)
    now = await client.fetchval("SELECT extract(epoch FROM now())::bigint")
    outbox = Outbox(store._pool, store._keys)
    await client.execute(WRITE, *outbox.parameters(uuid.uuid4(), now - 30, 0, b"{}"))
    with pytest.raises(asyncpg.SerializationError):
        await client.execute(WRITE, *outbox.parameters(uuid.uuid4(), now - 70, 0, b"{}"))


async def test_tenants_have_no_right_on_the_store(store, client, upstream):
    tables = upstream.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'rolegate'").fetchall()
    assert {("account",), ("secret",), ("outbox",)} <= set(tables)
    calls = ["channel()", "check_key('')", "close_outbox(NULL)", "write_change(NULL, NULL)", "announce(NULL)"]
    for target in [*calls, *(name for (name,) in tables)]:
        with pytest.raises(asyncpg.InsufficientPrivilegeError, match="permission denied for"):
            await client.execute(f"SELECT FROM rolegate.{target}")


@pytest.mark.parametrize("database", ["postgres", "shop"], ids=["shared", "dedicated"])
async def test_a_change_that_committed_as_its_worker_died_is_finished_at_the_next_start(store, open_store, database):
    account = await create_account(store, dedicated=database == "shop")
    client = await log_in(store, account, database)

    async def commit(change):
        await send(change, account, client, "a")
        await client.execute("COMMIT")

    doomed = await die_after(store, account, commit)
    await client.close()
    assert (await open_store()).accounts[account.id].comment == "a"
    doomed.cancel()


async def test_the_janitor_finishes_it_too(store, open_store, account, client):
    worker = await open_store(worker=True)

    async def commit(change):
        await send(change, account, client, "a")
        await client.execute("COMMIT")

    doomed = await die_after(store, account, commit)
    await soon(lambda: worker.accounts[account.id].comment == "a")
    doomed.cancel()


async def test_a_commit_still_in_flight_comes_before_the_next_change(store, open_store, account, client, upstream):
    survivor = await open_store()
    doomed = await die_after(store, account, lambda change: send(change, account, client, "a"))
    following = asyncio.create_task(append(survivor, account, "b"))
    closing = "SELECT FROM pg_stat_activity WHERE query LIKE 'SELECT rolegate.close_outbox%' AND state = 'active'"
    await soon(lambda: upstream.execute(closing).rowcount)
    await client.execute("COMMIT")
    await following
    assert await comment(survivor, account) == "ab"
    doomed.cancel()


async def test_a_commit_that_stalls_is_ended_and_holds_up_no_other_account(store, open_store, account, client):
    other = await open_store()
    bystander = await create_account(store)
    async with store.change(account.id) as change:
        await send(change, account, client, "a")
        following = asyncio.create_task(append(other, account, "b"))
        await append(store, bystander, "c")
        await append(other, bystander, "d")
        assert not following.done()
        await following
        await soon(client.is_closed)
    assert not change.committed
    assert (await comment(store, account), await comment(store, bystander)) == ("b", "cd")


async def test_a_holder_that_lost_its_lock_writes_nothing(store, open_store, account, client, upstream):
    other = await open_store()
    async with store.change(account.id) as change:
        upstream.execute("UPDATE rolegate.claim SET granted_at = granted_at - interval '1 min'")
        await append(other, account, "b")
        with pytest.raises(asyncpg.SerializationError):
            await send(change, account, client, "a")
    assert not change.committed
    assert await comment(store, account) == "b"


async def test_the_purge_keeps_an_old_change_that_nobody_has_written_yet(store, open_store, account, client, upstream):
    sweeper = await open_store()
    async with store.change(account.id) as change:
        await send(change, account, client, "a")
        await client.execute("COMMIT")
        upstream.execute("UPDATE rolegate.outbox SET written_at = written_at - interval '1 day'")
        await sweeper._janitor.purge()
    assert await comment(store, account) == "a"
    await sweeper._janitor.purge()
    assert upstream.execute("SELECT count(*) FROM rolegate.outbox").fetchone() == (0,)
