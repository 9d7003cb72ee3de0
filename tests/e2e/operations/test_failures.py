"""What an operator can mend is said in one line."""

import secrets
import socket

import pytest

from tests.support.cluster import free_port
from tests.support.gate import ROLEGATE, run


def complaint(*arguments, status=1) -> str:
    done = run(*ROLEGATE, *arguments)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("rolegate: ")
    return line


def serve(*options, **expected) -> str:
    return complaint("serve", "--listen", "0", "--metrics-listen", "0", *options, **expected)


@pytest.mark.parametrize("options", [["--listen"], ["--takeover", "--listen"], ["--metrics-listen"]])
def test_a_port_of_another_program(options, tmp_path):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as foreign:
        port = foreign.getsockname()[1]
        line = serve("--data-dir", tmp_path / "data", *options, port)
    assert f"127.0.0.1:{port} is already in use: choose another port with {options[-1]}" in line
    assert not (tmp_path / "data").exists()


def test_a_second_proxy_started_by_mistake(gate):
    assert "already in use" in serve("--upstream", gate.upstream_dsn, "--listen", gate.port)
    assert gate.psql("-Atc", "SELECT 1").stdout == "1\n"


def test_an_unreachable_upstream():
    port = free_port()
    line = serve("--upstream", f"postgresql://postgres:hunter2@127.0.0.1:{port}/postgres")
    assert str(port) in line
    assert "hunter2" not in line


def test_too_few_rights_or_a_wrong_password(cluster):
    user = f"plain_{secrets.token_hex(4)}"
    with cluster.connect() as superuser:
        superuser.execute(f"CREATE USER {user} CREATEDB PASSWORD 'hunter2'")
    assert "superuser" in serve("--upstream", cluster.dsn_for("postgres", user, "hunter2"))
    assert "password" in serve("--upstream", cluster.dsn_for("postgres", user, "wrong"))


def test_files_that_cannot_be_used(tmp_path):
    data = ("--data-dir", tmp_path / "data")
    assert "audit log" in serve(*data, "--audit-log", tmp_path / "absent" / "audit")
    assert "absent.pem" in serve(*data, "--tls-cert", tmp_path / "absent.pem", "--tls-key", tmp_path / "absent.pem")


def test_plaintext_beyond_loopback_must_be_asked_for(tmp_path):
    assert "--allow-plaintext" in serve("--data-dir", tmp_path, "--listen", "0.0.0.0:0", status=2)


def test_doctor_does_not_install(cluster, tmp_path):
    assert "no embedded PostgreSQL" in complaint("doctor", "--data-dir", tmp_path)
    assert "mistyped" in complaint("doctor", "--upstream", cluster.dsn, "--home-database", "mistyped")
    with cluster.connect() as superuser:
        assert superuser.execute("SELECT FROM pg_database WHERE datname = 'mistyped'").rowcount == 0
