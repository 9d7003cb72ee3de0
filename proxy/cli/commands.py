"""Running a command, and turning each failure that an operator can mend into one line."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial

import asyncpg

from policy.errors import SqlError
from proxy.cli.extensions import stage_extension
from proxy.cli.options import Options, UsageError
from proxy.cli.reset_root import reset_root
from proxy.cli.serve import serve
from proxy.embedded import Embedded, EmbeddedError, clusters_in
from proxy.login.certificates import CertificateError
from proxy.runner import TakesSuperuser
from proxy.server import ServerError, start_logging
from proxy.settings import Settings
from proxy.store import StartupError, Store
from proxy.store.initialisation import check_role, initialise
from proxy.upgrade import pre_upgrade, rebuild

_EXPECTED = (
    *(CertificateError, EmbeddedError, ServerError, SqlError, StartupError, TakesSuperuser),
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
            case "init":
                settings = options.settings
                if settings.upstream is None:
                    raise UsageError("init needs --upstream")
                asyncio.run(check_role(settings.upstream, settings.home_database, options.role))
                asyncio.run(rebuild(settings.upstream, settings.home_database))
                asyncio.run(initialise(settings.upstream, settings.home_database, options.role, say))
            case "pre-upgrade":
                with _upstream(options.settings) as dsn:
                    asyncio.run(pre_upgrade(dsn, options.settings.home_database, say))
            case command:
                visits = {"doctor": _doctor, "adopt": _adopt, "release": _release, "reset-root": _reset_root}
                return _visit(options, {**visits, "stage-extension": _stage_extension}[command])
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

    with _upstream(settings) as dsn:
        return asyncio.run(visit(dsn))


@contextmanager
def _upstream(settings: Settings) -> Iterator[str]:
    """The DSN of a server that exists."""
    if settings.upstream is not None:
        yield settings.upstream
        return
    if not clusters_in(settings.data_dir):
        raise EmbeddedError(f"there is no embedded PostgreSQL in {settings.data_dir}: give --data-dir or --upstream")
    with Embedded(settings.data_dir) as embedded:
        yield embedded.dsn


async def _doctor(store: Store, options: Options) -> int:
    from proxy.wall import doctor

    store.elevate(None)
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
        if remaining and store.authority.closed and not store.authority.superuser:
            say("They may take a superuser: rolegate doctor --fix --upstream SUPERUSER_DSN")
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


async def _stage_extension(store: Store, options: Options) -> int:
    if not store.authority.superuser:
        raise TakesSuperuser("stage-extension needs a superuser's DSN")
    await stage_extension(store, options.account, options.database, options.extension, options.into, say)
    return 0


async def _reset_root(store: Store, options: Options) -> int:
    await reset_root(store, options.settings.root_password, say)
    return 0
