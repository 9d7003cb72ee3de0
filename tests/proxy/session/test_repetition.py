"""A statement that comes again takes short cuts. None of them may outlive a change, or serve another statement."""

import pytest

from tests.support.refusals import denied

WAYS = {
    "simple": lambda connection, table, n: connection.execute(f"SELECT n FROM public.{table} WHERE n < {n}"),
    "unnamed": lambda connection, table, n: connection.execute(f"SELECT n FROM {table} WHERE n < %s", [n]),
    "prepared": lambda connection, table, n: connection.execute(f"TABLE {table} LIMIT %s", [n], prepare=True),
}


@pytest.fixture
def reader(tenant):
    tenant.user("ann", "readers", "idlers")
    tenant.admin.execute("""
        CREATE TABLE t_2024 AS SELECT generate_series(0, 99) AS n;
        CREATE TABLE t_2025 AS TABLE t_2024;
        GRANT SELECT ON TABLE t_2024 TO readers
    """)
    return tenant.connect("ann", prepare_threshold=1000)


def repeat(read, reader):
    for n in [*range(5, 15), *range(5, 15)]:
        assert read(reader, "t_2024", n).rowcount == n


@pytest.mark.parametrize("way", WAYS)
def test_a_name_that_differs_in_a_digit_is_another_name(reader, way):
    repeat(WAYS[way], reader)
    with denied("t_2025"):
        WAYS[way](reader, "t_2025", 10)
    repeat(WAYS[way], reader)


@pytest.mark.parametrize("way", WAYS)
def test_a_role_switch_and_a_revoke_reach_it(tenant, reader, way):
    repeat(WAYS[way], reader)
    reader.execute("SET ROLE idlers")
    with denied("t_2024"):
        WAYS[way](reader, "t_2024", 10)
    reader.execute("RESET ROLE")
    repeat(WAYS[way], reader)
    tenant.admin.execute("REVOKE SELECT ON TABLE t_2024 FROM readers")
    with denied("t_2024"):
        WAYS[way](reader, "t_2024", 10)


@pytest.mark.parametrize("way", WAYS)
def test_each_run_is_counted_once(gate, tenant, reader, way):
    selects = {"account": tenant.name, "decision": "allow", "command": "SELECT"}
    before = gate.metrics().total("rolegate_decisions_total", **selects)
    repeat(WAYS[way], reader)
    assert gate.metrics().total("rolegate_decisions_total", **selects) == before + 20
