"""The work of reading the catalog follows the tenant's own size. It is counted in pages and rows, not timed."""

import re

import pytest

from tests.support.gate import Gate

TEN_TABLES = ";".join(f"CREATE TABLE t{number} (id int PRIMARY KEY)" for number in range(10))

# Made upstream in bulk: only the rows that they add to the catalog matter here.
NEIGHBOURS = """
    DO $$ BEGIN
        SET LOCAL session_replication_role = replica;
        FOR n IN {first}..{last} LOOP
            EXECUTE format('CREATE SCHEMA other%s', n);
            FOR number IN 0..9 LOOP
                EXECUTE format('CREATE TABLE other%s.t%s (id int)', n, number);
            END LOOP;
            COMMIT;
            SET LOCAL session_replication_role = replica;
        END LOOP;
    END $$
"""


@pytest.fixture(scope="module")
def own_gate(cluster):
    with Gate(cluster, "--workers", "1") as gate:
        yield gate


def queries_of(tenant, command):
    return re.findall(r"QUERY \*+/?\n(.*?)\n/?\*{10}", tenant.psql("-E", "-c", command).stdout, re.DOTALL)


def nodes(connection, query):
    connection.execute(query)  # Fills the backend's caches.
    (plans,) = connection.execute(f"EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {query}").fetchone()
    found = [plans[0]["Plan"]]
    for node in found:
        found += node.get("Plans", [])
    return found


def pages(connection, query):
    """With those that the views' functions read."""
    top = nodes(connection, query)[0]
    return top["Shared Hit Blocks"] + top["Shared Read Blocks"]


def test_listing_tables_does_not_read_the_neighbours_rows(own_gate, new_tenant):
    tenant = new_tenant(own_gate)
    tenant.admin.execute(TEN_TABLES)
    (listing,) = queries_of(tenant, r"\dt")
    queries = [listing, "SELECT * FROM information_schema.tables", "SELECT oid FROM pg_class WHERE relname = 't1'"]
    costs = []
    with own_gate.upstream() as upstream:
        for first, last in (1, 10), (11, 300):
            upstream.execute(NEIGHBOURS.format(first=first, last=last))
            upstream.execute("ANALYZE")
            costs.append([pages(tenant.admin, query) for query in queries])
    for query, few, many in zip(queries, *costs, strict=True):
        assert many < 1.5 * few, query
        scans = [node for node in nodes(tenant.admin, query) if node.get("Relation Name") == "pg_class"]
        assert scans
        assert all(node["Actual Rows"] + node.get("Rows Removed by Filter", 0) < 1000 for node in scans), query


def test_a_nested_loop_reads_a_view_once(tenant):
    tenant.admin.execute(TEN_TABLES)
    tenant.admin.execute("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off")
    query = """SELECT relname, conname, description FROM pg_class c
        LEFT JOIN pg_constraint k ON conrelid = c.oid LEFT JOIN pg_description ON objoid = k.oid
        WHERE relname ~ '^t[0-9]$'"""
    scans = [node for node in nodes(tenant.admin, query) if node.get("Relation Name") in ("pg_class", "pg_constraint")]
    assert [node["Actual Loops"] for node in scans] == [1, 1]


def test_joining_constraints_reads_each_view_once(tenant):
    tenant.admin.execute(TEN_TABLES)
    tenant.admin.execute(";".join(f"CREATE TABLE child{number} (id int REFERENCES t{number})" for number in range(10)))
    query = """SELECT * FROM information_schema.table_constraints
        JOIN information_schema.key_column_usage USING (constraint_schema, constraint_name)
        JOIN information_schema.constraint_column_usage USING (constraint_schema, constraint_name)
        WHERE constraint_type = 'FOREIGN KEY'"""
    assert len(tenant.admin.execute(query).fetchall()) == 10
    for hashing in "on", "off":
        tenant.admin.execute(f"SET enable_hashjoin = {hashing}; SET enable_mergejoin = {hashing}")
        sorts = [node for node in nodes(tenant.admin, query) if "IS NULL" in str(node.get("Sort Key"))]
        views = [child for sort in sorts for child in sort["Plans"] if child["Parent Relationship"] == "Outer"]
        assert [view["Actual Loops"] for view in views] == [1, 1, 1]


def test_a_foreign_keys_position_does_not_list_the_database(tenant):
    tenant.admin.execute(TEN_TABLES)
    query = "SELECT information_schema._pg_index_position('t1_pkey'::regclass, 1::smallint)"
    assert tenant.admin.execute(query).fetchone() == (1,)
    before = pages(tenant.admin, query)
    tenant.admin.execute(";".join(f"CREATE TABLE more{number} (id int PRIMARY KEY)" for number in range(60)))
    assert pages(tenant.admin, query) < 1.5 * before
