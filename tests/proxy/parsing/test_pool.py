"""The pool, with real parser processes. Where a test needs one to stay busy, it stops it with a signal."""

import asyncio
from dataclasses import replace

import psutil
import pytest

from policy.errors import SqlError
from policy.objects import Catalog
from proxy.monitor import Recorder
from proxy.parsing import transfer, turns
from proxy.parsing.compiler import compile_text
from proxy.parsing.pool import ParserPool
from proxy.settings import Settings
from tests.proxy.names.shop import ACCOUNT, NAMES

pytestmark = pytest.mark.asyncio(loop_scope="module")

OTHER = replace(NAMES, account=replace(ACCOUNT, id=99, name="other"))
MODEST = "SELECT 'é' FROM public.t WHERE a IN (" + "123456, " * 2500 + "0)"
LONG = "SELECT '" + "x" * 2_000_000 + "'"
"""Too long for the quick lane, but little work."""


@pytest.fixture(scope="module")
def pool():
    pool = ParserPool(Settings(max_parser_memory=256 << 20), Recorder())
    yield pool
    pool.close()


def parent(pool):
    return psutil.Process(pool._parent._process.pid)


async def until(condition):
    async with asyncio.timeout(30):
        while not (found := condition()):
            await asyncio.sleep(0.001)
    return found


async def stuck(pool):
    """A task of the first account that holds the lane for long texts, and its process."""
    await pool.compile(LONG, NAMES, Catalog())
    await until(lambda: not parent(pool).children())
    task = asyncio.create_task(pool.compile(LONG, NAMES, Catalog()))
    # The text is more than a socket holds, so the process can't finish while this waits without yielding.
    await asyncio.sleep(0)
    for _ in range(30_000):
        if children := parent(pool).children():
            children[0].suspend()
            return task, children[0]
    raise AssertionError("no parser process started")


async def test_a_process_gives_what_the_worker_would(pool):
    await pool.compile(LONG, NAMES, Catalog())
    here, there = Catalog(), Catalog()
    assert pool.compile_at_once(MODEST, NAMES, there) is None
    compiled = await pool.compile(MODEST, NAMES, there)
    assert (compiled, there.missing) == (compile_text(MODEST, NAMES, here), here.missing)
    assert compiled.source.text is MODEST
    await until(lambda: not parent(pool).children())


async def test_accounts_take_turns_and_a_modest_text_waits_for_no_long_one(pool):
    first, process = await stuck(pool)
    finished = []

    async def compile(names):
        await pool.compile(LONG, names, Catalog())
        finished.append(names.account.name)

    waiting = [asyncio.create_task(compile(names)) for names in (NAMES, NAMES, NAMES, OTHER)]
    assert (await pool.compile(MODEST, OTHER, Catalog())).statement.command == "SELECT"
    process.resume()
    await asyncio.gather(first, *waiting)
    assert finished == ["other", "acme", "acme", "acme"]


async def test_to_cancel_stops_the_work(pool):
    running, process = await stuck(pool)
    queued = asyncio.create_task(pool.compile(LONG, NAMES, Catalog()))
    await asyncio.sleep(0)
    queued.cancel()
    running.cancel()
    await until(lambda: not process.is_running())
    assert not parent(pool).children()
    assert (await pool.compile(LONG, NAMES, Catalog())).statement.command == "SELECT"


async def test_a_process_that_dies_fails_only_its_own_statement(pool):
    doomed, process = await stuck(pool)
    waiting = asyncio.create_task(pool.compile(LONG, OTHER, Catalog()))
    process.kill()
    with pytest.raises(SqlError) as caught:
        await doomed
    assert caught.value.sqlstate == "54000"
    assert (await waiting).statement.command == "SELECT"


async def test_a_statement_outlives_the_forking_process_and_its_replacement_is_not_waited_for(pool):
    task, _ = await stuck(pool)
    handle, old = pool._parent, parent(pool)
    old.kill()
    await until(handle.is_gone)
    modest = asyncio.create_task(pool.compile(MODEST, OTHER, Catalog()))
    await asyncio.sleep(0)
    assert modest.done()
    assert [each.statement.command for each in (await modest, await task)] == ["SELECT", "SELECT"]
    assert not old.is_running()


async def test_an_error_does_not_bring_the_text_back(pool):
    with pytest.raises(SqlError, match="unterminated") as caught:
        await pool.compile(LONG[:-1], NAMES, Catalog())
    assert (caught.value.position, len(caught.value.message)) == (8, transfer.LONGEST_MESSAGE + 3)


async def test_an_answer_with_too_many_objects_is_refused(pool):
    with pytest.raises(SqlError, match="too many objects") as caught:
        await pool.compile("SELECT " + ",".join(f"f{n:060}()" for n in range(16_000)), NAMES, Catalog())
    assert caught.value.sqlstate == "54000"


@pytest.mark.parametrize(
    "text",
    [
        "UPDATE t SET (" + "a, " * 80 + "a) = (" + "1, " * 80 + "1)",
        f"SELECT pg_typeof('{'x' * 2000}') ORDER BY " + "1, " * 50 + "1",
    ],
    ids=["assigned", "copied"],
)
async def test_a_short_text_that_grows_large_goes_to_a_process(pool, text):
    assert pool.compile_at_once(text, NAMES, Catalog()) is None
    assert await pool.compile(text, NAMES, Catalog()) == compile_text(text, NAMES, Catalog())


async def test_an_account_past_its_share_of_the_loop_waits_and_others_do_not(monkeypatch):
    monkeypatch.setattr(turns, "SLICE_SECONDS", 1e-9)
    pool, finished = ParserPool(Settings(), Recorder()), []

    async def compile(names):
        await pool.compile("SELECT 1", names, Catalog())
        finished.append(names.account.name)

    assert pool.compile_at_once("SELECT 1", NAMES, Catalog())
    assert pool.compile_at_once("SELECT 2", NAMES, Catalog()) is None
    assert pool.compile_at_once("SELECT 3", OTHER, Catalog())
    flood = [asyncio.create_task(compile(NAMES)) for _ in range(20)]
    await asyncio.sleep(0)
    flood.pop(5).cancel()
    await asyncio.gather(*flood, compile(OTHER))
    assert len(finished) == 20
    assert finished.index("other") < 4
    await until(lambda: pool.compile_at_once("SELECT 4", NAMES, Catalog()))


async def test_a_bulk_insert_asks_the_catalog_before_its_rows_are_read(pool):
    text, catalog = "INSERT INTO public.t VALUES " + "(abs(1)), " * 5000 + "(1)", Catalog()
    with pytest.raises(SqlError, match="asked first"):
        await pool.compile(text, NAMES, catalog)
    answered = Catalog(dict.fromkeys(catalog.missing, ()))
    assert await pool.compile(text, NAMES, answered) == compile_text(text, NAMES, answered)
    assert not answered.missing


async def test_a_script_with_too_many_objects_for_one_answer_runs_a_statement_at_a_time(pool):
    columns = ", ".join(f"column_number_{n}" for n in range(80))
    script = await pool.compile(f"INSERT INTO t ({columns}) SELECT 1;" * 900, NAMES, Catalog())
    assert (len(script.pieces), script.together) == (900, None)
