"""Puts written changes in force: first in PostgreSQL's grants, then on every worker."""

import logging
from collections.abc import Sequence

from policy.errors import SqlError
from proxy.store.changes.convergence import Convergence
from proxy.store.errors import UNREACHABLE, reason
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool
from proxy.store.workers.lease import LEASE
from proxy.store.workers.replica import Replica

log = logging.getLogger(__name__)

PATIENCE = 30.0
"""How long a statement waits for the wall, before it leaves the rest to the janitor."""

_BEHIND = "SELECT EXISTS (SELECT FROM rolegate.worker WHERE revision < $1 AND expires_at > clock_timestamp())"


class Publisher:
    def __init__(self, pool: Pool, convergence: Convergence, replica: Replica) -> None:
        self._pool = pool
        self._convergence = convergence
        self._replica = replica

    async def publish(self, accounts: Sequence[int], *, again: bool = False) -> None:
        """Return once the accounts' latest policy is in force everywhere. Raises SqlError if that can't be said."""
        waiting = list(accounts)
        revision = 0
        announced = False
        obstacle = ""
        async for _ in attempts(PATIENCE, longest=0.5):
            try:
                for account_id in list(waiting):
                    if reached := await self._convergence.run(account_id, again=again):
                        revision = reached
                        waiting.remove(account_id)
                if not waiting:
                    await self._wait_for_workers(revision)
                    if not self._replica.followed:
                        await self._replica.refresh()
                    return
                obstacle = "An open transaction has locked an object that the change affects."
                if not announced:
                    # The first wall need not wait. It may also end the very session that is in the way.
                    await self._convergence.announce(waiting)
                    announced = True
            except UNREACHABLE as error:
                log.warning("could not put a policy change in force yet: %s", reason(error))
                obstacle = "The policy store is not available."
            except Exception as error:
                log.exception("could not bring PostgreSQL's grants in line with a policy change")
                raise _not_in_force("XX000", "The proxy's log has the reason.") from error
        raise _not_in_force("55P03", obstacle)

    async def _wait_for_workers(self, revision: int) -> None:
        # A worker reads the changes after each renewal, so whoever stays silent for a whole lease allows nothing.
        async for _ in attempts(LEASE):
            if not await self._pool.value(_BEHIND, revision):
                return


def _not_in_force(sqlstate: str, detail: str) -> SqlError:
    return SqlError(
        sqlstate,
        "the policy change is committed, but not yet fully in force",
        detail=detail,
        hint="Rolegate keeps trying. There is no need to repeat the statement.",
    )
