"""No account takes PostgreSQL's last connections."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg

from tests.support.waiting import eventually
from tests.support.wire import WireClient, fields


def burst(tenant, clients: ExitStack, logins: int) -> tuple[int, list[dict[str, str]]]:
    """Log in all at once. Gives the number that got in, and the others' errors."""

    def log_in(client: WireClient):
        return client.log_in(tenant.login(), tenant.password, "shop")[-1]

    crowd = [clients.enter_context(WireClient(tenant.gate.port)) for _ in range(logins)]
    with ThreadPoolExecutor(logins) as threads:
        errors = [fields(body) for type, body in threads.map(log_in, crowd) if type != b"Z"]
    return logins - len(errors), errors


def test_greedy_accounts_leave_room_for_root_the_store_and_a_neighbour(small, new_tenant):
    first, second, neighbour = (new_tenant(small) for _ in range(3))
    for number in range(6):
        neighbour.connect(application_name=f"pooled {number}").close()
    with ExitStack() as clients:
        server = clients.enter_context(small.upstream())
        admitted, errors = burst(first, clients, 70)
        assert {error["C"] for error in errors} == {"53300"}
        assert all("kept for others" in error["M"] for error in errors)
        count = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name ~ %s"
        assert server.execute(count, ["^pooled"]).fetchone() == (0,)
        # Of 60: three for superusers, at most ten for the store's own, four held here, and nine kept free.
        assert admitted >= 34

        also_admitted, more_errors = burst(second, clients, 20)
        assert 0 < also_admitted < 10
        with small.connect() as root:
            root.execute("CREATE ROLE made_in_a_crowd")
        neighbour.admin.close()
        assert neighbour.connect(application_name="new").execute("SELECT 1").fetchone() == (1,)
        assert server.execute(count, [""]).fetchone()[0] < 57
    for tenant, refused in ((first, errors), (second, more_errors)):
        assert small.metrics().total("rolegate_limits_reached_total", account=tenant.name, limit="connections") == len(
            refused
        )
    assert first.connect().execute("SELECT 1").fetchone() == (1,)


def test_direct_connections_count_and_root_gets_in_past_them(small, new_tenant):
    tenant = new_tenant(small)
    count = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'"
    with ExitStack() as direct:
        server = direct.enter_context(small.upstream())
        refusal = None
        while refusal is None:
            direct.enter_context(small.upstream())
            try:
                tenant.connect()
            except psycopg.OperationalError as error:
                refusal = str(error)
        assert "kept for others" in refusal
        eventually(lambda: server.execute(count).fetchone()[0] <= 54)
        with small.connect(application_name="new") as root:
            assert root.execute("SELECT 1").fetchone() == (1,)
