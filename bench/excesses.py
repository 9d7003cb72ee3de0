"""What one account can overdo. Each excess gets a `Run`, and notes there what it is told."""

import itertools
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.support.tenant import Tenant
from tests.support.wire import SYNC, Message, WireClient, fields, parse, query, sqlstates

MEGABYTE = 1_000_000


class Run:
    """One excess in progress. `stop` hangs up all of its sessions, which ends whatever waits on them."""

    def __init__(self, tenant: Tenant) -> None:
        self.tenant = tenant
        self.told: Counter[str] = Counter()
        self.stopped = threading.Event()
        self._clients: list[WireClient] = []

    def session(self, user: str = "admin") -> WireClient:
        """Raises ConnectionError if the login is refused."""
        if self.stopped.is_set():
            raise ConnectionError
        self._clients.append(client := WireClient(self.tenant.gate.port))
        client.socket.settimeout(None)
        replies = client.log_in(self.tenant.login(user), self.tenant.password, "shop")
        if not replies or replies[-1][0] != b"Z":
            self.note(replies)
            raise ConnectionError
        return client

    def note(self, replies: list[Message]) -> bool:
        """Whether all went well."""
        if self.stopped.is_set():
            return False
        errors = sqlstates(replies) or ([] if replies and replies[-1][0] == b"Z" else ["hung up"])
        largest = max((len(fields(body).get("M", "")) for kind, body in replies if kind in b"EN"), default=0)
        self.told[(errors or ["ok"])[0] + (f" ({largest // 1000:,} kB of message)" if largest > 1000 else "")] += 1
        return not errors

    def together(self, sessions: int, work: Callable[[WireClient], object], seconds: float | None = None) -> None:
        """Do the work on that many sessions at once. After `seconds` they all leave."""

        def one(client: WireClient) -> None:
            with suppress(OSError):
                work(client)

        clients = [self.session() for _ in range(sessions)]
        with ThreadPoolExecutor(sessions) as threads:
            results = threads.map(one, clients)
            if seconds is not None:
                self.stopped.wait(seconds)
                self.stop()
            list(results)

    def stop(self) -> None:
        self.stopped.set()
        for client in self._clients:
            with suppress(OSError):
                client.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        for client in self._clients:
            client.socket.close()


def _calls(megabytes: int) -> bytes:
    return query(b"INSERT INTO sink VALUES " + b"(abs(1))," * (megabytes * MEGABYTE // 9) + b"(1)")


def _conditions(size: int, number: int) -> str:
    """No short cut helps it, and `number` gives it a shape of its own."""
    return f"SELECT true AS c{number}, 1 = 1" + " OR abs(1) = 2" * (size // 14)


def leaves(run: Run) -> None:
    client = run.session("nobody")
    client.send(_calls(30))
    run.stopped.wait(1)
    client.socket.close()
    run.told["left"] += 1
    run.stopped.wait(4)


def bulk_insert(run: Run) -> None:
    client = run.session()
    client.send(_calls(30))
    run.note(client.until())


def _flood(run: Run, sessions: int, size: int, pipelined: int, seconds: float) -> None:
    numbers = itertools.count()

    def work(client: WireClient) -> None:
        while not run.stopped.is_set():
            client.send(*(query(_conditions(size, next(numbers))) for _ in range(pipelined)))
            for _ in range(pipelined):
                run.note(client.until())

    run.together(sessions, work, seconds)


def large_trees(run: Run) -> None:
    _flood(run, 8, 2 * MEGABYTE, 1, 20)


def short_texts(run: Run) -> None:
    _flood(run, 40, 16_000, 10, 10)


def past_the_cap(run: Run) -> None:
    client = run.session()
    for size in 6, 30:
        run.note(client.ask(_conditions(size * MEGABYTE, 0)))


def unfinished(run: Run) -> None:
    most = memoryview(_calls(30))[:-MEGABYTE]

    def work(client: WireClient) -> None:
        client.socket.sendall(most)
        run.note(client.until(b"EZ"))

    run.together(80, work, 8)


def large_error(run: Run) -> None:
    run.note(run.session().ask("SELECT repeat('x', 200000000)::int"))


def large_notice(run: Run) -> None:
    run.note(run.session().ask("DO $$BEGIN RAISE NOTICE '%', repeat('x', 200000000); END$$"))


def prepared(run: Run) -> None:
    def work(client: WireClient) -> None:
        for number in range(400):
            # In a comment, the megabyte costs PostgreSQL no more than its text.
            client.send(parse(f"SELECT {number} /* {'x' * MEGABYTE} */", f"p{number}"), SYNC)
            if not run.note(client.until()):
                return

    run.together(5, work)


def _hold_locks(run: Run, statements: Iterable[str]) -> None:
    client = run.session()
    for statement in statements:
        if not run.note(client.ask(statement)):
            break
    run.stopped.wait(3)


def advisory_locks(run: Run) -> None:
    _hold_locks(run, ["SELECT count(pg_advisory_lock(n)) FROM generate_series(1, 100000) AS n"])


def table_locks(run: Run) -> None:
    """Each table takes locks on itself, its type, its indexes and more. A savepoint keeps them past the failure."""
    columns = ", ".join(f"c{n} text UNIQUE" for n in range(20))
    tables = (f"SAVEPOINT s; CREATE TABLE t{n} ({columns}); RELEASE s" for n in range(10_000))
    _hold_locks(run, itertools.chain(["BEGIN"], tables))


def sessions(run: Run) -> None:
    with run.tenant.gate.upstream() as upstream:
        (most,) = upstream.execute("SELECT current_setting('max_connections')::int").fetchone()
    for _ in range(most):
        with suppress(ConnectionError):
            run.note(run.session().ask("SELECT 1"))
    run.stopped.wait(3)


EXCESSES: dict[str, Callable[[Run], None]] = {
    "30 MB of `(abs(1))`, from a user with no role who leaves": leaves,
    "30 MB of `(abs(1))`, run to the end": bulk_insert,
    "2 MB statements with no short cut, on 8 sessions": large_trees,
    "6 MB and 30 MB statements past the parser's cap": past_the_cap,
    "Distinct 16 kB statements, pipelined on 40 sessions": short_texts,
    "Most of a 30 MB statement, on 80 sessions": unfinished,
    "An error of 200 MB": large_error,
    "A notice of 200 MB": large_notice,
    "400 prepared statements of 1 MB, on each of 5 sessions": prepared,
    "100,000 advisory locks": advisory_locks,
    "A transaction that creates tables until the lock table is full": table_locks,
    "As many sessions as `max_connections`": sessions,
}
