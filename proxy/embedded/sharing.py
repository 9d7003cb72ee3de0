"""One embedded server for all the commands that name its data folder."""

import asyncio
import fcntl
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from proxy.embedded.access import private
from proxy.embedded.errors import EmbeddedError
from proxy.embedded.extensions import databases_with_vector
from proxy.embedded.processor import Processor
from proxy.embedded.server import Server

log = logging.getLogger(__name__)


class Embedded:
    """The first command starts the server and the last stops it.

    Each holds a shared lock meanwhile. The kernel drops the lock of one that is killed, so the next command finds the
    server running with no users, and takes charge of it.
    """

    def __init__(self, directory: Path, connections: int = 1200, processor: Processor | None = None) -> None:
        self._server = Server(directory, {"max_connections": str(connections)}, processor=processor)
        self._users = ExitStack()
        self.dsn = ""

    def __enter__(self) -> "Embedded":
        directory = self._server.directory
        try:
            directory.mkdir(mode=0o711, parents=True, exist_ok=True)
            with self._turn():
                self._lock = self._users.enter_context(open(directory / "users.lock", "a+", opener=private))
                try:
                    self._join()
                    self._warn_of_vector()
                except BaseException:
                    self._leave()
                    raise
        except OSError as error:
            raise EmbeddedError(f"can't use {directory} as the data folder: {error.strerror or error}") from error
        return self

    def __exit__(self, *_: object) -> None:
        with self._turn():
            self._leave()

    def revive(self) -> bool:
        """Start the server again if it has died, and say whether it had."""
        if self._server.postmaster() is not None:
            return False
        with self._turn():
            # A revival runs in a thread, and may get its turn only after the command has left.
            if self._lock.closed:
                return False
            self._server.start()
        return True

    def _join(self) -> None:
        """The lock's file names the socket's folder: a dead server must come back where its other users expect it."""
        if not self._alone():
            self._lock.seek(0)
            self._server.runtime = Path(self._lock.read())
        fcntl.flock(self._lock, fcntl.LOCK_SH)
        self._server.start()
        self.dsn = self._server.dsn
        self._lock.truncate(0)
        self._lock.write(str(self._server.runtime))
        self._lock.flush()

    def _warn_of_vector(self) -> None:
        if self._server.obstacle and (databases := asyncio.run(databases_with_vector(self.dsn))):
            log.warning(
                "the extension vector is unsafe here, as %s, but is installed upstream in %s: its data can be read, "
                "but its indexes and functions may crash PostgreSQL for every account",
                self._server.obstacle,
                ", ".join(databases),
            )

    def _leave(self) -> None:
        with self._users:
            if self._alone():
                self._server.stop()

    def _alone(self) -> bool:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with open(self._server.directory / "start.lock", "ab", opener=private) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
