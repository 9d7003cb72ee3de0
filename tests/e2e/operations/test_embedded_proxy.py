"""`rolegate serve` with no upstream, as `make run` starts it."""

import os
import shutil
import signal

import pytest

from proxy.embedded import Server
from tests.support.gate import ROLEGATE, run
from tests.support.terminal import Terminal
from tests.support.waiting import eventually


@pytest.fixture
def data(tmp_path):
    yield tmp_path / "my data"
    Server(tmp_path / "my data", {}).stop(signal.SIGQUIT)


def test_the_printed_line_works_across_a_kill_a_crash_and_a_restore(data, tmp_path):
    command = [*ROLEGATE, "serve", "--data-dir", data, "--listen", "0", "--metrics-listen", "0"]
    with Terminal(command, tmp_path) as first:
        password = first.expect(r"The password of root is (\S+)")
        assert first.psql("CREATE TABLE kept AS SELECT 42 AS answer", "CREATE ROLE remembered").returncode == 0
        assert run(*ROLEGATE, "doctor", "--data-dir", data).returncode == 0
        assert first.psql("TABLE kept").stdout == "42\n"
        first.process.kill()

    with Terminal([*command, "--audit-log", "-"], tmp_path) as second:
        assert second.psql("TABLE kept").stdout == "42\n"
        assert "remembered" in second.psql("SHOW ROLES").stdout
        assert password not in second.printed()
        second.expect('"event": "login"')

        os.kill(Server(data, {}).postmaster().process.pid, signal.SIGKILL)
        second.expect("was started again")
        eventually(lambda: second.psql("TABLE kept").stdout == "42\n")
        assert second.interrupt() == 0
    assert all(line.startswith('{"time"') for line in second.stdout.read_text().splitlines())
    assert "Traceback" not in second.printed()
    assert Server(data, {}).postmaster() is None

    # The backup that the manual describes.
    original = data.rename(tmp_path / "original")
    shutil.copytree(original, data)
    with Terminal(command, tmp_path) as restored:
        assert restored.psql("TABLE kept").stdout == "42\n"
        assert "remembered" in restored.psql("SHOW ROLES").stdout
