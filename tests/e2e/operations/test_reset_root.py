"""`rolegate reset-root`, beside a running proxy."""

import re

import psycopg
import pytest

from tests.support.gate import ROOT_PASSWORD, Gate


def test_a_locked_out_root_gets_back_in(cluster, tmp_path):
    with Gate(cluster) as gate:
        with gate.connect() as root:
            root.execute("CREATE USER deputy IDENTIFIED BY 'deputy'")
            root.execute("GRANT moadmin TO deputy")
        with gate.connect("deputy", "deputy") as deputy:
            deputy.execute("ALTER USER root LOCK")

        password = re.fullmatch(r"The password of root is (\S+) \(.*\n", gate.run("reset-root").stdout)[1]
        with gate.connect("root", password) as root:
            root.execute("CREATE ACCOUNT proof ADMIN_NAME admin IDENTIFIED BY 'secret'")
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            gate.connect("root", ROOT_PASSWORD)

        config = tmp_path / "rolegate.toml"
        config.write_text('root_password = "chosen-secret"')
        done = gate.run("reset-root", "--config", str(config))
        assert done.returncode == 0
        assert "chosen-secret" not in done.stdout + done.stderr
        gate.connect("root", "chosen-secret").close()
        with gate.upstream() as upstream:
            entries = [entry for (entry,) in upstream.execute("SELECT entry::text FROM rolegate.history")]
        assert sum("rolegate reset-root" in entry for entry in entries) == 2

        with gate.connect("deputy", "deputy") as deputy:
            deputy.execute("ALTER USER root RENAME TO chief")
        done = gate.run("reset-root")
        assert (done.returncode, done.stderr) == (1, 'rolegate: the account "sys" has no user "root"\n')
