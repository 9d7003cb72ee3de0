"""Times DDL and catalog queries directly and through the proxy: `python -m tests.e2e.catalog.measure`."""

import time
from functools import partial
from statistics import median

import psycopg

from tests.support.cluster import Cluster
from tests.support.gate import Gate, run
from tests.support.tenant import PASSWORD, Tenant

TABLES = 300
RUNS = 5
DEDICATED = "CREATE DATABASE own DEDICATED"
TABLE = """CREATE TABLE t{} (
    id serial PRIMARY KEY, name text NOT NULL UNIQUE, at timestamptz DEFAULT now(), parent int REFERENCES t{})"""
FOREIGN_KEYS = """
    SELECT t.table_name, k.column_name, u.table_name, u.column_name
    FROM information_schema.table_constraints t
    JOIN information_schema.key_column_usage k ON k.constraint_name = t.constraint_name
        AND k.table_schema = t.table_schema
    JOIN information_schema.constraint_column_usage u ON u.constraint_name = t.constraint_name
        AND u.table_schema = t.table_schema
    WHERE t.constraint_type = 'FOREIGN KEY'
"""
COLUMNS = "SELECT * FROM information_schema.columns WHERE table_schema = 'public'"
COMMANDS = {
    r"\dt": ("psql", "-Xc", r"\dt"),
    r"\d t7": ("psql", "-Xc", r"\d t7"),
    "columns of one table": ("psql", "-Xc", f"{COLUMNS} AND table_name = 't7'"),
    "columns of all tables": ("psql", "-Xc", COLUMNS),
    "foreign keys": ("psql", "-Xc", FOREIGN_KEYS),
    "pg_dump": ("pg_dump",),
}


def seconds(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def report(name: str, rounds: list[list[float]]) -> None:
    direct, *proxied = map(median, zip(*rounds, strict=True))
    placed = zip(("shared", "dedicated"), proxied, strict=True)
    figures = "".join(f"{taken * 1000:9.1f} ms {place}{taken / direct:5.1f}x" for place, taken in placed)
    print(f"{name:24}{direct * 1000:8.1f} ms direct{figures}", flush=True)


def main() -> None:
    with Cluster() as cluster, Gate(cluster, "--workers", "1") as gate, Tenant(gate) as tenant:
        with cluster.connect() as server:
            server.execute(f"CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'")
            server.execute("CREATE DATABASE shop OWNER app")
        print(f"CREATE DATABASE ... DEDICATED: {seconds(partial(tenant.admin.execute, DEDICATED)):.1f} s")
        sides = cluster.dsn_for("shop", "app", PASSWORD), tenant.dsn(), tenant.dsn(database="own")
        with psycopg.connect(sides[0], autocommit=True) as direct:
            tables = [TABLE.format(number, max(number - 1, 0)) for number in range(TABLES)]
            each = direct, tenant.admin, tenant.connect(database="own")
            report("CREATE TABLE", [[seconds(partial(side.execute, table)) for side in each] for table in tables])
        with gate.upstream() as home:
            (own,) = home.execute("SELECT upstream FROM rolegate.database WHERE name = 'own'").fetchone()
        for connection in cluster.connect("shop"), gate.upstream(), gate.upstream(own):
            with connection:
                connection.execute("ANALYZE")

        def call(dsn: str, program: str, *arguments: str) -> None:
            run(cluster.bin(program), *arguments, "-d", dsn).check_returncode()

        for name, command in COMMANDS.items():
            report(name, [[seconds(partial(call, dsn, *command)) for dsn in sides] for _ in range(RUNS)])


if __name__ == "__main__":
    main()
