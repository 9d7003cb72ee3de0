"""Ends the backends that an account's latest policy no longer admits, before the second wall forgets whose they are."""

from collections.abc import Awaitable, Callable

from policy.model import Account, AccountStatus
from proxy.naming import Naming
from proxy.store.server.pool import Pool
from proxy.store.workers.backends import Backends

# A role that can still log in may get a backend from a worker that has yet to hear of the change.
_LOST = """
    SELECT ARRAY(SELECT r.oid FROM rolegate.principal p JOIN pg_roles r ON r.rolname = p.upstream
                 WHERE p.account_id = $1 AND p.kind = 'user' AND p.upstream <> ALL ($2::name[])
                   AND (r.rolcanlogin OR r.oid IN (SELECT usesysid FROM pg_stat_get_activity(NULL)))),
           EXISTS (SELECT FROM rolegate.database WHERE account_id = $1 AND id <> ALL ($3::bigint[]))
"""


class Eviction:
    def __init__(self, pool: Pool, backends: Backends, naming: Naming) -> None:
        self._pool = pool
        self._backends = backends
        self._naming = naming

    async def run(
        self, account_id: int, account: Account | None, tell_workers: Callable[[], Awaitable[None]], spared: int
    ) -> bool:
        """Returns whether all have gone. The workers end their sessions first, as only they can tell a client why."""
        users = account.users.values() if account and account.status is not AccountStatus.SUSPENDED else ()
        admitted = [self._naming.user(user.id) for user in users if not user.locked]
        databases = list(account.databases) if account else []
        ((barred, database_dropped),) = await self._pool.fetch(_LOST, account_id, admitted, databases)
        if not barred and not database_dropped:
            return True
        await tell_workers()
        gone = not barred or await self._backends.end_of_roles(barred, spared)
        if database_dropped and admitted:
            # PostgreSQL doesn't know which shared database a backend is in, but no worker holds such a one any more.
            gone &= await self._backends.end_unheld_of(account_id)
        return gone
