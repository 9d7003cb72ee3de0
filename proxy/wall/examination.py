"""The doctor: convergence that only looks, for every account, and a search for what belongs to none."""

from itertools import starmap
from typing import TYPE_CHECKING

from proxy import trust
from proxy.wall import delegation
from proxy.wall.convergence import Convergence
from proxy.wall.upstream import Difference, Repairs

if TYPE_CHECKING:
    from proxy.store import Store

_ACCOUNTS = "SELECT id FROM rolegate.account UNION SELECT account_id FROM rolegate.principal ORDER BY 1"
_STATE = "SELECT converged < version AS behind, document IS NULL AS dropped FROM rolegate.account WHERE id = $1"
_UPSTREAMS = """
    SELECT $1::name UNION SELECT upstream FROM rolegate.database WHERE upstream IN (SELECT datname FROM pg_database)
"""
# No repair could know which side of a link to cut.
_LINKS = """
    SELECT format('account %s, database %s, to be mended by hand: %s', d.account_name, d.name, link)
    FROM rolegate.database d, rolegate_wall.sides(d.id), LATERAL (
        SELECT rolegate_wall.links(own, shared, others)
        UNION (SELECT rolegate_wall.lenders(own) EXCEPT SELECT link FROM rolegate.accepted WHERE database_id = d.id)
        UNION SELECT format('schema %I is on the search path of a role with rights beyond the account''s', s.upstream)
              FROM rolegate.schema s
              WHERE s.database_id = d.id AND s.original_owner IS NULL AND rolegate_wall.is_on_others_path(d, s.upstream)
    ) AS found (link)
    WHERE d.adopted AND d.upstream = current_database() ORDER BY 1
"""


async def doctor(store: "Store", fix: bool) -> list[str]:
    """Every way in which PostgreSQL's roles and grants differ from the policy, as found before any repair."""
    home = store.naming.home
    async with store.connect(home) as connection:
        accounts = [row[0] for row in await connection.fetch(_ACCOUNTS)]
        upstreams = sorted(row[0] for row in await connection.fetch(_UPSTREAMS, home))
    found = []
    for account_id in accounts:
        found += await _examine(store, account_id, fix)
    repairs = Repairs(fix)
    for upstream in upstreams:
        async with store.connect(upstream) as connection:
            if await connection.fetchval("SELECT to_regnamespace('rolegate_wall') IS NOT NULL"):
                await repairs.make(connection, starmap(Difference, await trust.differences(connection, store.naming)))
                await repairs.make_from(connection, "SELECT * FROM rolegate_wall.stray_drift()")
                await repairs.make(connection, await delegation.differences(connection, is_home=upstream == home))
                repairs.found += [row[0] for row in await connection.fetch(_LINKS)]
            if upstream == home:
                await repairs.make_from(connection, "SELECT * FROM rolegate_wall.stray_roles()")
    return list(dict.fromkeys(found + repairs.found))


async def _examine(store: "Store", account_id: int, fix: bool) -> list[str]:
    for _ in range(2):
        async with store.hold_wall(account_id):
            await store.refresh()
            account = store.accounts.get(account_id)
            async with store.connect(store.naming.home) as connection:
                state = await connection.fetchrow(_STATE, account_id)
            if state is None or not state["behind"]:
                if account is None and state is not None and not state["dropped"]:
                    return [f"the policy of account {account_id} can't be read"]
                repairs = Repairs(fix)
                await Convergence(store, account_id, account, (), repairs).run()
                return [f"account {account.name if account else account_id}: {problem}" for problem in repairs.found]
        # A change is on its way. Only the store knows its transfers, so the store must finish it.
        await store.converge(account_id)
    return [f"account {account.name if account else account_id}: its policy kept changing; run this again"]
