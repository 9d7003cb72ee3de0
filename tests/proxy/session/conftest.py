import pytest

from tests.support.wire import WireClient


@pytest.fixture
def shop(tenant):
    """`reader` may read orders and `writer` may add to it; `ann` holds both. Nobody may touch `secrets`."""
    tenant.admin.execute("""
        CREATE TABLE orders (id int PRIMARY KEY, note text);
        CREATE TABLE secrets (word text);
        INSERT INTO orders VALUES (1, 'first');
        CREATE ROLE reader, writer;
        GRANT SELECT ON TABLE orders TO reader;
        GRANT INSERT ON TABLE orders TO writer;
    """)
    return tenant


@pytest.fixture
def ann(shop):
    return shop.user("ann", "reader", "writer")


@pytest.fixture
def wire(shop):
    """Opens raw connections: `wire("ann")`."""
    clients = []

    def connect(user="admin"):
        clients.append(WireClient(shop.gate.port))
        clients[-1].log_in(shop.login(user), shop.password, "shop")
        return clients[-1]

    yield connect
    for client in clients:
        client.socket.close()
