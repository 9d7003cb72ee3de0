"""Startup options obey the rules of SET: each is applied or refused, and none is dropped."""

import pytest

from tests.support.refusals import denied
from tests.support.wire import WireClient, fields, types


@pytest.fixture
def root(gate):
    with WireClient(gate.port) as client:
        yield client, lambda **options: client.log_in("root", gate.env["ROLEGATE_ROOT_PASSWORD"], "postgres", **options)


@pytest.mark.parametrize(
    ("options", "setting", "value"),
    [
        ({"client_encoding": "'utf-8'"}, "client_encoding", "UTF8"),
        ({"DateStyle": "German"}, "datestyle", "German, DMY"),
        ({"options": r"-c application_name=a\ b\\c"}, "application_name", r"a b\c"),
        ({"options": " --work-mem=5MB  -cjit=off"}, "work_mem", "5MB"),
        ({"options": "-c work_mem=5MB", "WORK_MEM": "6MB"}, "work_mem", "6MB"),
        ({"app.tenant": "7"}, "app.tenant", "7"),
        ({"search_path": "sales, public"}, "search_path", "sales, public"),
        ({"replication": "off", "jit": "off"}, "jit", "off"),
    ],
)
def test_an_option_is_applied_and_survives_a_reset(root, options, setting, value):
    client, log_in = root
    log_in(**options)
    assert client.value(f"SHOW {setting}") == value
    client.ask("DISCARD ALL")
    assert client.value(f"SHOW {setting}") == value


@pytest.mark.parametrize(
    ("options", "sqlstate", "word"),
    [
        ({"replication": "database"}, "42501", "replication"),
        ({"replication": "true"}, "42501", "replication"),
        ({"options": "-c role=postgres"}, "42501", "postgres"),
        ({"ROLE": "postgres"}, "42501", "postgres"),
        ({"options": "--session-authorization=postgres"}, "42501", "session_authorization"),
        ({"options": "-c Rolegate.Role=1"}, "42501", "rolegate.role"),
        ({"rolegate.database": "1"}, "42501", "rolegate.database"),
        ({"session_replication_role": "replica"}, "42501", "session_replication_role"),
        ({"options": "-c user=postgres"}, "42704", "user"),
        ({"options": "-c replication=true"}, "42704", "replication"),
        ({"OPTIONS": "-c standard_conforming_strings=off"}, "42704", "OPTIONS"),
        ({"standard_conforming_strings": "off"}, "0A000", "standard_conforming_strings"),
        ({"client_encoding": "SJIS"}, "0A000", "SJIS"),
        ({"options": "-O"}, "0A000", "-O"),
        ({"options": "-c work_mem"}, "42601", "work_mem"),
        ({"options": "stray"}, "42601", "stray"),
        ({"no_such_setting": "1"}, "42704", "no_such_setting"),
        ({"work_mem": "plenty"}, "22023", "plenty"),
        ({"shared_buffers": "1GB"}, "55P02", "shared_buffers"),
    ],
)
def test_an_option_is_refused_by_name(root, options, sqlstate, word):
    replies = root[1](**options)
    assert types(replies) == "RRRRE"
    error = fields(replies[-1][1])
    assert (error["S"], error["C"]) == ("FATAL", sqlstate)
    assert word in error["M"]


def test_the_role_option_is_the_role_at_login(tenant):
    tenant.admin.execute("CREATE TABLE t (n int)")
    tenant.user("ann", "reader", "other")
    tenant.admin.execute("GRANT SELECT ON TABLE t TO reader")
    ann = tenant.connect("ann", options="-c role=other")
    with denied("SELECT"):
        ann.execute("TABLE t")
    ann.execute("SET ROLE reader; TABLE t; RESET ROLE")
    assert ann.execute("SELECT current_role").fetchone() == ("other",)


def test_the_search_path_option_is_in_the_clients_names(tenant):
    tenant.admin.execute("CREATE SCHEMA sales; CREATE TABLE sales.t AS SELECT 7 AS n")
    assert tenant.connect(options="-c search_path=sales").execute("TABLE t").fetchall() == [(7,)]


def test_the_text_search_option_is_in_the_clients_names(tenant):
    tenant.admin.execute("CREATE TEXT SEARCH CONFIGURATION public.plain (COPY = simple)")
    session = tenant.connect(options="-c default_text_search_config=public.plain")
    assert session.execute("SELECT to_tsvector('cats')").fetchone() == ("'cats':1",)
    assert session.execute("SHOW default_text_search_config").fetchone() == ("public.plain",)


def test_an_option_that_restricts_views_spares_the_catalogs(tenant):
    if not tenant.admin.execute("SELECT FROM pg_settings WHERE name = 'restrict_nonsystem_relation_kind'").rowcount:
        pytest.skip("needs PostgreSQL 15.8 or 16.4")
    session = tenant.connect(options="-c restrict_nonsystem_relation_kind=view")
    assert session.execute("SELECT FROM pg_class WHERE relname = 'pg_class'").rowcount == 1


def test_a_short_statement_timeout_does_not_fail_the_login(root):
    assert types(root[1](statement_timeout="1")).endswith("KZ")


def test_the_reported_parameters_are_postgresqls(root, cluster):
    client, log_in = root
    log_in()
    with WireClient(cluster.port, cluster.host) as direct:
        direct.log_in(cluster.user, cluster.password, "postgres")
    assert client.parameters == direct.parameters | {"session_authorization": "root", "is_superuser": "off"}
    assert client.value("SELECT pg_backend_pid()") == str(int.from_bytes(client.key_data[:4], "big"))
