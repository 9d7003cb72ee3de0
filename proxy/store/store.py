"""The store as the rest of the proxy sees it."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from functools import partial

import asyncpg

from policy.accounts import IDS_PER_ACCOUNT, new_account
from policy.errors import SqlError
from policy.model import SYSTEM_ACCOUNT, Account, Database, fold
from proxy import catalog, wall
from proxy.catalog.builtins import Builtins
from proxy.login.scram import make_verifier
from proxy.naming import Naming
from proxy.runner import INIT, Authority, TakesSuperuser
from proxy.store.changes.change import Change, Route
from proxy.store.changes.claims import Claims
from proxy.store.changes.convergence import Convergence
from proxy.store.changes.eviction import Eviction
from proxy.store.changes.janitor import Janitor
from proxy.store.changes.outbox import Outbox
from proxy.store.changes.pruning import Pruner
from proxy.store.changes.publication import Publisher
from proxy.store.errors import UNREACHABLE, StartupError, reason, unavailable
from proxy.store.keys import Keys
from proxy.store.observations import Observations
from proxy.store.server import command_lock, installation
from proxy.store.server.dsn import Address, Dsn
from proxy.store.server.pool import Pool
from proxy.store.server.primary import Connection, Primary
from proxy.store.server.standing import StandingConnection
from proxy.store.workers.backends import Backends
from proxy.store.workers.ddl import DdlNews
from proxy.store.workers.lease import Lease
from proxy.store.workers.peers import Peers
from proxy.store.workers.replica import Replica
from proxy.wall import delegation

log = logging.getLogger(__name__)

DEFAULT_HOME = "rolegate"
ROOT = "root"
_FIRST_LEASE_TIMEOUT = 30.0

_SET_EXTENSIONS = "UPDATE rolegate.installation SET extensions = $1 WHERE extensions IS DISTINCT FROM $1 RETURNING true"
OTHER_DATABASES = """
    SELECT DISTINCT u.name FROM rolegate.account, unnest(upstreams) AS u(name)
    WHERE u.name IN (SELECT datname FROM pg_database)
"""
# Those that are given, and those whose roles an earlier release made. Taking a version back has them converged.
_TO_CONVERGE = """
    UPDATE rolegate.account a SET converged = least(converged, version - 1)
    WHERE document IS NOT NULL
      AND (id = ANY ($1::bigint[])
           OR NOT EXISTS (SELECT FROM rolegate.principal p WHERE p.account_id = a.id AND p.kind = 'steward'))
    RETURNING id
"""
# A dump omits the grants in information_schema.
_WITH_CATALOG_DRIFT = """
    SELECT account_id FROM rolegate.database
    WHERE upstream = current_database() AND EXISTS (SELECT FROM rolegate_catalog.native_drift())
"""
_IS_COPY = "SELECT to_regnamespace('rolegate') IS NOT NULL"
_STORED_SETTINGS = """
    SELECT format('ALTER ROLE %I %s RESET ALL', r.rolname, 'IN DATABASE ' || quote_ident(d.datname))
    FROM pg_db_role_setting s JOIN pg_roles r ON r.oid = s.setrole LEFT JOIN pg_database d ON d.oid = s.setdatabase
    WHERE r.rolname = $1
"""


class Store:
    builtins: Builtins

    def __init__(self, primary: Primary, naming: Naming, keys: Keys, authority: Authority, *, visiting: bool) -> None:
        self.naming = naming
        self.authority = authority
        self.session_key = keys.session
        self.login_secret = keys.derive("login")
        self.generated_root_password: str | None = None
        """Set only in the process that created the account `sys`, and only if it was given no password."""
        self._keys = keys
        self._visiting = visiting
        self._pool = pool = Pool(primary, naming.home)
        self._replica = replica = Replica(pool)
        self.lease = Lease(pool, replica, keys.channel)
        self._ddl = DdlNews(pool, replica, naming, keys.channel)
        self.peers = Peers(pool)
        self.backends = Backends(pool, self.peers, naming)
        self.standing = StandingConnection(primary, naming.home)
        outbox = Outbox(pool, keys)
        claims = Claims(pool, outbox)
        eviction = Eviction(pool, self.backends, naming)
        self._convergence = Convergence(pool, claims, replica, eviction, partial(wall.converge, self))
        self._route = Route(naming, replica, claims, outbox, Publisher(self._convergence, replica), authority.closed)
        pruner = Pruner(pool, replica, naming, self.change)
        self._janitor = Janitor(pool, claims, outbox, self._convergence, pruner, self.backends)
        self._background: list[asyncio.Task[None]] = []

        self.accounts = replica.accounts
        self.converged = replica.converged
        self.on_policy = replica.on_policy
        """Called with an account's id, before this worker acknowledges. Again once the second wall has followed."""
        self.on_catalog = self._ddl.on_catalog
        """Called with a database's id after DDL there, or with None if it may have been anywhere."""
        self.observations = Observations(pool, self.peers)
        self.lease.on_hint += [self._ddl.hear, self.peers.hear]
        self.lease.on_connect += [self._ddl.start_over, self.backends.note_connection]
        self.on_catalog.append(pruner.note_ddl)
        self._janitor.chores.append(partial(self.observations.trim, replica))

    @classmethod
    async def open(
        cls,
        dsn: str,
        *,
        root_password: str | None,
        extensions: Sequence[str] | None = None,
        home: str = DEFAULT_HOME,
        visiting: bool = False,
        home_only: bool = False,
    ) -> "Store":
        """Install or upgrade Rolegate upstream, and finish what a killed process left. Raises StartupError.

        A `visiting` process needs an installation to be there, and leaves its list of extensions alone. With
        `home_only` it trusts that the other upstream databases are up to date, as a worker may after its supervisor.
        """
        primary = Primary(Dsn.parse(dsn))
        try:
            store = cls(primary, *await installation.open_home(primary, home, create=not visiting), visiting=visiting)
            try:
                await store.prepare(home)
                if not visiting and await store._pool.fetch(_SET_EXTENSIONS, extensions):
                    await store.prepare(home)
                if not visiting and not store.authority.superuser:
                    await store._check_delegation()
                await store._set_up(home_only)
                if not visiting:
                    await store._create_system_account(root_password)
            except BaseException:
                await store.close()
                raise
        except TakesSuperuser as error:
            raise StartupError(str(error)) from error
        except asyncpg.InsufficientPrivilegeError as error:
            raise StartupError(
                f"could not use the upstream server: {reason(error)} (for an ordinary role, run {INIT})"
            ) from error
        except (*UNREACHABLE, asyncpg.PostgresError, SqlError) as error:
            raise StartupError(f"could not use the upstream server: {reason(error)}") from error
        return store

    async def start(self) -> None:
        """Become a worker: hold a lease, follow every change, and share the janitor's duty."""
        rounds = self._janitor.run(on_duty=lambda: self.lease.on_duty)
        work = (self.lease.keep(), rounds, self._ddl.run(), self.observations.run())
        self._background = [asyncio.create_task(job) for job in work]
        if not await self.lease.wait(_FIRST_LEASE_TIMEOUT):
            raise StartupError("could not get a lease from the policy store")

    async def close(self) -> None:
        background, self._background = self._background, []
        for task in background:
            task.cancel()
        self.peers.close()
        await asyncio.gather(*background, return_exceptions=True)
        if background:
            await self.lease.give_up()
        await self.observations.close()
        await self.backends.close()
        self.standing.close()
        self._pool.close()

    # The upstream server.

    @property
    def address(self) -> Address:
        return self._pool.primary.address

    @property
    def dsn_options(self) -> Mapping[str, str]:
        return self._pool.primary.dsn.options

    def connect(self, upstream_database: str) -> AbstractAsyncContextManager[Connection]:
        """An administrative connection. Its search path is pg_catalog, and it waits at most 5 s for a lock."""
        return self._pool.connect(upstream_database)

    def elevate(self, upstream_database: str | None) -> None:
        """After `rolegate init` a superuser's DSN acts as the runner, but from now on not there. None is everywhere."""
        self._pool.primary.is_elevated = lambda database: upstream_database in (None, database)
        self._pool.reset(busy=False)

    @asynccontextmanager
    async def hold_adoption(
        self, upstream_database: str, report: Callable[[str], None]
    ) -> AsyncIterator[command_lock.Confirm]:
        """Keep every other `adopt` and `release` from the database, and catch up with what the last one did."""
        on_wait = partial(report, "Waiting for another adopt or release of this database")
        async with command_lock.hold(self._pool, self._keys.adoption_lock(upstream_database), on_wait) as confirm:
            await self.refresh()
            yield confirm

    async def delegate(self, upstream_database: str) -> None:
        """Hand the runner what a superuser has made in a database, and the roles."""
        for database in (upstream_database, self.naming.home) if self.authority.delegated else ():
            async with self.connect(database) as connection:
                await connection.execute("SET ROLE NONE")
                await delegation.delegate(connection, is_home=database == self.naming.home)

    async def prepare(self, upstream_database: str) -> None:
        """Install or upgrade everything that Rolegate needs in an upstream database."""
        async with self.connect(upstream_database) as connection:
            if self.authority.closed and not self.authority.superuser and not await connection.fetchval(_IS_COPY):
                raise TakesSuperuser(f'database "{upstream_database}" was not made from the template: drop it')
            await installation.install(connection, upstream_database, self.naming, self._keys, mend=not self._visiting)
            extensions = await self._pool.value("SELECT extensions FROM rolegate.installation")
            await catalog.set_allowed_extensions(connection, extensions)

    async def watch(self, upstream_database: str) -> None:
        """Call before a session uses the database, so that `on_catalog` hears of DDL there."""
        if self._background:
            await self._ddl.watch(upstream_database)

    async def schemas(self, database: Database) -> dict[str, str]:
        """The client's name for each of a database's committed schemas, by upstream name."""
        query = "SELECT upstream, name FROM rolegate.schema WHERE database_id = $1"
        rows = await self._pool.fetch(query, database.id, database=self.naming.upstream_database(database))
        return {row["upstream"]: row["name"] for row in rows}

    def upstream_password(self, user_id: int) -> str:
        return self._keys.derive(f"password {user_id}").hex()

    async def repair_login(self, user_id: int) -> None:
        """Undo what tenant code did to its own upstream role: the password, and stored settings."""
        role = self.naming.user(user_id)
        verifier = make_verifier(self.upstream_password(user_id), 1)
        async with self.connect(self.naming.home) as connection, connection.transaction():
            # An open transaction of the tenant's may have the role locked. That must not tie up the connection.
            await connection.execute("SET LOCAL lock_timeout = '200ms'")
            # As a parameter, the verifier stays out of PostgreSQL's log.
            altering = f"ALTER ROLE {role} PASSWORD '{verifier}'"
            if errors := await connection.fetchval("SELECT rolegate_wall.run_repairs($1, '200ms')", [altering]):
                raise TimeoutError(errors[0])
            for (reset,) in await connection.fetch(_STORED_SETTINGS, role):
                await connection.execute(reset)

    # The policy, and the lease on it.

    def account_named(self, name: str) -> Account | None:
        return self._replica.by_name.get(fold(name))

    async def refresh(self) -> None:
        """Bring `accounts` up to date. A worker does so by itself."""
        await self._replica.refresh()

    @property
    def lease_until(self) -> float:
        """Nothing may be allowed past this reading of `time.monotonic()`."""
        return self.lease.until

    async def wait_for_lease(self, timeout: float) -> bool:
        return await self.lease.wait(timeout)

    @property
    def upstream_up(self) -> bool:
        return self.lease.connected and self.lease.valid

    @property
    def ready(self) -> bool:
        return self.upstream_up

    @property
    def policy_age(self) -> float:
        """Seconds since `accounts` was last known to be current."""
        return time.monotonic() - self.lease.confirmed

    # Changing it.

    async def new_ids(self, count: int) -> tuple[int, ...]:
        if not count:
            return ()
        try:
            rows = await self._pool.fetch("SELECT nextval('rolegate.id') FROM generate_series(1, $1)", count)
        except UNREACHABLE as error:
            raise unavailable() from error
        return tuple(row[0] for row in rows)

    def change(
        self, account_id: int | None, named: Iterable[str] = (), *, upstream: str | None = None, backend: int = 0
    ) -> AbstractAsyncContextManager[Change]:
        """Lock the acting account and those named, which need not exist. Others wait for this for at most 5 s.

        `upstream` and `backend` are the database and the process id of the client's connection. With them only that
        connection can use the outbox statement, and only that outbox is read.
        """
        return Change(self._route, account_id, upstream, backend).locked(named)

    async def after_ddl(self, account_id: int, version_seen: int) -> None:
        """Give the latest grants to objects whose transaction began at `version_seen`, and has just committed."""
        account = self.accounts.get(account_id)
        if account is not None and account.version != version_seen:
            await self.converge(account_id)

    async def converge(self, account_id: int) -> None:
        """Bring the account's second wall in line with its policy, even if it is believed to be."""
        await self._route.publisher.publish([account_id], again=True)

    def hold_wall(self, account_id: int) -> AbstractAsyncContextManager[object]:
        """Keep every other process from converging the account. Not to be nested with `converge` or `publish`."""
        return self._convergence.hold(account_id)

    async def _set_up(self, home_only: bool) -> None:
        async with self.connect(self.naming.home) as connection:
            self.builtins = await catalog.load_builtins(connection)
        drifted: list[int] = []
        for (database,) in () if home_only else await self._pool.fetch(OTHER_DATABASES):
            try:
                await self.prepare(database)
                if not self._visiting and database != self.naming.home:
                    drifted += [row[0] for row in await self._pool.fetch(_WITH_CATALOG_DRIFT, database=database)]
            except (*UNREACHABLE, asyncpg.PostgresError) as error:
                log.warning('could not check upstream database "%s": %s', database, reason(error))
        behind = () if home_only else await self._pool.fetch(_TO_CONVERGE, drifted)
        await self._janitor.recover([row[0] for row in behind])
        await self.refresh()

    async def _check_delegation(self) -> None:
        """A superuser's proxy may have made roles since `rolegate init`, or a restore may have lost some rights."""
        async with self.connect(self.naming.home) as connection:
            if found := await delegation.differences(connection, is_home=True):
                raise TakesSuperuser(f"{found[0].problem}: run {INIT}")

    async def _create_system_account(self, root_password: str | None) -> None:
        if self.account_named(SYSTEM_ACCOUNT) is not None:
            return
        password = root_password or secrets.token_urlsafe(18)
        verifier = await asyncio.to_thread(make_verifier, password)
        async with self.change(None, [SYSTEM_ACCOUNT]) as change:
            if not change.accounts:
                account = new_account(iter(await self.new_ids(IDS_PER_ACCOUNT)), SYSTEM_ACCOUNT, ROOT, verifier)
                change.write({account.id: account}, (), [{"statement": f"CREATE ACCOUNT {SYSTEM_ACCOUNT}"}])
        if change.committed and not root_password:
            self.generated_root_password = password
        await self.refresh()
        system = self.account_named(SYSTEM_ACCOUNT)
        if system is None:
            raise StartupError(f'the policy of the account "{SYSTEM_ACCOUNT}" cannot be read')
        with suppress(SqlError):  # The janitor finishes it. Failing now would lose the only copy of the password.
            await self._route.publisher.publish([system.id])
