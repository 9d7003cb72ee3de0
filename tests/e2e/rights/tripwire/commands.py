"""The operator's commands, each as a step."""

from tests.e2e.rights.tripwire.site import Site
from tests.e2e.rights.tripwire.wires import Watch
from tests.support.gate import ROOT_PASSWORD, Gate, run

EXEMPT = {"demo"}
"""It has a server of its own."""


class Operator:
    def __init__(self, gate: Gate, watch: Watch) -> None:
        self.gate, self.watch = gate, watch
        self.succeeded: set[str] = set()

    def run(self, command: str, *options: str, may_refuse: bool = False) -> bool:
        gate = self.gate
        where = [
            "--upstream",
            gate.superuser_dsn if command == "pre-upgrade" else gate.dsn_of(command),
            "--home-database",
            gate.home,
        ]
        with self.watch.step(" ".join(["rolegate", command, *options])):
            # reset-root sets the password that root has already.
            done = run(*gate.command, command, *where, *options, env={"ROLEGATE_ROOT_PASSWORD": ROOT_PASSWORD})
            assert done.returncode in (0, int(may_refuse)), done.stdout + done.stderr
            assert "Traceback" not in done.stderr, done.stderr
        if done.returncode == 0:
            self.succeeded.add(command)
        return done.returncode == 0

    def adopt(self, site: Site) -> None:
        self.run("adopt", "--account", site.account, "--database", site.database)

    def release(self, site: Site) -> None:
        """It may refuse to hand tenant code to a stronger owner, until the operator accepts that."""
        what = ("--account", site.account, "--database", site.database)
        if not self.run("release", *what, may_refuse=True):
            assert "--accept-code" in run(*self.gate.command, "release", "--help").stdout, "release failed"
            self.run("release", *what, "--accept-code")

    def restart(self) -> None:
        with self.watch.step("rolegate serve"):
            self.gate.stop()
            self.gate.start()
        self.run("pre-upgrade")
        with self.watch.step("rolegate serve, after pre-upgrade"):
            self.gate.stop()
            if self.gate.as_runner:
                self.gate.initialise()
            self.gate.start()
        with self.watch.step("rolegate serve --takeover"):
            earlier = self.gate.process
            self.gate.options.append("--takeover")
            try:
                self.gate.start()
                assert earlier.wait(60) == 0
            finally:
                earlier.kill()
        self.succeeded.add("serve")
