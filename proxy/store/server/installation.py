"""Creates the home database, and installs Rolegate in an upstream database. Several processes may do so at once."""

import hashlib
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import asyncpg

from proxy import catalog, describe, trust, wall
from proxy.naming import Naming
from proxy.runner import INIT, Authority, TakesSuperuser, is_superuser, unseen
from proxy.store.errors import StartupError, reason
from proxy.store.keys import Keys
from proxy.store.server import migrations, rights
from proxy.store.server.primary import Connection, Primary, has_own_schemas
from proxy.wall.encoding import create_database

SUPPORTED_SERVERS = range(15, 19)
_FIRST_START_LOCK = int.from_bytes(b"rolegate")
"""Until there is a secret, there are no tenants who could hold this."""

_HAS_CONTENTS = """
    SELECT EXISTS (SELECT FROM pg_class WHERE oid >= 16384) OR EXISTS (SELECT FROM pg_proc WHERE oid >= 16384)
"""
# Default privileges of an adopted database may have given away what the migrations created.
_STRAY_GRANTS = """
    SELECT format('REVOKE ALL ON %s %s FROM %s', kind, name,
                  CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM (SELECT 'TABLE', oid::regclass::text, relowner, relacl FROM pg_class
          WHERE relnamespace = 'rolegate'::regnamespace
          UNION ALL
          SELECT 'ROUTINE', oid::regprocedure::text, proowner, proacl FROM pg_proc
          WHERE pronamespace = 'rolegate'::regnamespace
          UNION ALL
          SELECT 'SCHEMA', nspname, nspowner, nspacl FROM pg_namespace WHERE nspname = 'rolegate'
         ) AS made (kind, name, owner, acl), aclexplode(acl)
    WHERE grantee <> owner
"""


async def open_home(primary: Primary, home: str, *, create: bool) -> tuple[Naming, Keys, Authority]:
    """Check the server, and create or upgrade the policy store."""
    if not 0 < len(home.encode()) < 64 or "\0" in home or home in ("postgres", "template0", "template1"):
        raise StartupError("the home database needs a name of its own, of 1 to 63 bytes")
    connection = await primary.find(home, primary.dsn.database)
    try:
        major = connection.get_server_version().major
        if major not in SUPPORTED_SERVERS:
            raise StartupError(f"the upstream is PostgreSQL {major}; Rolegate needs 15 to 18")
        exists = await connection.fetchval("SELECT current_database()") == home
        installed = exists and await migrations.versions(connection, home)
        if create and not await is_superuser(connection):
            user = await connection.fetchval("SELECT session_user")
            closed = installed and (await Authority.read(connection, None)).closed
            await (rights.check_runner if closed else rights.check_installer)(connection, user)
        if not create and not installed:
            advice = "run rolegate serve once, or check --home-database"
            raise StartupError(f'Rolegate is not installed in a database "{home}" there: {advice}')
        if not exists:
            await _create_database(connection, home)
            await connection.close()
            connection = await primary.connect(home)
        if not await migrations.versions(connection, home):
            await _found(connection, home)
        if migrations.HOME not in await migrations.versions(connection, home):
            raise StartupError(f"database \"{home}\" is a tenant's, and can't be the home database")
        prefix, secret = (await connection.fetch("SELECT prefix, secret FROM rolegate.installation"))[0]
        naming = Naming(prefix, home)
        authority = await Authority.read(connection, naming)
        primary.runner = authority.runner if authority.superuser else None
        return naming, Keys(secret), authority
    finally:
        connection.terminate()


async def install(connection: Connection, database: str, naming: Naming, keys: Keys, *, mend: bool) -> None:
    """Install or upgrade everything that an upstream database needs. The caller resets the connection.

    Without `mend`, the rights of an installation that is up to date are left as they are, for the doctor to find.
    """
    async with _naming_init(database), connection.transaction():
        await unseen(connection)
        await lock(connection, database, keys)
        installed = await migrations.versions(connection, database)
        if await is_taken_apart(connection):
            raise StartupError(f'database "{database}" is prepared for a major upgrade: only rolegate serve opens it')
        if installed and await connection.fetchval("SELECT prefix FROM rolegate.secret") != naming.prefix:
            raise StartupError(f'database "{database}" belongs to another installation of Rolegate')
        await migrations.migrate(connection, migrations.LOCAL, installed.get(migrations.LOCAL, 0))
        if database == naming.home:
            await migrations.migrate(connection, migrations.HOME, installed[migrations.HOME])
        if not installed:
            await _enrol(connection, naming, keys)
        await wall.install(connection, naming)
        await describe.install(connection, naming)
        adopted = database != naming.home and not database.startswith(f"{naming.prefix}_")
        await catalog.install(connection, naming, adopted=adopted)
        if mend or await connection.fetchval("SELECT pg_current_xact_id_if_assigned() IS NOT NULL"):
            await trust.install(connection, naming)


@asynccontextmanager
async def _naming_init(database: str) -> AsyncIterator[None]:
    """The runner goes through the same steps as a superuser, and is refused the first that has anything to do."""
    try:
        yield
    except asyncpg.InsufficientPrivilegeError as error:
        problem = f'what Rolegate installs in database "{database}" must be brought up to date ({reason(error)})'
        raise TakesSuperuser(f"{problem}: run {INIT}") from error


async def is_taken_apart(connection: Connection) -> bool:
    """By `rolegate pre-upgrade`. See `proxy.upgrade`."""
    return bool(await connection.fetchval("SELECT to_regclass('rolegate.taken_apart') IS NOT NULL"))


async def lock(connection: Connection, database: str, keys: Keys) -> None:
    """Keep other installers out of a database until the transaction ends, as it does if this process freezes.

    Where the catalog is open, tenants can read an advisory lock's key. So one serves only until they can get in.
    """
    await connection.execute("SET LOCAL lock_timeout = '120s'")
    if not await has_own_schemas(connection, database):
        await connection.execute("SELECT pg_advisory_xact_lock($1)", keys.install_lock)
    if await has_own_schemas(connection, database):  # Perhaps only since that wait.
        await connection.execute("LOCK rolegate.database IN SHARE UPDATE EXCLUSIVE MODE")
    await connection.execute("SET LOCAL lock_timeout TO DEFAULT")


async def _create_database(connection: Connection, home: str) -> None:
    await connection.execute("SET lock_timeout = '120s'")
    with suppress(asyncpg.DuplicateDatabaseError, asyncpg.UniqueViolationError):
        await create_database(connection, home)


async def _found(connection: Connection, home: str) -> None:
    """Make a new installation, all in one transaction."""
    async with connection.transaction():
        await connection.execute("SET LOCAL lock_timeout = '120s'")
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _FIRST_START_LOCK)
        if await migrations.versions(connection, home):
            return
        if await connection.fetchval(_HAS_CONTENTS):
            raise StartupError(f'database "{home}" holds other data: name another with --home-database')
        if await connection.fetchval("SHOW server_encoding") != "UTF8":
            raise StartupError(f'database "{home}" must have the encoding UTF8')
        naming, keys = Naming("rg" + secrets.token_hex(4), home), Keys(secrets.token_bytes(32))
        await migrations.migrate(connection, migrations.LOCAL, 0)
        await migrations.migrate(connection, migrations.HOME, 0)
        await connection.execute(
            "INSERT INTO rolegate.installation (prefix, secret) VALUES ($1, $2)", naming.prefix, keys.secret
        )
        await connection.execute(f"CREATE ROLE {naming.prefix}_tenant NOLOGIN")
        if not await is_superuser(connection):
            await connection.execute(f"CREATE ROLE {naming.service('runner')} ROLE CURRENT_USER")
        await _enrol(connection, naming, keys)


async def _enrol(connection: Connection, naming: Naming, keys: Keys) -> None:
    """Tie a newly migrated database to this installation."""
    for (revoke,) in await connection.fetch(_STRAY_GRANTS):
        await connection.execute(revoke)
    await connection.execute(
        "INSERT INTO rolegate.secret VALUES ($1, $2, $3, $4, $5)",
        naming.prefix,
        hashlib.sha256(keys.session).digest(),
        *keys.token,
        keys.channel,
    )
