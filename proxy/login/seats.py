"""The limits on open sessions, overall and per account, kept exactly across a proxy's workers.

A seat is a lock on one byte of an empty file that the workers share. The kernel gives each byte to one process at a
time, and frees a killed worker's seats by itself.
"""

import errno
import fcntl
import os
import random
import tempfile
from collections.abc import Callable
from pathlib import Path

from policy.errors import SqlError
from policy.model import Account

TOO_MANY_CONNECTIONS = "53300"

_ROW = 1 << 24
"""Row 0 of the file is the proxy's, and each account has one more."""


class Seats:
    def __init__(self, directory: Path | None, overall: int, per_account: int) -> None:
        """Without a directory the seats are this process's alone. A limit of 0 is no limit."""
        if directory is None:
            self._file, path = tempfile.mkstemp()
            os.unlink(path)
        else:
            self._file = os.open(directory / "seats", os.O_RDWR | os.O_CREAT, 0o600)
        self._overall = overall
        self._per_account = per_account
        # A process is granted its own locks again, so it has to remember them.
        self._held: set[int] = set()

    def take(self, account: Account) -> Callable[[], None]:
        """Seat one session, and return the function that frees the seat. Raises 53300."""
        seats: list[int] = []

        def leave() -> None:
            while seats:
                seat = seats.pop()
                self._held.remove(seat)
                fcntl.lockf(self._file, fcntl.LOCK_UN, 1, seat)

        for row, limit, complaint in (
            (account.id + 1, self._per_account, f'too many connections for account "{account.name}"'),
            (0, self._overall, "sorry, too many clients already"),
        ):
            if limit:
                seat = self._find(row * _ROW, min(limit, _ROW))
                if seat is None:
                    leave()
                    raise SqlError(TOO_MANY_CONNECTIONS, complaint)
                seats.append(seat)
        return leave

    def _find(self, first: int, count: int) -> int | None:
        start = random.randrange(count)
        for step in range(count):
            seat = first + (start + step) % count
            if seat in self._held:
                continue
            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, seat)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    raise
            else:
                self._held.add(seat)
                return seat
        return None
