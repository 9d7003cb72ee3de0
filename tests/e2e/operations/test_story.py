"""Rolegate's first promises, with psql and pgbench."""

import re
import secrets

import pytest

from tests.support.gate import run
from tests.support.refusals import refused_upstream

SET_UP = """
    CREATE DATABASE shop;
    \\c shop
    CREATE TABLE orders (id serial PRIMARY KEY, item text);
    INSERT INTO orders (item) VALUES (:'item');
    CREATE USER JaneDoe IDENTIFIED BY 'pw';
"""
GRANTS = "CREATE ROLE developer; GRANT developer TO JaneDoe; GRANT ALL ON DATABASE shop TO developer;"
WORK = (
    "SELECT item FROM orders",
    "INSERT INTO orders (item) VALUES ('rope')",
    "ALTER TABLE orders ADD note text",
    "CREATE TABLE notes (body text)",
)


def test_two_tenants_with_the_same_names(gate):
    def psql(login, script, *options, database="shop"):
        options = ("-qAt", "-v", "ON_ERROR_STOP=1", "-v", "VERBOSITY=verbose", *options)
        password = {} if login == "root" else {"password": "pw"}
        done = gate.psql(*options, login=login, database=database, input=script, **password)
        return done.stdout.split() if done.returncode == 0 else done.stderr

    acme, globex = (f"{name}_{secrets.token_hex(3)}" for name in ("acme", "globex"))
    for account, item in ((acme, "anvil"), (globex, "globe")):
        assert psql("root", f"CREATE ACCOUNT {account} ADMIN_NAME admin IDENTIFIED BY 'pw'", database="postgres") == []
        assert psql(f"{account}:admin", SET_UP, "-v", f"item={item}", database="postgres") == []

    assert psql(f"{acme}:JaneDoe", "SELECT 1") == ["1"]
    for statement in WORK:
        assert "42501: permission denied" in psql(f"{acme}:JaneDoe", statement)

    assert psql(f"{acme}:admin", GRANTS) == []
    assert psql(f"{acme}:JaneDoe", ";\n".join(WORK)) == ["anvil"]
    assert "42501: permission denied" in psql(f"{acme}:JaneDoe", "CREATE USER another IDENTIFIED BY 'pw'")
    assert "42501: permission denied" in psql(f"{globex}:JaneDoe", WORK[0])

    assert psql(f"{globex}:admin", GRANTS) == []
    assert psql(f"{globex}:JaneDoe", WORK[0]) == ["globe"]
    assert psql(f"{acme}:JaneDoe", WORK[0]) == ["anvil", "rope"]
    assert 'database "shop" does not exist' in psql("root", WORK[0])
    for name in ("orders", "shop.orders", "shop.public.orders", f"{acme}.shop.orders"):
        assert re.search("ERROR:  (42P01|3D000|3F000|0A000)", psql("root", f"TABLE {name}", database="postgres"))


@pytest.mark.parametrize("remedy", ["SET ROLE writer", "SET SECONDARY ROLE ALL"])
def test_a_denial_says_what_to_do(tenant, remedy):
    tenant.user("ann", "reader", "writer")
    tenant.admin.execute("CREATE TABLE orders (id int); GRANT SELECT ON orders TO reader")
    tenant.admin.execute("GRANT INSERT ON orders TO writer")
    insert = "INSERT INTO orders VALUES (1)"
    done = tenant.psql("-c", insert, "-c", remedy, "-c", insert, user="ann")
    assert done.stderr.splitlines() == [
        'ERROR:  permission denied: role "reader" lacks INSERT on table shop.public.orders',
        'HINT:  Your role "writer" has it: SET ROLE writer, or SET SECONDARY ROLE ALL.',
    ]
    assert done.stdout.splitlines()[-1] == "INSERT 0 1"
    assert tenant.admin.execute("TABLE orders").fetchall() == [(1,)]


def test_pgbench_runs_until_update_is_revoked(gate, tenant):
    pgbench = gate.cluster.bin("pgbench")
    initialised = run(pgbench, "-i", tenant.dsn())
    assert initialised.returncode == 0, initialised.stderr
    teller = tenant.user("bench", "teller")
    tenant.admin.execute("GRANT SELECT, INSERT, UPDATE ON TABLE shop.* TO teller")

    def bench(mode):
        return run(pgbench, "--no-vacuum", "--verbose-errors", "-M", mode, "-c", "2", "-t", "20", tenant.dsn("bench"))

    modes = ("simple", "extended", "prepared")
    for mode in modes:
        done = bench(mode)
        assert done.returncode == 0, done.stderr
        assert "actually processed: 40/40" in done.stdout
    assert tenant.admin.execute("SELECT count(*) FROM pgbench_history").fetchone() == (120,)

    tenant.admin.execute("REVOKE UPDATE ON TABLE shop.* FROM teller")
    for mode in modes:
        done = bench(mode)
        assert done.returncode == 2
        assert 'role "teller" lacks UPDATE on table shop.public.pgbench_accounts' in done.stderr
    metrics = gate.metrics()
    assert metrics.total("rolegate_decisions_total", account=tenant.name, decision="allow", command="UPDATE") == 360
    assert metrics.total("rolegate_decisions_total", account=tenant.name, decision="deny", command="UPDATE") >= 6
    assert metrics.total("rolegate_upstream_refusals_total", account=tenant.name) == 0

    # PostgreSQL locks a table before it checks privileges, so an UPDATE that reached it would wait here.
    update = "UPDATE pgbench_accounts SET abalance = 0"
    with tenant.admin.transaction():
        tenant.admin.execute("LOCK pgbench_accounts")
        done = tenant.psql("-v", "VERBOSITY=sqlstate", "-c", "SET lock_timeout = '5s'", "-c", update, user="bench")
    assert done.stderr.split() == ["ERROR:", "42501"]

    with refused_upstream("pgbench_accounts"):
        teller.execute(f"DO $$ BEGIN {update}; END $$")
    assert gate.metrics().total("rolegate_upstream_refusals_total", account=tenant.name, origin="procedural") == 1
