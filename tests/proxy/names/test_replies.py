import json
from dataclasses import replace

import pytest

from policy.errors import SqlError
from proxy.names import (
    DEFAULT_PATH,
    client_channel,
    client_path,
    row_to_client,
    split_path,
    to_client,
    upstream_channel,
    upstream_path,
)
from proxy.naming import upstream_schema
from tests.proxy.names.shop import ARCHIVE, DEDICATED, NAMES, PUBLIC, SHOP, translated

SALES = upstream_schema(SHOP, "My Sales")


@pytest.mark.parametrize("names", [NAMES, DEDICATED])
@pytest.mark.parametrize(
    "path", [DEFAULT_PATH, "", '""', 'pg_catalog, "a,""b", information_schema', "x" * 63, 'rolegate, "rg:a", b']
)
def test_a_path_reads_back(path, names):
    assert client_path(upstream_path(path, names)) == path


def test_a_path_leads_to_the_upstream_schemas():
    schemas = [entry for entry in split_path(upstream_path(' "$user" ,PUBLIC', NAMES)) if not entry.startswith("rg:")]
    assert schemas == [upstream_schema(SHOP, "alice"), PUBLIC, "rolegate_extensions"]


def test_a_path_never_leads_to_rolegates_own_schemas():
    assert split_path(upstream_path("rolegate, rolegate_catalog", DEDICATED)) == ["rg:rolegate", "rg:rolegate_catalog"]


@pytest.mark.parametrize("path", ["a b", "a,", ",a", '"a', '"a"b'])
def test_a_malformed_path_is_refused(path):
    with pytest.raises(SqlError) as refusal:
        upstream_path(path, NAMES)
    assert refusal.value.sqlstate == "22023"


@pytest.mark.parametrize("name", ["jobs", "rg_11:jobs", "é" * 31])
def test_a_channel_is_its_databases_own_and_reads_back(name):
    upstream = upstream_channel(NAMES, name)
    assert len(upstream.encode()) <= 63
    assert upstream != upstream_channel(replace(NAMES, database=ARCHIVE), name)
    assert client_channel(upstream, translated(f'LISTEN "{name}"').long_channels) == name


@pytest.mark.parametrize(
    ("upstream", "client"),
    [
        (f'relation "{SALES}.t" does not exist', 'relation "My Sales.t" does not exist'),
        (f"function {SALES}.f({PUBLIC}.ty) is not unique", "function My Sales.f(public.ty) is not unique"),
        (f"cannot drop function {SALES}.f()", 'cannot drop function "My Sales".f()'),
        (f"permission denied for schema {SALES}", "permission denied for schema My Sales"),
        (SALES, "My Sales"),
        (f"table {upstream_schema(ARCHIVE, 'public')}.t", "table archive.public.t"),
        ('Filter: (a = rolegate_catalog."current_user"())', "Filter: (a = CURRENT_USER)"),
        ("function rolegate_catalog.format_type() does not exist", "function format_type() does not exist"),
        ('role "x1_r4", x1_u5, x1_o4_10, x1_d10, x1_r999', 'role "Reader", alice, Reader, ACCOUNTADMIN, x1_r999'),
        ('permission denied for database "home"', 'permission denied for database "shop"'),
        ('channel "rg_10:jobs", key (rg_99:x)', 'channel "jobs", key (rg_99:x)'),
        ("SELECT 1\n--rg:53", "SELECT 1"),
        (f"my_{PUBLIC} public", f"my_{PUBLIC} public"),
    ],
)
def test_messages_use_the_clients_names(upstream, client):
    assert to_client(upstream, NAMES, None, {SALES: "My Sales"}) == client


def test_a_schema_that_does_not_exist_is_known_from_the_statement():
    message = f'schema "{upstream_schema(SHOP, "typo")}" does not exist'
    assert to_client(message, NAMES, translated("CREATE TABLE typo.t ()"), {}) == 'schema "typo" does not exist'


def test_a_plan_in_json_stays_json():
    plan = json.dumps([{"Schema": SALES, "Filter": f"({SALES}.f(a))"}])
    shown = row_to_client(plan, NAMES, translated("EXPLAIN (FORMAT JSON) TABLE t"), {SALES: "My Sales"})
    assert json.loads(shown) == [{"Schema": "My Sales", "Filter": '("My Sales".f(a))'}]


@pytest.mark.parametrize(
    ("schema", "shown"),
    [(PUBLIC, "shop.public"), (upstream_schema(ARCHIVE, "public"), "archive.public"), ("pg_toast", "shop.pg_toast")],
)
def test_vacuum_names_the_clients_database(schema, shown):
    assert to_client(f'vacuuming "home.{schema}.t"', NAMES, None, {}) == f'vacuuming "{shown}.t"'
