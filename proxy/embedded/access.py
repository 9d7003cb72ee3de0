"""The user that the server runs as, and its way to its files. PostgreSQL refuses to run as root."""

import os
import pwd
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

NOBODY = 65534


@dataclass(frozen=True, slots=True)
class ServerUser:
    """The user of the cluster in `data`: whoever runs Rolegate, unless that is root."""

    data: Path

    def identity(self) -> dict[str, Any]:
        """Arguments for `subprocess` that run a program as this user."""
        if os.geteuid() != 0:
            return {}
        if self.data.exists() and (owner := self.data.stat()).st_uid != 0:
            return {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}
        for name in ("postgres", "nobody"):
            with suppress(KeyError):
                user = pwd.getpwnam(name)
                return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        return {"user": NOBODY, "group": NOBODY, "extra_groups": []}

    def surroundings(self) -> dict[str, Any]:
        """The identity, with an environment that has neither the operator's PG* variables nor Rolegate's secrets."""
        kept = {name: os.environ[name] for name in ("PATH", "TZ", "LD_LIBRARY_PATH") if name in os.environ}
        return {"cwd": "/", "env": {**kept, "LC_ALL": "C"}, **self.identity()}

    def take(self, path: Path) -> None:
        """Become the owner of a file or a folder, with what is in it."""
        if identity := self.identity():
            for each in (*path.rglob("*"), path):
                os.lchown(each, identity["user"], identity["group"])

    def reaches(self, path: Path) -> bool:
        command = ["/bin/sh", "-c", 'test -x "$0"', str(path)]
        return not self.identity() or subprocess.run(command, **self.surroundings()).returncode == 0

    def way_to(self, folder: Path, descriptor: int) -> str:
        """An inherited descriptor leads to the folder without opening its parents, such as /root, to anyone."""
        return str(folder) if self.reaches(folder) else f"/proc/self/fd/{descriptor}"


def private(path: str, flags: int) -> int:
    """An opener for `open` that keeps a new file to its owner."""
    return os.open(path, flags, 0o600)


@contextmanager
def opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
