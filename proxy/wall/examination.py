"""The doctor."""

from proxy.wall.convergence import Convergence
from proxy.wall.upstream import Cluster, Repairs


async def doctor(cluster: Cluster, fix: bool) -> list[str]:
    """Every way in which PostgreSQL's roles and grants differ from the policy."""
    repairs = Repairs(fix)
    for account in list(cluster.accounts.values()):
        await Convergence(cluster, account.id, account, (), repairs).run()
    return repairs.found
