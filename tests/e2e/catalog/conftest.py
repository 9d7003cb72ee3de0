"""The same schema on plain PostgreSQL and behind the proxy, beside a neighbour whose objects carry a marker."""

import secrets
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

from tests.support.tenant import PASSWORD, Tenant

SCHEMA = (Path(__file__).parent / "schema.sql").read_text()
MARKER = "xyzzy"


@dataclass
class Mirror:
    """The database and the owning role have the same names on both sides."""

    tenant: Tenant
    proxied: str
    plain: str

    def rows(self, query: str) -> tuple[list, list]:
        with psycopg.connect(self.proxied) as proxied, psycopg.connect(self.plain) as plain:
            return proxied.execute(query).fetchall(), plain.execute(query).fetchall()


@pytest.fixture(scope="session")
def marked_neighbour(gate):
    """An account with `MARKER` everywhere, also in a session that stays open. It has the mirror's names as well."""
    with Tenant(gate) as tenant:
        tenant.admin.execute(f"CREATE DATABASE {MARKER}_database")
        tenant.user(f"{MARKER}_user", f"{MARKER}_role", "ACCOUNTADMIN")
        tenant.admin.execute(SCHEMA)
        session = tenant.connect(f"{MARKER}_user", "ACCOUNTADMIN", f"{MARKER}_database", application_name=MARKER)
        session.execute(SCHEMA.replace("zz", MARKER).replace("Zz", MARKER))
        session.execute(f"GRANT SELECT ON TABLE {MARKER}_customers TO {MARKER}_role")
        session.execute(f"CREATE TEMPORARY TABLE {MARKER}_temporary ({MARKER} text)")
        session.execute(f"SELECT lo_from_bytea(0, '{MARKER}'), pg_advisory_lock(1)")
        session.execute(f"PREPARE {MARKER} AS SELECT '{MARKER}'")
        session.execute(f"LISTEN {MARKER}")
        tenant.marker, tenant.session = MARKER, session
        yield tenant


@pytest.fixture(scope="session")
def mirror(gate, cluster, marked_neighbour):
    yield from mirrored(gate, cluster, "SHARED")


@pytest.fixture(scope="session")
def own_mirror(gate, cluster, marked_neighbour):
    yield from mirrored(gate, cluster, "DEDICATED")


def mirrored(gate, cluster, placement):
    name = f"app_{secrets.token_hex(4)}"
    with cluster.connect() as server, Tenant(gate) as tenant:
        server.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
        server.execute(f"CREATE DATABASE {name} OWNER {name}")
        tenant.user("developer", name)
        tenant.admin.execute(f"GRANT CREATE DATABASE ON ACCOUNT * TO {name}")
        tenant.connect("developer").execute(f"CREATE DATABASE {name} {placement}")
        mirror = Mirror(tenant, tenant.dsn("developer", database=name), cluster.dsn_for(name, name, PASSWORD))
        for dsn in mirror.proxied, mirror.plain:
            with psycopg.connect(dsn, autocommit=True) as connection:
                connection.execute(SCHEMA)
        yield mirror
        server.execute(f"DROP DATABASE {name} WITH (FORCE)")
        server.execute(f"DROP ROLE {name}")
