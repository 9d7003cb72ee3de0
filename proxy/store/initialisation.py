"""`rolegate init`: all that takes a superuser, so that an ordinary role can run Rolegate. It can be repeated.

Once that role is on record, this takes no statement and no object's name from the store, which the role can write.
"""

import re
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

import asyncpg

from policy.errors import SqlError
from proxy import catalog
from proxy.runner import is_superuser, template
from proxy.store.errors import UNREACHABLE, StartupError, reason
from proxy.store.server import installation, migrations, rights
from proxy.store.server.dsn import Dsn
from proxy.store.server.primary import Connection, Primary
from proxy.store.store import OTHER_DATABASES, Store
from proxy.wall.delegation import delegate
from proxy.wall.encoding import create_database
from proxy.wall.upstream import identifier

_IS_POWERFUL = "SELECT EXISTS (SELECT FROM pg_roles WHERE rolsuper AND pg_has_role($1::name, oid, 'MEMBER'))"
_IS_SUPERUSERS = "SELECT rolsuper FROM pg_database JOIN pg_roles r ON r.oid = datdba WHERE datname = $1"


async def initialise(dsn: str, home: str, role: str, report: Callable[[str], None]) -> None:
    """For a role that has passed `check_role`. Raises StartupError."""
    with _starting():
        await _initialise(dsn, home, role, report)


async def check_role(dsn: str, home: str, role: str) -> None:
    """Refuses a DSN or a role that doesn't fit, and changes nothing."""
    primary = Primary(Dsn.parse(dsn))
    with _starting():
        connection = await primary.find(home, primary.dsn.database)
        try:
            await _check(connection, role)
            if await connection.fetchval("SELECT current_database()") != home:
                return
            if migrations.HOME in await migrations.versions(connection, home):
                _require_same((await installation.open_home(primary, home, create=False))[2].runner, role)
        finally:
            connection.terminate()


def _require_same(runner: str | None, role: str) -> None:
    if runner not in (None, role):
        raise StartupError(f'this installation runs as role "{runner}", which can be renamed but not replaced')


@contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except (*UNREACHABLE, asyncpg.PostgresError, SqlError) as error:
        raise StartupError(f"could not use the upstream server: {reason(error)}") from error


async def _initialise(dsn: str, home: str, role: str, report: Callable[[str], None]) -> None:
    primary = Primary(Dsn.parse(dsn))
    naming, keys, authority = await installation.open_home(primary, home, create=True)
    _require_same(authority.runner, role)
    if authority.runner is None:
        # What an earlier release or a killed process has left may take a superuser to finish.
        await (await Store.open(dsn, root_password=None, home=home, visiting=True)).close()
    primary.is_elevated = lambda database: True

    async with _connect(primary, home) as connection:
        if authority.runner is None:
            await connection.execute(f"GRANT {naming.service('runner')} TO {identifier(role)}")
        await _make_template(connection, template(naming))
        others = [row[0] for row in await connection.fetch(OTHER_DATABASES)]
        extensions = await connection.fetchval("SELECT extensions FROM rolegate.installation")
    for database in (template(naming), *others, home):
        async with _connect(primary, database) as connection:
            if database != template(naming) and not await migrations.versions(connection, database):
                continue
            await installation.install(connection, database, naming, keys, mend=True)
            await catalog.set_allowed_extensions(connection, extensions)
            if database == home or authority.runner is None:
                await delegate(connection, is_home=database == home)
        report(f"Prepared database {identifier(database)}")
    report(f"Rolegate can now run as role {identifier(role)}: give every other command that role's DSN.")


async def _check(connection: Connection, role: str) -> None:
    if not await is_superuser(connection):
        raise StartupError("init needs a superuser's DSN. Where there is none, run rolegate serve without it")
    if not await connection.fetchval("SELECT EXISTS (SELECT FROM pg_roles WHERE rolname::text = $1)", role):
        making = f"CREATE ROLE {identifier(role)} LOGIN CREATEROLE CREATEDB IN ROLE pg_signal_backend PASSWORD '...'"
        raise StartupError(f'role "{role}" does not exist. Make it first: {making}')
    if await connection.fetchval(_IS_POWERFUL, role):
        raise StartupError(f'role "{role}" is a superuser, or a member of one')
    if re.match("rg[0-9a-f]{8}_", role):
        raise StartupError(f'role "{role}" has a name like those that Rolegate gives its own')
    await rights.check_runner(connection, role)


async def _make_template(connection: Connection, name: str) -> None:
    trusted = await connection.fetchval(_IS_SUPERUSERS, name)
    if trusted is None:
        await create_database(connection, name)
    elif not trusted:
        raise StartupError(f'database "{name}" is not a superuser\'s: drop it, and run this again')
    # Nobody can copy a database while somebody is connected to it.
    await connection.execute(f"REVOKE ALL ON DATABASE {name} FROM PUBLIC; ALTER DATABASE {name} IS_TEMPLATE true")


@asynccontextmanager
async def _connect(primary: Primary, database: str) -> AsyncIterator[Connection]:
    connection = await primary.connect(database)
    try:
        yield connection
        await connection.close()
    finally:
        connection.terminate()
