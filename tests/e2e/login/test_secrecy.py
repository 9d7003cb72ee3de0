"""Passwords and verifiers reach no log, audit line, metric or error, even if PostgreSQL logs every statement."""

import psycopg

from tests.support.cluster import Cluster
from tests.support.gate import ROOT_PASSWORD, Gate
from tests.support.tenant import Tenant

STATEMENTS = """
CREATE USER a IDENTIFIED BY 'swordfish'
ALTER USER a PASSWORD 'swordfish'; SELECT 1/0
SELECT 1/0; ALTER USER a PASSWORD 'swordfish'
ALTER USER nobody PASSWORD 'swordfish'
CREATE USER b IDENTIFED BY 'swordfish'
CREAT USER b IDENTIFIED BY 'swordfish'
CREATE USER b IDENTIFIED BY swordfish
CREATE USER b IDENTIFIED BY "swordfish"
CREATE USER b IDENTIFIED BY 'swordfish
CREATE USER PASSWORD 'swordfish'
CREATE USER b PASSWORD 'swordfish' SUPERUSER
CREATE ACCOUNT b ADMIN_NAME IDENTIFIED BY 'swordfish'
GRANT SELECT ON TABLE shop.* TO a IDENTIFIED BY 'swordfish'
EXPLAIN PRIVILEGES CREATE USER b PASSWORD 'swordfish'
SET PASSWORD = 'swordfish'
SET PASSWORD 'swordfish'
CREATE SUBSCRIPTION s CONNECTION 'password=swordfish' PUBLICATION p
""".strip().splitlines()


def test_no_secret_is_written_down(tmp_path):
    audit, errors = tmp_path / "audit", []
    with Cluster(options={"log_statement": "all"}) as cluster, Gate(cluster, "--audit-log", audit) as gate:
        with Tenant(gate) as tenant:
            for connection in (tenant.admin, tenant.user("clerk")):
                for statement in STATEMENTS:
                    try:
                        connection.execute(statement)
                    except psycopg.Error as error:
                        errors += [error.diag.message_primary, error.diag.message_detail, error.diag.context]
            with gate.upstream() as upstream:
                (role,) = upstream.execute("SELECT upstream FROM rolegate.principal WHERE name = 'a'").fetchone()
                upstream.execute(f"ALTER ROLE {role} PASSWORD NULL")
                (secret,) = upstream.execute("SELECT secret FROM rolegate.installation").fetchone()
            gate.connect(tenant.login("a"), "swordfish", "shop").close()  # This login repairs the upstream password.
        written = {"errors": str(errors), "metrics": gate.metrics().text}
        gate.stop()
        written |= {"log": gate.output(), "audit": audit.read_text(), "PostgreSQL": cluster.server.log.read_text()}

    assert "CREATE USER a IDENTIFIED BY ?" in written["audit"]
    assert "SELECT 1/0" in written["PostgreSQL"]
    secrets = ("swordfish", tenant.password, ROOT_PASSWORD, "SCRAM-SHA-256$", secret.hex())
    assert [(place, each) for place, text in written.items() for each in secrets if each in text] == []
