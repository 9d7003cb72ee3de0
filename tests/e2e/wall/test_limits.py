"""Two things that cross between accounts past both walls, and that DEDICATED stops."""

import pytest

from tests.support.gate import Gate
from tests.support.tenant import Tenant


def oid_of(gate: Gate, tenant: Tenant, table: str) -> int:
    with gate.upstream() as home:
        query = "SELECT upstream FROM rolegate.database WHERE account_name = %s AND name = 'shop'"
        (database,) = home.execute(query, [tenant.name]).fetchone()
    with gate.upstream(database) as upstream:
        return upstream.execute("SELECT oid FROM pg_class WHERE relname = %s", [table]).fetchone()[0]


@pytest.mark.parametrize("dedicated", [False, True])
def test_bare_names_and_dynamic_channels_cross_only_within_an_upstream_database(gate, new_tenant, dedicated):
    tenant, neighbour = new_tenant(dedicated=dedicated), new_tenant()
    table = f"plans_of_{tenant.name}"
    tenant.admin.execute(f"CREATE TABLE {table} ()")
    said = []
    neighbour.admin.add_notice_handler(lambda notice: said.append(notice.message_primary))
    neighbour.admin.execute(f"""
        DO $$ DECLARE name text; BEGIN
            EXECUTE 'SELECT {oid_of(gate, tenant, table)}::oid::reg' || 'class::text' INTO name;
            RAISE NOTICE '%', name;
        END $$
    """)
    assert (table in said[0]) is not dedicated

    listener = tenant.connect()
    listener.execute("DO $$ BEGIN EXECUTE 'LISTEN ' || 'news'; END $$")
    for sender, payload in ((neighbour, "theirs"), (tenant, "ours")):
        sender.admin.execute(f"DO $$ BEGIN EXECUTE 'NOTIFY ' || 'news, ''{payload}'''; END $$")
    first = next(listener.notifies(timeout=30, stop_after=1))
    assert first.payload == ("ours" if dedicated else "theirs")
