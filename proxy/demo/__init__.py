"""`rolegate demo`: a throw-away proxy with sample accounts at work."""

import asyncio
import secrets
import tempfile
from dataclasses import replace
from pathlib import Path

from proxy.cli.serve import serve
from proxy.cli.welcome import psql_command
from proxy.demo.board import Board
from proxy.demo.traffic import ACCOUNTS, USERS, Traffic
from proxy.server.orders import Drain
from proxy.server.supervisor import Supervisor
from proxy.settings import Settings


def demo(settings: Settings, duration: float) -> None:
    password = secrets.token_hex(6)

    async def perform(supervisor: Supervisor) -> None:
        traffic = Traffic(supervisor.settings.listen, password)
        await traffic.create_accounts()
        _introduce(supervisor.settings, password, duration)
        flowing = asyncio.create_task(traffic.flow())
        board = Board(list(ACCOUNTS))
        try:
            board.show(supervisor.snapshot())
            for _ in range(round(duration)):
                await asyncio.sleep(1)
                board.show(supervisor.snapshot())
        finally:
            flowing.cancel()
        supervisor.stop(Drain(0))

    print("Starting PostgreSQL and the proxy, and creating sample accounts.", flush=True)
    with tempfile.TemporaryDirectory(prefix="rolegate-demo-") as directory:
        serve(replace(settings, upstream=None, data_dir=Path(directory), root_password=password), perform)


def _introduce(settings: Settings, password: str, duration: float) -> None:
    print(f"\nThe accounts {', '.join(ACCOUNTS)} each have a database shop and these users:\n")
    for user, about in USERS.items():
        print(f"  {user:<8}{about}")
    print("\nIn another terminal, try:\n")
    for login, database in (("acme:ann", "shop"), ("acme:admin", "shop"), ("root", "postgres")):
        print(f"  PGPASSWORD={password} {psql_command(settings.listen, login, database)}")
    print("\nAs ann:    UPDATE orders SET quantity = 0;")
    print("As admin:  SHOW DENIALS;")
    print("           SHOW SUGGESTED GRANTS FOR legacy;")
    print("           REVOKE SELECT ON TABLE orders FROM reader;")
    print(f"\nMetrics are at http://{settings.metrics_listen}/metrics")
    print(f"The demo ends after {duration:g} s or on Ctrl-C, and keeps nothing.\n", flush=True)
