import asyncio
import time

from policy.model import Actor
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import ObjectType, Privilege
from proxy.naming import upstream_schema
from tests.proxy.store.steps import append, create_account, log_in, soon


async def test_every_worker_has_a_change_when_it_returns_and_reloads_only_that_account(store, open_store, account):
    bystander = await create_account(store)
    workers = [await open_store(worker=True) for _ in range(2)]
    untouched = [worker.accounts[bystander.id] for worker in workers]
    told = []
    for worker in workers:
        worker.on_policy.append(told.append)
    for expected in ("x", "xx", "xxx"):
        await append(store, account, "x")
        assert [worker.accounts[account.id].comment for worker in workers] == [expected] * 2
    assert set(told) == {account.id}
    assert [worker.accounts[bystander.id] for worker in workers] == untouched


async def test_a_worker_that_stops_gives_up_its_lease(open_store, upstream):
    worker = await open_store(worker=True)
    leases = "SELECT count(*) FROM rolegate.worker WHERE expires_at > now()"
    assert worker.ready
    assert time.monotonic() < worker.lease_until < time.monotonic() + 5
    assert upstream.execute(leases).fetchone() == (1,)
    await worker.close()
    assert not worker.ready
    assert not await worker.wait_for_lease(0.01)
    assert upstream.execute(leases).fetchone() == (0,)


async def test_a_change_waits_out_the_lease_of_a_silent_worker(store, account, upstream):
    upstream.execute("INSERT INTO rolegate.worker VALUES ('silent', 0, now() + interval '1 s')")
    await append(store, account, "x")
    assert upstream.execute("DELETE FROM rolegate.worker WHERE name = 'silent' AND expires_at < now()").rowcount


async def test_notifications_are_only_hints(store, open_store, account, upstream):
    worker = await open_store(worker=True)
    for junk in ("policy", "ask nonsense", "-1", "9" * 5000, "\N{SUPERSCRIPT TWO}"):
        upstream.execute("SELECT pg_notify(rolegate.channel(), %s)", [junk])
    await asyncio.sleep(0.1)
    upstream.execute(
        """
        WITH moved AS (UPDATE rolegate.revision SET latest = latest + 1 RETURNING latest)
        UPDATE rolegate.account SET ticket = gen_random_uuid(), revision = (SELECT latest FROM moved),
            document = jsonb_set(document::jsonb, '{comment}', '"unannounced"') WHERE id = %s
        """,
        [account.id],
    )
    await soon(lambda: worker.accounts[account.id].comment == "unannounced")
    assert worker.ready


async def test_an_unreadable_document_shuts_out_only_its_account(open_store, account, upstream):
    upstream.execute("UPDATE rolegate.account SET document = '{}' WHERE id = %s", [account.id])
    worker = await open_store(worker=True)
    assert account.id not in worker.accounts
    assert worker.account_named("sys")


async def test_a_worker_hears_of_ddl_in_any_database_that_it_uses(store, open_store):
    account = await create_account(store, dedicated=True)
    worker = await open_store(worker=True)
    for database in account.databases.values():
        await worker.watch(store.naming.upstream_database(database))
        heard = []
        worker.on_catalog.append(heard.append)
        client = await log_in(store, account, database.name)
        await client.execute(f"CREATE TABLE {upstream_schema(database, 'public')}.orders ()")
        await client.close()
        await soon(lambda: database.id in heard)  # noqa: B023
        assert await worker.schemas(database) == {upstream_schema(database, "public"): "public"}


async def test_peers_answer_with_more_than_a_notification_holds(open_store):
    workers = [await open_store(worker=True) for _ in range(3)]
    for number, worker in enumerate(workers):

        async def echo(payload, number=number):
            return {"from": number, **payload} if number < 2 else None

        worker.peers.handle("echo", echo)
    text = "é'\0" * 10_000
    assert await workers[1].peers.ask("echo", {"text": text}) == [{"from": 1, "text": text}, {"from": 0, "text": text}]


async def test_a_peer_that_never_answers_is_left_out(open_store):
    asker, stuck = [await open_store(worker=True) for _ in range(2)]
    stuck.peers.handle("anyone", lambda _: asyncio.Future())
    asker.peers.handle("anyone", lambda _: asyncio.sleep(0, {"me": True}))
    assert await asker.peers.ask("anyone", {}) == [{"me": True}]


async def test_observations_add_up_over_workers_and_outlive_them(store, open_store, account):
    user, database = account.user_named("admin").id, account.database_named("postgres").id
    actor = Actor(account, user, account.admin_role, False, database)
    need = Need(Privilege.SELECT, CatalogObject(ObjectType.TABLE, "it's", database, None, schema="public", key=7))
    running, stopping = [await open_store(worker=True) for _ in range(2)]
    running.observations.record(actor, [need], None)
    stopping.observations.record(actor, [need, need], "a DO block")
    await stopping.close()
    found = await store.observations.fetch(account.id, user)
    assert {(each.need, each.opaque, each.count) for each in found} == {(need, None, 3), (None, "a DO block", 1)}


async def test_a_burst_of_work_opens_few_connections(store, open_store, upstream):
    accounts = [await create_account(store) for _ in range(10)]
    await store.close()
    worker = await open_store(worker=True)
    burst = asyncio.gather(*(append(worker, account, "x") for account in accounts * 2))
    count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = %s"
    most = 0
    while not burst.done():
        most = max(most, *upstream.execute(count, [worker._pool.primary.name]).fetchone())
        await asyncio.sleep(0.005)
    await burst
    assert 1 < most <= 10
