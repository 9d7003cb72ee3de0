"""What a session would do with the store."""

import asyncio
import secrets
import time
from dataclasses import replace

import asyncpg

from policy.accounts import IDS_PER_ACCOUNT, new_account
from policy.model import Database, Placement
from proxy.login.scram import make_verifier

VERIFIER = make_verifier("secret")


async def create_account(store, *, dedicated=False):
    name = f"t{secrets.token_hex(5)}"
    *ids, database = await store.new_ids(IDS_PER_ACCOUNT + 1)
    account = new_account(iter(ids), name, "admin", VERIFIER)
    if dedicated:
        shop = Database(database, "shop", account.admin_role, Placement.DEDICATED)
        account = replace(account, databases={**account.databases, database: shop})
    async with store.change(None, [name]) as change:
        change.write({account.id: account}, (), ())
    await change.publish()
    return store.accounts[account.id]


def appended(change, account, text):
    """A change that shows whether it was lost, repeated or reordered: it adds to the account's comment."""
    latest = change.accounts[account.name]
    return {account.id: replace(latest, comment=latest.comment + text)}, (), [{"statement": text}]


async def append(store, account, text):
    async with store.change(account.id) as change:
        change.write(*appended(change, account, text))
    await change.publish()


async def comment(store, account):
    await store.refresh()
    return store.accounts[account.id].comment


async def log_in(store, account, database="postgres"):
    """The upstream connection of a session of the account's admin."""
    user = account.user_named("admin").id
    host, port = store.address
    return await asyncpg.connect(
        host=host,
        port=port,
        user=store.naming.user(user),
        password=store.upstream_password(user),
        database=store.naming.upstream_database(account.database_named(database)),
        server_settings={
            "rolegate.database": str(account.database_named(database).id),
            "rolegate.role": str(account.admin_role),
        },
    )


async def soon(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        await asyncio.sleep(0.02)
