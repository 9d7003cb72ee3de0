"""Traffic that knows which verdicts are right, and runs while a test breaks things.

One client keeps granting and revoking SELECT on a table, and creates a role with each change. The others read that
table, one that is always theirs, and one that never is.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import psycopg

from tests.support.tenant import Tenant
from tests.support.waiting import eventually

RECOVERY_SECONDS = 10
_PACE = 0.01

SET_UP = """
    CREATE TABLE allowed AS SELECT 1; CREATE TABLE forbidden AS SELECT 1; CREATE TABLE toggled AS SELECT 1;
    CREATE ROLE reader; GRANT SELECT ON TABLE allowed TO reader
"""


def verdict(connection: psycopg.Connection, table: str, *, prepare: bool = False) -> str:
    """`allowed`, `denied` by the proxy, or `refused upstream`, which shows that the proxy allowed it."""
    try:
        connection.execute(f"SELECT * FROM {table}", prepare=prepare)
    except psycopg.errors.InsufficientPrivilege as error:
        return "refused upstream" if error.diag.source_file else "denied"
    return "allowed"


@dataclass(frozen=True, eq=False)
class Period:
    """From one change's return until the next is sent."""

    expected: str


class Load:
    """Use it in `with`. Changes go through the first gate, and every gate is read through."""

    def __init__(self, *gates, dedicated: bool = False) -> None:
        self.gates = gates
        self.tenant = Tenant(gates[0], dedicated=dedicated)
        self.tenant.admin.execute(SET_UP)
        self.tenant.user("ann", "reader").close()
        self.wrong: list[str] = []
        self.acknowledged: list[str] = []
        self._checked: Counter[tuple[int, str]] = Counter()
        self._period: Period | None = None
        self._sent = 0
        self._stop = threading.Event()
        jobs = [(gates[0], "admin", self._change)] + [(gate, "ann", self._read) for gate in gates for _ in range(3)]
        self._threads = [threading.Thread(target=self._keep, args=job, daemon=True) for job in jobs]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        try:
            self.await_service(60)
        except BaseException:
            self._stop.set()
            raise
        return self

    def __exit__(self, failure, *_) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(45)
        self.tenant.close()
        assert not self.wrong
        if failure is None:
            assert not any(thread.is_alive() for thread in self._threads), "a client hangs"
            for gate in self.gates:
                with self.connect(gate, "admin") as admin:
                    assert set(self.acknowledged) <= {row[0] for row in admin.execute("SHOW ROLES")}
            assert self.gates[0].doctor() == []

    def connect(self, gate, user: str = "ann", worker=None) -> psycopg.Connection:
        login = self.tenant.login(user), self.tenant.password, "shop"
        return gate.connect_to(worker, *login) if worker else gate.connect(*login, connect_timeout=10)

    def await_changes(self, count: int = 2, seconds: float = 30) -> None:
        goal = len(self.acknowledged) + count
        eventually(lambda: len(self.acknowledged) >= goal, seconds, "changes to be acknowledged")

    def await_service(self, seconds: float = RECOVERY_SECONDS) -> None:
        """Until every gate is ready, and has given both verdicts anew, so that changes are being made too."""
        before = self._checked.copy()
        wanted = [(gate.port, expected) for gate in self.gates for expected in ("allowed", "denied")]

        def served() -> bool:
            return all(self._checked[key] > before[key] for key in wanted) and all(gate.ready() for gate in self.gates)

        eventually(served, seconds, "service")

    def _keep(self, gate, user: str, step: Callable[..., None]) -> None:
        while not self._stop.is_set():
            try:
                with self.connect(gate, user) as connection:
                    while not self._stop.is_set():
                        step(gate, connection)
            except psycopg.OperationalError:
                time.sleep(0.1)
            except Exception as error:
                self.wrong.append(f"{user} got {error!r}")
                time.sleep(0.1)

    def _change(self, _, admin: psycopg.Connection) -> None:
        self._sent += 1
        role, granting = f"r{self._sent}", self._sent % 2
        change = "GRANT SELECT ON TABLE toggled TO" if granting else "REVOKE IF EXISTS SELECT ON TABLE toggled FROM"
        doubts = []

        def hear(notice) -> None:
            if "in force" in notice.message_primary:
                doubts.append(notice.message_primary)

        self._period = None
        admin.add_notice_handler(hear)
        admin.execute(f"CREATE ROLE {role}; {change} reader")
        admin.remove_notice_handler(hear)
        if not doubts:
            self._period = Period("allowed" if granting else "denied")
        self.acknowledged.append(role)
        time.sleep(15 * _PACE)

    def _read(self, gate, ann: psycopg.Connection) -> None:
        for prepare in (False, True):
            period = self._period
            found = verdict(ann, "toggled", prepare=prepare)
            if period is not None and period is self._period:
                self._expect(found, period.expected, "toggled")
                self._checked[gate.port, period.expected] += 1
        self._expect(verdict(ann, "allowed"), "allowed", "allowed")
        self._expect(verdict(ann, "forbidden"), "denied", "forbidden")
        time.sleep(_PACE)

    def _expect(self, found: str, expected: str, table: str) -> None:
        if found != expected:
            self.wrong.append(f"reading {table} was {found}, not {expected}, after change {self._sent}")
