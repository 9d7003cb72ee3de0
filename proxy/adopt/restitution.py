"""`rolegate release`. Taking a database out of the policy makes the wall give its objects back; this does the rest."""

from collections.abc import Callable

from policy.admin.tasks import Reassign
from policy.errors import SqlError
from policy.model import Account, fold
from policy.wording import quote
from proxy import catalog, wall
from proxy.adopt import enrolment
from proxy.adopt.survey import is_prepared
from proxy.store import Store

_HOLDERS = "SELECT DISTINCT account_id, account_name FROM rolegate.database WHERE upstream = $1 AND adopted ORDER BY 2"


async def release(store: Store, account: str, database: str, report: Callable[[str], None]) -> None:
    """Put owners and grants back. The last account to leave also takes Rolegate out of the database."""
    holders = await _holders(store, database)
    owner = store.account_named(account)
    if owner is not None and enrolment.adopted_database(owner, database):
        report("Putting owners and grants back")
        await _withdraw(store, owner, database, report)
    elif owner is not None and owner.id in holders:
        await store.converge(owner.id)  # An earlier release was interrupted.
    elif holders or not await _has_leftovers(store, database):
        raise SqlError("3D000", f'account "{account}" has not adopted a database "{database}"')

    if holders := await _holders(store, database):
        await store.prepare(database)
        report(f"Released. Rolegate stays installed in {quote(database)} for: {', '.join(holders.values())}")
        return
    report("Removing event triggers and catalog views")
    async with store.connect(database) as connection, connection.transaction():
        await catalog.uninstall(connection, store.naming)
        await wall.uninstall(connection)
        await connection.execute("DROP SCHEMA IF EXISTS rolegate CASCADE")
    report("Released.")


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
