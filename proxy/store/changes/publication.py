"""Puts written changes in force: first in PostgreSQL's grants, then on every worker."""

import logging
from collections.abc import Sequence

from policy.errors import SqlError
from proxy.runner import TakesSuperuser
from proxy.store.changes.convergence import Convergence
from proxy.store.errors import UNREACHABLE, reason
from proxy.store.pauses import attempts
from proxy.store.workers.replica import Replica

log = logging.getLogger(__name__)

PATIENCE = 30.0
"""How long a statement waits for the wall, before it leaves the rest to the janitor."""


class Publisher:
    def __init__(self, convergence: Convergence, replica: Replica) -> None:
        self._convergence = convergence
        self._replica = replica

    async def publish(self, accounts: Sequence[int], *, again: bool = False, spared: int = 0) -> None:
        """Return once the accounts' latest policy is in force everywhere. Raises SqlError if that can't be said."""
        waiting = list(accounts)
        revision = 0
        announced = False
        obstacle = ""
        async for _ in attempts(PATIENCE, longest=0.5):
            try:
                for account_id in list(waiting):
                    if reached := await self._convergence.run(account_id, again=again, spared=spared):
                        revision = reached
                        waiting.remove(account_id)
                if not waiting:
                    await self._convergence.wait_for_workers(revision)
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
            except TakesSuperuser as error:
                log.warning("%s", error)
                await self._convergence.wait_for_workers(await self._convergence.announce(waiting))
                raise _not_in_force(
                    "42501", "The upstream's superuser has to finish it: see the proxy's log."
                ) from error
            except Exception as error:
                log.exception("could not bring PostgreSQL's grants in line with a policy change")
                raise _not_in_force("XX000", "The proxy's log has the reason.") from error
        raise _not_in_force("55P03", obstacle)


def _not_in_force(sqlstate: str, detail: str) -> SqlError:
    return SqlError(
        sqlstate,
        "the policy change is committed, but not yet fully in force",
        detail=detail,
        hint="Rolegate keeps trying. There is no need to repeat the statement.",
    )
