"""A command that serves in the foreground, as a person would run it."""

import os
import re
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from tests.support.gate import environment, run
from tests.support.waiting import eventually


class Terminal:
    """Use it in `with`. It runs in `folder`; `identity` is `user` and so on, for `subprocess`."""

    def __init__(self, command: Sequence, folder: Path, env: Mapping[str, str] | None = None, **identity) -> None:
        self._output = tempfile.TemporaryDirectory()
        self.stdout, self.stderr = Path(self._output.name, "out"), Path(self._output.name, "err")
        self._where = {"cwd": folder, **identity}
        self._env = env or {}
        with self.stdout.open("w") as stdout, self.stderr.open("w") as stderr:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                env=environment(**self._env),
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
                **self._where,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_) -> None:
        if self.process.poll() is None:
            self.interrupt()

    def printed(self) -> str:
        return self.stdout.read_text() + self.stderr.read_text()

    def expect(self, pattern: str, seconds: float = 120) -> str:
        """Wait for it to be printed, and give its last group."""
        eventually(lambda: re.search(pattern, self.printed()) or self.process.poll() is not None, seconds, pattern)
        match = re.search(pattern, self.printed())
        assert match, self.printed()
        return match[match.lastindex or 0]

    def shell(self, script: str) -> subprocess.CompletedProcess:
        """Run a script in another terminal of the same person."""
        return run("/bin/sh", "-ec", script, env=self._env, **self._where)

    def psql(self, *statements: str) -> subprocess.CompletedProcess:
        """Run statements with the psql line that was printed, and with no psql on the path."""
        line = self.expect(r"\n  (\S.*psql.* postgres)\n")
        return self.shell(f"PATH=/nonexistent; {line} -XAtw " + " ".join(f"-c {shlex.quote(s)}" for s in statements))

    def interrupt(self) -> int:
        """Ctrl-C, which goes to the whole process group."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(60)
