"""Makes PostgreSQL agree with one account's policy.

Every step compares before it acts, so a run that is cut short is finished by the next. Nothing waits long for a client:
what is locked is left for later. A run reads only its own account's roles and objects.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager

import asyncpg

from policy.admin.tasks import Reassign, SetOwner, Task
from policy.model import Account
from proxy.runner import INIT, TakesSuperuser, is_superuser, template
from proxy.wall.encoding import create_database
from proxy.wall.installation import is_installed
from proxy.wall.mirror import Mirror, forget
from proxy.wall.plan import DatabaseRow, Principal, account_role, derive, with_idle_borrowers, with_steward
from proxy.wall.roles import membership_differences, role_differences
from proxy.wall.upstream import (
    DENIED,
    LIVE_LOCK_TIMEOUT,
    Cluster,
    Connection,
    Difference,
    Repairs,
    call,
    differences_from,
    identifier,
)

log = logging.getLogger(__name__)

_RESTITUTION_ROUNDS = (1, 2, 3, 4, 5)
_PATIENCE_MS = 1000

# Even a REVOKE that takes nothing away would make an implicit ACL explicit.
_HAS_ACL = "SELECT datacl IS NOT NULL FROM pg_database WHERE datname = current_database()"

_EXISTING = "SELECT rolname FROM pg_roles WHERE rolname = ANY ($1::name[])"

_END_SESSIONS = """
    SELECT pg_terminate_backend(a.pid) FROM pg_stat_get_activity(NULL) a JOIN pg_roles r ON r.oid = a.usesysid
    WHERE r.rolname = ANY ($1::name[])
"""

_END_SESSIONS_HERE = """
    SELECT bool_and(pg_terminate_backend(pid, $2)) IS NOT FALSE FROM pg_stat_activity
    WHERE datname = current_database() AND usename IN (SELECT upstream FROM rolegate.principal WHERE account_id = $1)
"""


async def converge(cluster: Cluster, account_id: int, account: Account | None, tasks: Sequence[Task] = ()) -> bool:
    """False means that something was locked: call it again with the same tasks. An account's runs must not overlap."""
    repairs = Repairs(fix=True)
    await Convergence(cluster, account_id, account, tasks, repairs).run()
    for problem in repairs.found:
        if problem.endswith("who has rights beyond the account's"):
            log.warning("account %d: %s. It is taken from that owner.", account_id, problem)
    if repairs.obstacle.startswith(DENIED):
        problem = f"the second wall of account {account_id} is not complete ({repairs.obstacle.removeprefix(DENIED)})"
        advice = "run rolegate doctor --fix --upstream SUPERUSER_DSN"
        raise TakesSuperuser(f"{problem}: {advice if cluster.authority.closed else 'give the role that right'}")
    if repairs.obstacle and "lock timeout" not in repairs.obstacle:
        log.warning("the second wall of account %d is not complete yet: %s", account_id, repairs.obstacle)
    return repairs.complete


async def end_sessions(connection: Connection, account_id: int) -> bool:
    """End the account's backends in the connection's database. False if one may not have gone yet."""
    await connection.execute(_END_SESSIONS_HERE, account_id, 0)
    return bool(await connection.fetchval(_END_SESSIONS_HERE, account_id, _PATIENCE_MS))


class Convergence:
    def __init__(
        self, cluster: Cluster, account_id: int, account: Account | None, tasks: Sequence[Task], repairs: Repairs
    ) -> None:
        self._cluster = cluster
        self._naming = cluster.naming
        self._account_id = account_id
        self._account = account
        self._tasks = [task for task in tasks if task.account == account_id]
        self._repairs = repairs
        self._plan = derive(account, cluster.naming)

    async def run(self) -> None:
        repairs, home_name = self._repairs, self._naming.home
        async with self._cluster.connect(home_name) as home:
            # The home database's copy lists all of the account's roles, so it commits together with new ones.
            async with home.transaction():
                mirror = await Mirror.read(home, self._account_id, self._plan)
                self._plan = with_idle_borrowers(self._plan, self._naming, mirror.principals)
                if leaving := [each.upstream for each in mirror.gone_principals(self._plan)]:
                    existing = [row[0] for row in await home.fetch(_EXISTING, leaving)]
                    self._plan = with_steward(self._plan, self._naming, self._account_id, existing)
                plan = self._plan
                gone, dropped = mirror.gone_principals(plan), mirror.gone_databases(plan)
                if (
                    await repairs.make(home, await role_differences(home, self._cluster, plan), "2s")
                    or mirror.principals
                ):
                    await self._copy(home, mirror, home_name)
                    await repairs.make(home, await membership_differences(home, self._cluster, plan, gone), "2s")

            await self._visit(home, home_name, gone, dropped)
            for upstream in sorted({database.upstream for database in (*plan.databases, *dropped)} - {home_name}):
                async with self._reach(home, upstream, dropped) as connection:
                    if connection is not None:
                        async with connection.transaction():
                            await self._copy(
                                connection, await Mirror.read(connection, self._account_id, plan), upstream
                            )
                        await self._visit(connection, upstream, gone, dropped)
            if self._account is None:
                gone += plan.principals  # Only the steward is left.
            if gone or dropped:
                await self._drop_roles(home, gone, dropped)

    async def _copy(self, connection: Connection, mirror: Mirror, upstream: str) -> None:
        if mirror.is_current(self._plan, upstream):
            return
        self._repairs.found.append(f"the copy of the policy in database {upstream} is out of date")
        if not self._repairs.fix:
            return
        await mirror.write(connection, self._plan, upstream)
        known = {database.id for database in mirror.databases}
        for database in self._plan.databases:
            if database.upstream == upstream and database.id not in known and not database.adopted:
                # Only once: as in PostgreSQL, the schema may be dropped later.
                await connection.execute(
                    "SELECT rolegate_wall.add_schema($1, 'public', $2)"
                    " WHERE NOT EXISTS (SELECT FROM rolegate.schema WHERE database_id = $1)",
                    database.id,
                    database.owner_id,
                )

    @asynccontextmanager
    async def _reach(
        self, home: Connection, upstream: str, dropped: list[DatabaseRow]
    ) -> AsyncIterator[Connection | None]:
        """Connect to another upstream database, after creating it if need be. None if it is gone."""
        row = next(database for database in (*self._plan.databases, *dropped) if database.upstream == upstream)
        exists = await home.fetchval("SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)", upstream)
        if row in dropped and not row.adopted:
            if exists and self._note(f"database {upstream} should have been dropped"):
                await self._unless_busy(self._drop_database(home, row.id))
            exists = False
        elif not exists and row not in dropped and self._note(f"database {upstream} is missing") and not row.adopted:
            exists = await self._unless_busy(self._create_database(home, upstream))
        if not exists:
            yield None
            return
        if not row.adopted:
            await self._repairs.make_from(
                home,
                "SELECT format('everyone may connect to %I', $1::text),"
                " format('REVOKE ALL ON DATABASE %I FROM PUBLIC', $1)"
                " WHERE has_database_privilege('public', $1, 'CONNECT, TEMPORARY, CREATE')"
                # A copy of the template has no privileges of the database's own.
                " UNION ALL SELECT NULL, format('GRANT CREATE ON DATABASE %I TO %I', $1, $2::name)"
                " WHERE $3 AND NOT has_database_privilege($2, $1, 'CREATE')",
                *(upstream, self._naming.service("stewards"), self._cluster.authority.delegated),
            )
        async with self._cluster.connect(upstream) as connection:
            ready = await connection.fetchval("SELECT to_regnamespace('rolegate_wall') IS NOT NULL")
            known = ready and await connection.fetchval(
                "SELECT EXISTS (SELECT FROM rolegate.database WHERE id = $1)", row.id
            )
            if (known or (ready and not self._repairs.fix)) and await is_installed(connection, self._naming):
                yield connection
                return
        if (row in dropped and not known) or not self._note(f"database {upstream} is not set up"):
            yield None
            return
        await self._cluster.prepare(upstream)
        async with self._cluster.connect(upstream) as connection:
            yield connection

    async def _create_database(self, home: Connection, upstream: str) -> None:
        if not self._cluster.authority.delegated:
            await create_database(home, upstream)
            return
        try:
            await home.execute(f"CREATE DATABASE {identifier(upstream)} TEMPLATE {template(self._naming)}")
        except asyncpg.InvalidCatalogNameError as error:
            raise TakesSuperuser(f"the template for dedicated databases is missing: run {INIT}") from error

    async def _drop_database(self, home: Connection, database: int) -> None:
        # With a superuser's DSN, Rolegate's own connections to it are a superuser's, and the runner can't end those.
        await home.execute("SET ROLE NONE")
        try:
            await home.execute(f"DROP DATABASE {self._naming.prefix}_db{database} WITH (FORCE)")
        except asyncpg.InsufficientPrivilegeError as error:
            self._repairs.leave(f"a superuser may be connected to the database: {error}")
        finally:
            await home.execute("RESET ROLE")

    async def _visit(
        self, connection: Connection, upstream: str, gone: list[Principal], dropped: list[DatabaseRow]
    ) -> None:
        """Everything that is local to one upstream database."""
        repairs = self._repairs
        here = sorted(database.id for database in self._plan.databases if database.upstream == upstream)
        await repairs.make_from(connection, "SELECT * FROM rolegate_wall.steward_drift($1)", self._account_id)
        for database in dropped:
            if database.upstream == upstream:
                await self._remove(connection, database)
        transfers = [
            self._transfer(task) for task in self._tasks if isinstance(task, SetOwner) and task.database in here
        ]
        if await repairs.make(connection, transfers) and (gone or dropped):
            await self._vacate(connection, upstream, here, gone, dropped)
        for drift in ("ownership_drift", "grant_drift"):
            query = f"SELECT found.* FROM unnest($1::bigint[]) AS id, rolegate_wall.{drift}(id) AS found"
            found = await differences_from(connection, query, here)
            # A GRANT or REVOKE on what has stayed with its old owner only warns if the runner can't make it.
            if await repairs.make(connection, found) and found and repairs.fix and self._lacks_owners(upstream):
                unmended = {*found} & {*await differences_from(connection, query, here)}
                if problem := next((each.problem for each in sorted(unmended, key=str) if each.problem), None):
                    repairs.leave(DENIED + problem)
        if repairs.fix and (transfers or gone):
            await connection.execute("SELECT rolegate_wall.announce(id) FROM unnest($1::bigint[]) AS id", here)
        if repairs.fix and repairs.complete and upstream != self._naming.home:
            # A database that the account has left keeps no trace of it.
            mirror = await Mirror.read(connection, self._account_id, self._plan)
            plan = self._plan if here else derive(None, self._naming)
            if not here or mirror.gone_principals(plan) or mirror.gone_databases(plan):
                await forget(connection, mirror.gone_principals(plan), mirror.gone_databases(plan))
        if upstream != self._naming.home:
            await repairs.make_from(connection, "SELECT * FROM rolegate_catalog.native_drift()")

    def _lacks_owners(self, upstream: str) -> bool:
        adopted = any(each.adopted and each.upstream == upstream for each in self._plan.databases)
        return adopted and self._cluster.authority.runner is not None

    async def _remove(self, connection: Connection, database: DatabaseRow) -> None:
        """Drop a database's schemas. Adopted ones were there before Rolegate, and are given back instead."""
        if not database.adopted:
            query = "SELECT found.* FROM rolegate.database d, rolegate_wall.demolition(d) AS found WHERE d.id = $1"
            await self._repairs.make_from(connection, query, database.id)
            return
        if self._repairs.fix and self._cluster.authority.closed and not await is_superuser(connection):
            self._repairs.leave(f"database {database.upstream} waits for rolegate release with a superuser's DSN")
            return
        # A session that is still running could add code, or leave a temporary function to a stronger heir.
        if self._repairs.fix and not await end_sessions(connection, self._account_id):
            self._repairs.leave(f"a session of the account's in database {database.upstream} has not ended")
            return
        # `release` and DROP ACCOUNT have looked already. This is for code that was committed since.
        if code := await connection.fetchval("SELECT * FROM rolegate_wall.unaccepted_code($1)", database.id):
            self._repairs.leave(f"{code}: tenant code waits for rolegate release --accept-code")
            return
        for number in _RESTITUTION_ROUNDS:
            steps = await differences_from(
                connection, "SELECT * FROM rolegate_wall.restitution($1, $2)", database.id, number
            )
            # One object to a transaction: holding a lock while waiting for another could deadlock the application.
            if not all([await self._repairs.make(connection, [step], LIVE_LOCK_TIMEOUT) for step in steps]):
                return

    def _transfer(self, task: SetOwner) -> Difference:
        role, _ = self._successor(task.role)
        return Difference(
            None, call("set_owner", task.database, task.type.value, task.key, task.oid, role, task.trusted)
        )

    def _successor(self, role: int | None) -> tuple[int, int | None]:
        """The role itself if it exists, or else the one that has inherited from it, and that one's keeper."""
        assert self._account is not None
        heirs = {task.role: task for task in self._tasks if isinstance(task, Reassign)}
        keeper = None
        while role is None or role not in self._account.roles:
            task = heirs.pop(role or 0, None)
            if task is None:
                return self._account.admin_role, None
            role, keeper = task.heir, keeper or task.keeper
        return role, keeper if keeper in self._account.roles else None

    async def _vacate(
        self, connection: Connection, upstream: str, here: list[int], gone: list[Principal], dropped: list[DatabaseRow]
    ) -> None:
        """Pass on or drop what the roles that are going own in this upstream database."""
        if not self._repairs.complete and any(database.adopted for database in dropped):
            return  # Their owner roles may still own what has to be given back.
        naming, steps = self._naming, []
        for principal in gone:
            if self._account is not None and principal.database_id in (None, *self._account.databases):
                role, kept_by = self._successor(principal.id if principal.kind in ("role", "owner") else None)
                if principal.kind not in ("role", "owner"):
                    kept_by = self._account.public_role  # Nobody has accepted what a login came to own.
                heir, custodian = (each and self._upstream_role(each, principal) for each in (role, kept_by))
                if principal.kind == "role":
                    schemas = f"database_id = ANY ('{{{','.join(map(str, here))}}}') AND owner_id = {principal.id}"
                    steps.append(f"UPDATE rolegate.schema SET owner_id = {role} WHERE {schemas}")
                last_resort = naming.role(self._account.public_role)
                # One step, so that nothing is left to the last resort because a lock was in the way.
                steps.append(
                    f"{call('bequeath', principal.upstream, heir, custodian)};"
                    f"{call('vacate', principal.upstream, last_resort)}"
                )
            else:
                steps.append(call("vacate", principal.upstream, None))
        if self._account is None and upstream == naming.home and self._repairs.complete:
            steps.append(call("vacate", naming.steward(self._account_id), None))
        if not here and upstream != naming.home:
            # The account is leaving an adopted database. Its large objects there go to the database's owner.
            owner = await connection.fetchval("SELECT rolegate_wall.existing_role(NULL::name)")
            staying = [each for each in sorted(self._plan.principals) if each.kind != "account"]
            steps = [call("vacate", each.upstream, owner) for each in (*gone, *staying)]
            if self._account is not None and await connection.fetchval(_HAS_ACL):
                # DROP OWNED would also take the account's other databases from it.
                everyone = account_role(naming, self._account_id)
                steps.append(f"REVOKE ALL ON DATABASE {identifier(upstream)} FROM {identifier(everyone)}")
        await self._repairs.make(connection, (Difference(None, step) for step in steps))

    def _upstream_role(self, role: int, like: Principal) -> str:
        """The role itself, or its owner role in the database of `like`."""
        return self._naming.role(role) if like.database_id is None else self._naming.owner(role, like.database_id)

    async def _drop_roles(self, home: Connection, gone: list[Principal], dropped: list[DatabaseRow]) -> None:
        repairs = self._repairs
        if not repairs.fix:
            repairs.found.extend(f"role {principal.upstream} should have been dropped" for principal in gone)
            return
        drops = [Difference(None, f"DROP ROLE IF EXISTS {identifier(principal.upstream)}") for principal in gone]
        async with home.transaction():
            if repairs.complete and await repairs.make(home, drops):
                await forget(home, gone, dropped)
                return
        # The proxy ends a dropped user's sessions. One that is still in the way has lost its proxy.
        await home.execute(_END_SESSIONS, [principal.upstream for principal in gone if principal.kind == "user"])

    def _note(self, problem: str) -> bool:
        """Record a difference, and say whether to repair it."""
        self._repairs.found.append(problem)
        return self._repairs.fix

    async def _unless_busy(self, work: Awaitable[object]) -> bool:
        try:
            await work
        except (asyncpg.ObjectInUseError, asyncpg.LockNotAvailableError):
            self._repairs.complete = False
            return False
        return True
