"""`rolegate release`. Taking a database out of the policy makes the wall give its objects back; this does the rest."""

from collections.abc import Callable, Iterable

import asyncpg

from policy.admin.tasks import Reassign
from policy.errors import SqlError
from policy.model import Account, fold
from policy.wording import quote
from proxy import catalog, trust, wall
from proxy.adopt import enrolment, rights
from proxy.adopt.survey import is_prepared
from proxy.runner import unseen
from proxy.store import Store
from proxy.store.errors import UNREACHABLE, unavailable

_HOLDERS = "SELECT DISTINCT account_id, account_name FROM rolegate.database WHERE upstream = $1 AND adopted ORDER BY 2"
_UNACCEPTED = "SELECT rolegate_wall.unaccepted_code(id) FROM rolegate.database WHERE account_id = $1 AND upstream = $2"
_ACCEPT = "SELECT rolegate_wall.accept_code(id) FROM rolegate.database WHERE account_id = $1 AND upstream = $2"
_DEPENDENT_OBJECTS = "2BP01"


async def release(
    store: Store, account: str, database: str, report: Callable[[str], None], accept_code: bool = False
) -> None:
    """Put owners and grants back. The last account to leave also takes Rolegate out of the database."""
    rights.take_up(store, "release", database)
    async with store.hold_adoption(database, report):
        await _release(store, account, database, report, accept_code)


async def _release(store: Store, account: str, database: str, report: Callable[[str], None], accept_code: bool) -> None:
    holders = await _holders(store, database)
    owner = store.account_named(account)
    # An account that was dropped has only its name left, until its database has been given back.
    held_by = owner.id if owner else next((key for key, name in holders.items() if fold(name) == fold(account)), None)
    if held_by in holders:
        await _check_code(store, held_by, database, accept_code, report)
    if owner is not None and enrolment.adopted_database(owner, database):
        report("Putting owners and grants back")
        await _withdraw(store, owner, database, report)
    elif held_by in holders:
        await store.converge(held_by)  # An earlier release was interrupted.
    elif holders or not await _has_leftovers(store, database):
        raise SqlError("3D000", f'account "{account}" has not adopted a database "{database}"')

    if holders := await _holders(store, database):
        await store.prepare(database)
        report(f"Released. Rolegate stays installed in {quote(database)} for: {', '.join(holders.values())}")
        return
    report("Removing event triggers and catalog views")
    async with store.connect(database) as connection, connection.transaction():
        await unseen(connection)
        await trust.uninstall(connection, store.naming)
        await catalog.uninstall(connection, store.naming)
        await wall.uninstall(connection)
        await connection.execute("DROP SCHEMA IF EXISTS rolegate CASCADE")
    report("Released.")


async def check_dropping(store: Store, accounts: Iterable[str]) -> None:
    """DROP ACCOUNT gives adopted databases back too, and only the operator can accept the tenant code in them."""
    for account in filter(None, map(store.account_named, accounts)):
        for upstream in filter(None, (database.adopted_from for database in account.databases.values())):
            try:
                code = await _unaccepted_code(store, account.id, upstream)
            except asyncpg.InvalidCatalogNameError:
                continue  # Nothing is left to give back.
            except UNREACHABLE as error:
                raise unavailable() from error
            if code:
                raise SqlError(
                    _DEPENDENT_OBJECTS,
                    f'account "{account.name}" has code in adopted database "{upstream}" that would pass to a '
                    "stronger owner",
                    hint="An operator can list it, and accept it, with rolegate release.",
                )
            if store.authority.delegated:
                raise SqlError(
                    _DEPENDENT_OBJECTS,
                    f'account "{account.name}" has adopted database "{upstream}", which takes a superuser to give back',
                    hint="An operator can do that first, with rolegate release --upstream SUPERUSER_DSN.",
                )


async def _check_code(store: Store, account: int, upstream: str, accept: bool, report: Callable[[str], None]) -> None:
    # One snapshot, so that code which a session commits meanwhile is not accepted unprinted.
    async with store.connect(upstream) as connection, connection.transaction(isolation="repeatable_read"):
        if not (code := await connection.fetch(_UNACCEPTED, account, upstream)):
            return
        report("These would let a tenant's code run with more rights than its author had:")
        for (line,) in code:
            report(f"  {line}")
        if not accept:
            raise SqlError(
                _DEPENDENT_OBJECTS,
                "nothing was released, as tenant code would pass to a stronger owner",
                hint="drop that code, or read it and run this again with --accept-code",
            )
        await connection.execute(_ACCEPT, account, upstream)


async def _unaccepted_code(store: Store, account: int, upstream: str) -> list[str]:
    async with store.connect(upstream) as connection:
        return [row[0] for row in await connection.fetch(_UNACCEPTED, account, upstream)]


async def _withdraw(store: Store, owner: Account, upstream: str, report: Callable[[str], None]) -> None:
    (spare_id,) = await store.new_ids(1)
    async with store.change(owner.id) as change:
        before = after = change.accounts[fold(owner.name)]
        if database := enrolment.adopted_database(before, upstream):
            after = enrolment.released(before, database, spare_id)
            tasks = [Reassign(after.id, role, after.admin_role) for role in before.roles.keys() - after.roles.keys()]
            change.write({after.id: after}, tasks, [{"statement": f"rolegate release: database {quote(upstream)}"}])
    await change.publish()
    for user in before.users.values():
        if user.id not in after.users:
            report(f"Removed user {quote(user.name)} and its role")


async def _holders(store: Store, upstream: str) -> dict[int, str]:
    """The accounts that have, or are still leaving, a part of the upstream database."""
    async with store.connect(store.naming.home) as home:
        return {row[0]: row[1] for row in await home.fetch(_HOLDERS, upstream)}


async def _has_leftovers(store: Store, upstream: str) -> bool:
    """Whether this installation is still in a database that no account has, as after DROP ACCOUNT."""
    naming = store.naming
    async with store.connect(naming.home) as home:
        exists = await home.fetchval("SELECT EXISTS (SELECT FROM pg_database WHERE datname::text = $1)", upstream)
    if not exists or upstream == naming.home or upstream.startswith(f"{naming.prefix}_"):
        return False
    async with store.connect(upstream) as connection:
        return await is_prepared(connection) and bool(
            await connection.fetchval("SELECT prefix = $1 FROM rolegate.secret", naming.prefix)
        )
