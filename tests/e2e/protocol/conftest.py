import secrets

import pytest

from tests.support.twins import PASSWORD, SCHEMA, Side, Twins


@pytest.fixture(scope="session")
def _twins(cluster, gate):
    """The same tables and rights, once behind the proxy and once in a database that Rolegate has never touched."""
    name = f"twin_{secrets.token_hex(4)}"
    maker, keeper = f"{name}_maker", f"{name}_keeper"

    with gate.connect() as root:
        root.execute(f"CREATE ACCOUNT {name} ADMIN_NAME boss IDENTIFIED BY '{PASSWORD}'")
    with gate.connect(f"{name}:boss", PASSWORD, "postgres") as admin:
        admin.execute(f"CREATE DATABASE {name}")
    admin = gate.connect(f"{name}:boss", PASSWORD, name)
    admin.execute(SCHEMA)
    admin.execute(f"""
        CREATE ROLE {maker}, {keeper};
        CREATE USER {name} IDENTIFIED BY '{PASSWORD}' DEFAULT ROLE {maker};
        GRANT {keeper} TO {name};
        GRANT SELECT, INSERT, UPDATE, DELETE ON TABLE items TO {maker}, {keeper};
        GRANT CREATE TABLE ON DATABASE {name} TO {maker};
        GRANT SELECT ON TABLE vault.secrets TO {keeper}
    """)

    with cluster.connect() as server:
        server.execute(f"CREATE DATABASE {name} TEMPLATE template0")
    owner = cluster.connect(name)
    owner.execute(SCHEMA)
    owner.execute(f"""
        CREATE ROLE {maker};
        CREATE ROLE {keeper};
        CREATE USER {name} NOINHERIT PASSWORD '{PASSWORD}' IN ROLE {maker}, {keeper};
        ALTER USER {name} SET role = {maker};
        GRANT SELECT, INSERT, UPDATE, DELETE ON TABLE items TO {maker}, {keeper};
        GRANT CREATE ON SCHEMA public TO {maker};
        GRANT USAGE ON SCHEMA vault TO {keeper};
        GRANT SELECT ON TABLE vault.secrets TO {keeper}
    """)

    with admin, owner:
        yield Twins(
            Side(gate.host, gate.port, f"{name}:{name}", name, admin),
            Side(cluster.host, cluster.port, name, name, owner),
            maker,
            keeper,
        )
    with cluster.connect() as server:
        server.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def twins(_twins):
    _twins.empty()
    return _twins
