"""Hands the runner what a superuser has made. See sql/runner.sql."""

from policy.errors import SqlError
from proxy.wall.upstream import Connection, Difference, Repairs, differences_from


async def differences(connection: Connection, *, is_home: bool) -> list[Difference]:
    """None, unless `rolegate init` has been run."""
    drift = "delegation_drift" if is_home else "kept_object_drift"
    return await differences_from(connection, f"SELECT * FROM rolegate_wall.{drift}()")


async def delegate(connection: Connection, *, is_home: bool) -> None:
    repairs = Repairs(fix=True)
    if not await repairs.make(connection, await differences(connection, is_home=is_home), "5s"):
        raise SqlError(
            "55P03", f"could not hand everything over: {repairs.obstacle}", hint="run the same command again"
        )
