"""The sample accounts, and what their users do. All of it goes through the proxy, as any client's would."""

import asyncio
import random
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files

import asyncpg

from proxy.settings import Address

ACCOUNTS = {"acme": 12.0, "globex": 6.0, "initech": 3.0}
"""With the statements that each user sends in a second."""

USERS = {
    "admin": "may do anything in the account",
    "ann": "reads orders, and writes them after SET ROLE writer",
    "bob": "reads and writes orders, but can't see payroll",
    "legacy": "is in OBSERVE mode: nothing is blocked yet",
}

_READ = "SELECT item, quantity FROM orders WHERE id = {n}"
_WRITE = "UPDATE orders SET quantity = {n} WHERE id = {n}"
_PAYROLL = "SELECT avg(salary) FROM payroll"
_HABITS = {
    "ann": {_READ: 16, _WRITE: 2, f"SET ROLE writer; {_WRITE}; RESET ROLE": 2},
    "bob": {_READ: 10, _WRITE: 7, "DELETE FROM orders WHERE id = {n}": 2, _PAYROLL: 1},
    "legacy": {_READ: 12, _WRITE: 4, _PAYROLL: 4},
}


@dataclass(frozen=True, slots=True)
class Traffic:
    address: Address
    password: str

    async def create_accounts(self) -> None:
        identified = f"IDENTIFIED BY '{self.password}'"
        tables = files(__package__).joinpath("tenant.sql").read_text()
        users = ", ".join(f"{user} {identified}" for user in _HABITS)
        for account in ACCOUNTS:
            await self._run("sys:root", "postgres", f"CREATE ACCOUNT {account} ADMIN_NAME admin {identified}")
            await self._run(f"{account}:admin", "postgres", "CREATE DATABASE shop", f"CREATE USER {users}")
            await self._run(f"{account}:admin", "shop", tables)

    async def flow(self) -> None:
        """One connection for each user, at a fixed pace, until cancelled."""
        await asyncio.gather(*(self._work(account, user) for account in ACCOUNTS for user in _HABITS))

    async def _work(self, account: str, user: str) -> None:
        habits, dice = _HABITS[user], random.Random(account + user)
        while True:
            # Whoever tries the demo may lock this user or drop its tables.
            with suppress(OSError, asyncpg.PostgresError, asyncpg.InterfaceError):
                connection = await self._connect(f"{account}:{user}", "shop")
                try:
                    while True:
                        (statement,) = dice.choices(list(habits), list(habits.values()))
                        with suppress(asyncpg.InsufficientPrivilegeError):
                            await connection.execute(statement.format(n=dice.randint(1, 100)))
                        await asyncio.sleep(1 / ACCOUNTS[account])
                finally:
                    connection.terminate()
            await asyncio.sleep(2)

    async def _run(self, login: str, database: str, *scripts: str) -> None:
        connection = await self._connect(login, database)
        try:
            for script in scripts:
                await connection.execute(script)
        finally:
            await connection.close()

    async def _connect(self, login: str, database: str) -> "asyncpg.Connection[asyncpg.Record]":
        host, port = self.address
        return await asyncpg.connect(
            host=host, port=port, user=login, password=self.password, database=database, ssl=False
        )
