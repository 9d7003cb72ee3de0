"""Running a command, and turning each failure that an operator can mend into one line."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial

import asyncpg

from policy.errors import SqlError
from proxy.cli.options import Options
from proxy.cli.reset_root import reset_root
from proxy.cli.serve import serve
from proxy.embedded import Embedded, EmbeddedError
from proxy.login.certificates import CertificateError
from proxy.server import ServerError, start_logging
from proxy.store import StartupError, Store

_EXPECTED = (
    *(CertificateError, EmbeddedError, ServerError, SqlError, StartupError),
    *(OSError, asyncpg.PostgresError, asyncpg.InterfaceError),
)

say = partial(print, flush=True)


def run(options: Options) -> int:
    start_logging()
    # Until a supervisor takes these signals, unwind, so that an embedded PostgreSQL is not left running.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        match options.command:
            case "serve":
                serve(options.settings)
            case "demo":
                from proxy.demo import demo

                demo(options.settings, options.duration)
            case command:
                visits = {"doctor": _doctor, "adopt": _adopt, "release": _release, "reset-root": _reset_root}
                return _visit(options, visits[command])
    except _EXPECTED as error:
        hint = f" ({error.hint})" if isinstance(error, SqlError) and error.hint else ""
        print("rolegate:", *f"{error}{hint}".split() or [type(error).__name__], file=sys.stderr)
        return 1
    return 0


def _visit(options: Options, work: Callable[[Store, Options], Awaitable[int]]) -> int:
    """Work on an installation that exists, whether or not a proxy is serving it."""
    settings = options.settings

    async def visit(dsn: str) -> int:
        store = await Store.open(dsn, root_password=None, home=settings.home_database, visiting=True)
        try:
            return await work(store, options)
        finally:
            await store.close()

    with ExitStack() as stack:
        if settings.upstream is None and not (settings.data_dir / "postgres").exists():
            raise EmbeddedError(
                f"there is no embedded PostgreSQL in {settings.data_dir}: give --data-dir or --upstream"
            )
        return asyncio.run(visit(settings.upstream or stack.enter_context(Embedded(settings.data_dir)).dsn))


async def _doctor(store: Store, options: Options) -> int:
    from proxy.wall import doctor

    differences = await doctor(store, options.fix)
    remaining = await doctor(store, False) if differences and options.fix else differences
    for difference in differences:
        say(difference)
    found = f"{len(differences)} difference{'s' * (len(differences) != 1)}"
    if not differences:
        say("PostgreSQL's roles and grants match the policy.")
    elif not options.fix:
        say(f"Found {found}. Repair with: rolegate doctor --fix")
    else:
        say(f"Found {found}; {len(remaining)} could not be repaired." if remaining else f"Repaired {found}.")
    return 1 if remaining else 0


async def _adopt(store: Store, options: Options) -> int:
    from proxy.adopt import adopt

    schemas = options.schema, options.shared_schema
    await adopt(store, options.account, options.database, *schemas, options.dry_run, say, options.accept_code)
    return 0


async def _release(store: Store, options: Options) -> int:
    from proxy.adopt import release

    await release(store, options.account, options.database, say, options.accept_code)
    return 0


async def _reset_root(store: Store, options: Options) -> int:
    await reset_root(store, options.settings.root_password, say)
    return 0
