"""SIGKILL at random moments of administrative work. ROLEGATE_TEST_KILLS sets the number of rounds."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import psycopg

from tests.support.gate import Gate
from tests.support.tenant import Tenant
from tests.support.waiting import eventually

KILLS = int(os.environ.get("ROLEGATE_TEST_KILLS", "4"))


class Work:
    """Numbered steps in one database. Each is one transaction, whose parts are kept in different places."""

    def __init__(self, tenant: Tenant) -> None:
        self.tenant = tenant
        self.numbers = count()
        self.unchecked: dict[int, bool] = {}
        """Whether each step was acknowledged."""
        self.done = 0

    def until_killed(self) -> None:
        try:
            admin = self.tenant.connect()
            for n in self.numbers:
                self.unchecked[n] = False
                admin.execute(
                    f"""
                    CREATE TABLE t{n} AS SELECT {n}; CREATE ROLE r{n}; CREATE ROLE o{n};
                    CREATE USER u{n} IDENTIFIED BY '{self.tenant.password}' DEFAULT ROLE r{n};
                    GRANT SELECT ON TABLE t{n} TO r{n}; GRANT OWNERSHIP ON TABLE t{n} TO o{n}
                    """
                )
                self.unchecked[n] = True
                self.done += 1
        except psycopg.OperationalError:
            return

    def check(self) -> None:
        with self.tenant.connect() as admin:
            shown = [admin.execute(f"SHOW {kind}").fetchall() for kind in ("TABLES", "ROLES", "USERS")]
            names = {value for rows in shown for row in rows for value in row}
            for n, acknowledged in self.unchecked.items():
                parts = [f"{kind}{n}" in names for kind in "trou"]
                assert all(parts) or not (any(parts) or acknowledged), f"step {n} left {parts}"
                if all(parts):
                    grants = {(row[0], row[3]) for row in admin.execute(f"SHOW GRANTS ON TABLE t{n}")}
                    assert {("SELECT", f"r{n}"), ("OWNERSHIP", f"o{n}")} <= grants
                    with self.tenant.connect(f"u{n}") as user:
                        assert user.execute(f"SELECT * FROM t{n}").fetchall() == [(n,)]
        self.unchecked.clear()


def churn_accounts(gate: Gate, numbers, state: dict[str, bool | None]) -> None:
    """Create accounts and drop every other one. `state` says whether each must exist, or None if either will do."""
    try:
        with gate.connect() as root:
            for n in numbers:
                state[f"a{n}"] = None
                root.execute(f"CREATE ACCOUNT a{n} ADMIN_NAME admin IDENTIFIED BY 'secret'")
                if n % 2:
                    root.execute(f"DROP ACCOUNT a{n}")
                state[f"a{n}"] = not n % 2
    except psycopg.OperationalError:
        return


def test_no_acknowledged_change_is_lost_and_none_is_half_applied(cluster):
    moments = random.Random(3)
    with Gate(cluster, "--workers", "1") as gate, ThreadPoolExecutor() as threads:
        works = [Work(Tenant(gate)), Work(Tenant(gate, dedicated=True))]
        numbers, accounts = count(), {}
        for _ in range(KILLS):
            before = [work.done for work in works]
            running = [threads.submit(work.until_killed) for work in works]
            running.append(threads.submit(churn_accounts, gate, numbers, accounts))
            try:
                eventually(lambda: all(w.done > b for w, b in zip(works, before, strict=True)))  # noqa: B023
                time.sleep(moments.uniform(0, 0.3))
            finally:
                gate.kill()
            for job in running:
                job.result()
            with gate.upstream() as upstream:  # The dead worker's lease would only make the next round wait.
                upstream.execute("DELETE FROM rolegate.worker")

            gate.start()
            for work in works:
                work.check()
            with gate.connect() as root:
                present = {row[0] for row in root.execute("SHOW ACCOUNTS")}
            for name, exists in accounts.items():
                assert exists in (None, name in present), name
                if exists is None and name in present:
                    gate.connect(f"{name}:admin", "secret").close()
                accounts[name] = name in present
        assert gate.doctor() == []
        for work in works:
            work.tenant.close()
