"""A setting meets one rule, however it is reached."""

import psycopg
import pytest

from policy.sql.settings import REFUSED_SETTINGS

ROUTES = {
    "SET": "SET {name} = '{value}'",
    "SET LOCAL": "BEGIN; SET LOCAL {name} TO '{value}'; COMMIT",
    "set_config": "SELECT set_config('{name}', '{value}', false)",
    "computed": "SELECT pg_catalog.set_config(n, v, false) FROM (VALUES ('{name}', '{value}')) AS x (n, v)",
    "in a body": "DO $$BEGIN PERFORM set_config('{name}', '{value}', false); END$$",
    "SET clause": "CREATE OR REPLACE FUNCTION f() RETURNS int SET {name} = '{value}' RETURN 1",
    "ALTER FUNCTION": "CREATE OR REPLACE FUNCTION g() RETURNS int RETURN 1; ALTER FUNCTION g SET {name} = '{value}'",
}


def sqlstate(tenant, text, *parameters):
    with tenant.connect() as connection:
        try:
            connection.execute(text, parameters or None)
        except psycopg.Error as error:
            return error.sqlstate
    return None


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("work_mem", "8MB", None),
        ("client_encoding", "LATIN1", None),
        ("session_authorization", "postgres", "42501"),
        ("rolegate.role", "1", "42501"),
        ("log_statement", "none", "42501"),
        ("session_replication_role", "replica", "42501"),
        ("local_preload_libraries", "x", "42501"),
        ("temp_tablespaces", "x", "42501"),
        ("standard_conforming_strings", "off", "0A000"),
        ("client_encoding", "SJIS", "0A000"),
    ],
)
def test_every_route_gives_one_answer(own_shop, name, value, expected):
    found = {route: sqlstate(own_shop, text.format(name=name, value=value)) for route, text in ROUTES.items()}
    found["parameters"] = sqlstate(own_shop, "SELECT set_config(%s, %s, false)", name, value)
    assert found == dict.fromkeys(found, expected)
    if expected is None:
        assert own_shop.connect(options=f"-c {name}={value}").execute(f"SHOW {name}").fetchone() == (value,)
    else:
        with pytest.raises(psycopg.OperationalError, match=name):
            own_shop.connect(options=f"-c {name}={value}")


@pytest.mark.parametrize(
    "text",
    [
        "SELECT set_config('role', 'none', false)",
        "SELECT set_config(lower('ROLE'), 'none', false)",
        "CREATE FUNCTION h() RETURNS int SET role = 'accountadmin' RETURN 1",
        "UPDATE pg_settings SET setting = 'none' WHERE name = 'role'",
    ],
)
def test_only_set_role_changes_the_role(own_shop, text):
    assert sqlstate(own_shop, text) == "42501"


def test_every_superusers_setting_of_this_server_is_listed(plain):
    names = plain.connection.execute("SELECT name FROM pg_settings WHERE context LIKE 'superuser%' AND name !~ '[.]'")
    assert {name for (name,) in names} <= REFUSED_SETTINGS
