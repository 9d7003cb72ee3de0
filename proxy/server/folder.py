"""The folder of files that a proxy's processes share. Nothing in it is needed after they end."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = "rolegate-workers-"
_MEMORY = "/dev/shm"


@contextmanager
def shared_folder() -> Iterator[Path]:
    # On a disk, a write to a mapped page can wait for the disk.
    parent = Path(_MEMORY if os.access(_MEMORY, os.W_OK | os.X_OK) else tempfile.gettempdir())
    for folder in parent.glob(_PREFIX + "*"):
        # One that has files but no lock is a killed proxy's.
        with suppress(OSError):
            if folder.lstat().st_uid == os.geteuid() and any(folder.iterdir()):
                with _locked(folder):
                    shutil.rmtree(folder)
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent) as name, _locked(Path(name)):
        yield Path(name)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
