"""The code of an earlier release, taken from git's history, to be run with this interpreter."""

import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.support.cluster import Cluster
from tests.support.gate import Gate, run

RELEASE = "b109e73"
WORK_TREE = Path(__file__).resolve().parents[2]


class Code:
    """The packages in `folder`. `command` runs them as `rolegate`, whatever is installed and wherever one stands."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Workers are new interpreters, which only the environment reaches. It is part of the command because `Gate.run`
        # passes no other. -P keeps the current folder, which is the work tree, from coming first.
        self.command = ("env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "proxy")

    def gate(self, cluster: Cluster, *options: str, home: str | None = None, as_runner: bool = False) -> Gate:
        return Gate(cluster, *options, home=home, command=self.command, as_runner=as_runner)

    def assert_runs_in(self, supervisor: int) -> None:
        """Ask an interpreter that starts as the proxy and each of its workers did where it finds the packages."""
        proxy = psutil.Process(supervisor)
        workers = [child for child in proxy.children() if "proxy.server.worker" in child.cmdline()]
        assert workers
        for process in proxy, *workers:
            interpreter = process.cmdline()[: process.cmdline().index("-m")]
            script = "import policy, proxy; print(*policy.__path__, *proxy.__path__, sep='\\n')"
            found = subprocess.check_output(
                [*interpreter, "-c", script], env=process.environ(), cwd=process.cwd(), text=True
            )
            assert found.splitlines() == [str(self.folder / "policy"), str(self.folder / "proxy")]


CURRENT = Code(WORK_TREE)


class Released(Code):
    """Use it in `with`."""

    def __init__(self, commit: str = RELEASE) -> None:
        self._commit = commit
        self._temporary = tempfile.TemporaryDirectory(prefix="rolegate-released-")
        super().__init__(Path(self._temporary.name).resolve())

    def __enter__(self):
        archive = self.folder / "code.tar"
        # In a container the checkout is often another user's, which git would refuse to read.
        git = ("git", "-c", f"safe.directory={WORK_TREE}", "-C", WORK_TREE)
        done = run(*git, "archive", "--output", archive, self._commit, "policy", "proxy")
        assert done.returncode == 0, f"needs a clone with the history back to {self._commit}: {done.stderr}"
        run("tar", "-xf", archive, "-C", self.folder, check=True)
        return self

    def __exit__(self, *_) -> None:
        self._temporary.cleanup()
