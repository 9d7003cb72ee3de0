"""Stores in the test's own process, on an installation that no proxy serves."""

import asyncio
import secrets

import pytest

from proxy.store import Store
from tests.proxy.store.steps import create_account


@pytest.fixture(scope="session")
def home(cluster):
    async def install():
        await (await Store.open(cluster.dsn, root_password="secret", home=name)).close()

    name = f"rolegate_{secrets.token_hex(4)}"
    asyncio.run(install())
    return name


@pytest.fixture
async def open_store(cluster, home):
    opened = []

    async def open_store(*, worker=False, dsn=None):
        store = await Store.open(dsn or cluster.dsn, root_password=None, home=home, visiting=True)
        opened.append(store)
        if worker:
            await store.start()
        return store

    yield open_store
    for store in opened:
        await store.close()


@pytest.fixture
async def store(open_store):
    return await open_store()


@pytest.fixture
async def account(store):
    return await create_account(store)


@pytest.fixture
def upstream(cluster, home):
    with cluster.connect(home) as connection:
        yield connection
