import asyncio
import contextvars
from dataclasses import replace

import pytest

from policy.accounts import IDS_PER_ACCOUNT, new_account
from policy.errors import SqlError
from proxy.store import UNREACHABLE
from tests.proxy.store.steps import VERIFIER, append, appended, comment, create_account, soon


async def test_racing_changes_are_each_made_once_and_seen_in_order(store, open_store, account):
    worker = await open_store(worker=True)
    seen = []
    worker.on_policy.append(lambda _: seen.append(worker.accounts[account.id]))
    writers = [store, worker, await open_store()]
    letters = "abcdefghijklmnopqr"
    await asyncio.gather(*(append(writers[n % 3], account, letter) for n, letter in enumerate(letters)))
    final = worker.accounts[account.id]
    assert sorted(final.comment) == list(letters)
    assert final.version == account.version + len(letters)
    assert all(final.comment.startswith(each.comment) for each in seen)
    assert [each.version for each in seen] == sorted(each.version for each in seen)


async def test_changes_that_lock_the_same_accounts_in_opposite_order_do_not_deadlock(store, open_store, account):
    other, second = await open_store(), await create_account(store)

    async def both(store, own, named):
        async with store.change(own.id, [named.name.upper()]) as change:
            change.write(appended(change, own, "x")[0] | appended(change, named, "x")[0], (), ())
        await change.publish()

    await asyncio.gather(*(both(*order) for order in [(store, account, second), (other, second, account)] * 3))
    assert await comment(store, account) == await comment(store, second) == "xxxxxx"


async def test_an_account_that_is_not_locked_cannot_be_written(store, account):
    other = await create_account(store)
    async with store.change(account.id) as change:
        with pytest.raises(ValueError, match="locked"):
            change.write({other.id: replace(other, comment="x")}, (), ())


async def test_a_direct_write_that_lost_its_lock_fails(store, open_store, account, upstream):
    other = await open_store()

    async def slowly():
        async with store.change(account.id) as change:
            upstream.execute("UPDATE rolegate.claim SET granted_at = granted_at - interval '1 min'")
            await append(other, account, "b")
            change.write(*appended(change, account, "a"))

    with pytest.raises(SqlError, match="too long"):
        await slowly()
    assert await comment(store, account) == "b"


async def test_an_account_can_be_replaced_by_one_of_its_name(store, open_store, account, upstream):
    worker = await open_store(worker=True)
    await append(store, account, "a")
    successor = new_account(iter(await store.new_ids(IDS_PER_ACCOUNT)), account.name, "admin", VERIFIER)
    async with store.change(None, [account.name]) as change:
        change.write({successor.id: successor, account.id: None}, (), ())
    await change.publish()
    assert account.id not in worker.accounts
    assert worker.account_named(account.name).id == successor.id
    assert not upstream.execute("SELECT FROM rolegate.history WHERE account_id = %s", [account.id]).rowcount
    with pytest.raises(SqlError, match="dropped"):
        await append(store, account, "b")


async def test_the_janitor_publishes_a_change_whose_worker_did_not(store, open_store, account, upstream):
    await open_store(worker=True)
    (role,) = await store.new_ids(1)
    async with store.change(account.id) as change:
        made = replace(account.roles[account.public_role], id=role, name="late")
        change.write({account.id: replace(account, roles={**account.roles, role: made})}, (), ())
    await soon(lambda: upstream.execute("SELECT FROM pg_roles WHERE rolname = %s", [store.naming.role(role)]).rowcount)


async def test_a_process_that_went_quiet_on_the_wall_cannot_go_on_with_its_old_version(
    store, open_store, account, upstream, monkeypatch
):
    other = await open_store()
    monkeypatch.setattr("proxy.store.changes.claims._HEARTBEAT", 600)
    async with store.hold_wall(account.id):

        async def pause_in_the_middle():
            async with store.connect(store.naming.home) as connection:
                upstream.execute("UPDATE rolegate.claim SET seen_at = seen_at - interval '1 min'")
                await asyncio.create_task(append(other, account, "b"), context=contextvars.Context())
                await connection.execute("SELECT")

        with pytest.raises(UNREACHABLE):
            await pause_in_the_middle()
        with pytest.raises(ConnectionError, match="taken away"):
            await store.prepare(store.naming.home)
