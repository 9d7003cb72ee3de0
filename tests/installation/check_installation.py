"""The last commit as a newcomer gets it: a clone, a wheel and a git URL, for root and for another user.

It downloads packages, so it is not part of `make test`. Run it with `make test-installation`.
"""

import os
import re
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from proxy.embedded import Server
from tests.support.gate import Metrics, fetch, run
from tests.support.terminal import Terminal

CHECKOUT = Path(__file__).parents[2]
PORTS = "--listen 0 --metrics-listen 0"

pytestmark = pytest.mark.timeout(600)

PGBENCH = r"""
export PGPASSWORD=acme-secret PGUSER=acme:admin PGDATABASE=shop
pgbench -iq 2>/dev/null
psql -Xqc "CREATE ROLE teller, reader; GRANT SELECT, INSERT, UPDATE ON TABLE shop.* TO teller" \
     -c "CREATE USER bench IDENTIFIED BY 'acme-secret'; GRANT teller TO bench; GRANT reader TO bench"
for mode in simple extended prepared; do pgbench -n -t 10 -M $mode -U acme:bench | grep 'actually processed'; done
insert="INSERT INTO orders DEFAULT VALUES"
for remedy in "SET ROLE teller" "SET SECONDARY ROLE ALL"; do
    psql -X -U acme:bench:reader -c "$insert" -c "$remedy" -c "$insert" 2>&1
done
psql -Xqc "REVOKE UPDATE ON TABLE shop.* FROM teller"
pgbench -n -t 1 -U acme:bench 2>&1 || true
psql -X -U acme:bench -v VERBOSITY=verbose -c 'UPDATE pgbench_accounts SET abalance = 0' 2>&1 || true
psql -X -U acme:bench -c 'DO $$ BEGIN UPDATE pgbench_accounts SET abalance = 0; END $$' 2>&1 || true
"""


@dataclass
class Person:
    home: Path
    python: str
    identity: dict

    def do(self, script: str) -> str:
        done = run("/bin/sh", "-ec", script, cwd=self.home, env={"HOME": str(self.home)}, timeout=500, **self.identity)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def terminal(self, command: str) -> Terminal:
        return Terminal(shlex.split(command), self.home, {"HOME": str(self.home)}, **self.identity)


@pytest.fixture(params=["this user", "nobody"])
def person(request):
    """Has a home folder that nobody else can enter, with a clone in it."""
    python, identity = os.path.realpath(sys.executable), {}
    if request.param == "nobody":
        if os.geteuid() != 0:
            pytest.skip("only root can act as another user")
        # Root's own Python may be under /root.
        python, identity = "/usr/bin/python3", {"user": 65534, "group": 65534, "extra_groups": []}
    with tempfile.TemporaryDirectory(prefix="rolegate home ") as name:
        home = Path(name)
        assert run("git", "clone", "--no-hardlinks", CHECKOUT, home / "clone").returncode == 0
        for path in (home, *home.rglob("*")) if identity else ():
            shutil.chown(path, identity["user"], identity["group"])
        yield Person(home, python, identity)
        for data in (home / ".rolegate", home / "clone" / ".rolegate"):
            assert Server(data, {}).postmaster() is None


def tell_the_story(terminal: Terminal) -> None:
    line = terminal.expect(r"\n  (\S.*psql.* postgres)\n", 500)
    for script in re.findall(r"```sql\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL):
        done = terminal.shell(f"printf %s {shlex.quote(script)} | {line} -XqAt")
        promised = re.findall(r";  -- (.*)", script)
        assert done.stdout.splitlines() == [text for text in promised if not text.startswith("ERROR")], done.stderr
        assert done.stderr.count("ERROR") == sum(text.startswith("ERROR") for text in promised), done.stderr

    _, psql, _, host, _, port, *_ = shlex.split(line)
    programs = shlex.quote(str(Path(psql).parent))
    done = terminal.shell(f"PATH={programs}:$PATH; export PGHOST={host} PGPORT={port}" + PGBENCH)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("actually processed: 10/10") == 3
    hint = 'HINT:  Your role "teller" has it: SET ROLE teller, or SET SECONDARY ROLE ALL.'
    assert done.stdout.count(f"{hint}\nSET\nINSERT 0 1") == 2
    assert re.search('pgbench: error: .*role "teller" lacks UPDATE', done.stdout)
    assert '42501: permission denied: role "teller" lacks UPDATE' in done.stdout
    assert "permission denied for table pgbench_accounts" in done.stdout
    metrics = Metrics(fetch(terminal.expect(r"http://\S+/metrics"))[1])
    assert metrics.total("rolegate_decisions_total", account="acme", decision="deny", command="UPDATE") == 2
    # Only the UPDATE in the DO block got as far as PostgreSQL.
    assert metrics.total("rolegate_upstream_refusals_total", origin="statement") == 0
    assert metrics.total("rolegate_upstream_refusals_total", origin="procedural") == 1


def test_make_run_twice_in_a_fresh_clone(person):
    command = f"make -C clone run PYTHON={person.python} ARGS='{PORTS}'"
    with person.terminal(command) as first:
        tell_the_story(first)
    with person.terminal(command) as second:
        assert "globex" in second.psql("SHOW ACCOUNTS").stdout
    assert "Traceback" not in first.printed() + second.printed()
    assert person.do("git -C clone status --short") == ""


@pytest.mark.parametrize(
    "install",
    [
        "venv/bin/pip wheel -q --no-deps ./clone && venv/bin/pip install -q rolegate-*.whl",
        'venv/bin/pip install -q "git+file://$(pwd | sed "s/ /%20/g")/clone"',
    ],
    ids=["wheel", "git"],
)
def test_installed_outside_the_checkout(person, install):
    person.do(f"{person.python} -m venv venv; {install}; rm -rf clone")
    assert person.do("venv/bin/rolegate --version").startswith("rolegate ")
    with person.terminal(f"venv/bin/rolegate serve {PORTS}") as terminal:
        tell_the_story(terminal)
        person.do("venv/bin/rolegate doctor")
        assert terminal.interrupt() == 0
    assert "denied/s" in person.do(f"venv/bin/rolegate demo {PORTS} --duration 1")
