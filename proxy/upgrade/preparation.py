"""`rolegate pre-upgrade`. Each step can be repeated, and each database changes in one transaction."""

from collections.abc import Callable

from proxy.store import StartupError, Store
from proxy.store.pauses import attempts
from proxy.store.server.dsn import Dsn
from proxy.store.server.installation import is_taken_apart
from proxy.store.server.primary import Primary
from proxy.store.workers.lease import LEASE
from proxy.upgrade import memberships
from proxy.upgrade.site import Site, script

_PATIENCE = 30.0

_ADVICE = {
    False: "These ask about the session or the catalog, and may fail while a dump is loaded. The table then loses all "
    "its rows, or the index is lost. Use pg_upgrade. Or abandon the upgrade, and have their owners drop them or add "
    "the checks again as NOT VALID:",
    True: "These ask about the session or the catalog. After a dump, have their owners refresh them:",
}

_LEASED = "SELECT EXISTS (SELECT FROM rolegate.worker WHERE expires_at > clock_timestamp())"
# A change of a type's owner names the type by its OID, which a dump doesn't keep. So may one in an outbox.
_UNFINISHED = """
    SELECT EXISTS (SELECT FROM rolegate.claim) OR EXISTS (SELECT FROM rolegate.task WHERE task ->> 'oid' <> '0')
"""
_LOGINS = "SELECT rolname FROM pg_roles WHERE rolname ~ ('^' || $1 || '_u[0-9]+$')"
_END_SESSIONS = f"SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE usename IN ({_LOGINS})"


async def pre_upgrade(dsn: str, home: str, report: Callable[[str], None]) -> None:
    async with Site.open(Primary(Dsn.parse(dsn)), home, "pre-upgrade needs a superuser's DSN") as site:
        await site.other_databases()  # One that can't be reached should show before the service stops.
        if not await is_taken_apart(site.home):
            report("Stopping all service")
            await _stop_service(site, dsn)
        others = await site.other_databases()
        at_risk = []
        # The home database goes first, as no role can be given its login back without it.
        for database in (home, *others):
            async with site.changing(database) as connection:
                if not await is_taken_apart(connection):
                    await site.install(connection, database)
                    await connection.execute(script("take_apart"))
                at_risk += await connection.fetch(script("at_risk"))
        await memberships.set_aside(site)
        for stored, advice in _ADVICE.items():
            if names := [name for is_stored, name in at_risk if is_stored == stored]:
                report("\n  ".join((advice, *names)))
        count = len(others) + 1
        ending = "init" if site.authority.delegated else "serve"
        report(f"Prepared {count} database{'s' * (count != 1)}. Nothing is served until the next rolegate {ending}.")
        report("Stop every proxy, then run pg_upgrade or pg_dumpall.")


async def _stop_service(site: Site, dsn: str) -> None:
    home = site.home
    await home.execute("CREATE TABLE IF NOT EXISTS rolegate.upgrading ()")
    async for _ in attempts(LEASE):
        if not await home.fetchval(_LEASED):
            break
    await _end_sessions(site)
    async for _ in attempts(_PATIENCE, longest=1):
        # Opening a store finishes what others have left.
        await (await Store.open(dsn, root_password=None, home=site.naming.home, visiting=True)).close()
        if not await home.fetchval(_UNFINISHED):
            break
    else:
        raise StartupError("a change of policy is still under way: run this again, or rolegate serve to go back")
    # The event triggers and the seal are about to go, so PostgreSQL itself must keep the users out.
    for (login,) in await home.fetch(f"{_LOGINS} AND rolcanlogin", site.naming.prefix):
        await home.execute(f"ALTER ROLE {login} NOLOGIN")
    await _end_sessions(site)


async def _end_sessions(site: Site) -> None:
    async for _ in attempts(_PATIENCE):
        if not await site.home.fetchval(_END_SESSIONS, site.naming.prefix):
            return
    raise StartupError("a user's session has not ended: run this again, or rolegate serve to go back")
