"""A tenant's catalog reads as plain PostgreSQL's does."""

import os
import pty
import re
import select
import subprocess

import pytest

from tests.support.gate import environment, run

PSQL_COMMANDS = [
    r"\dn+",
    r"\d",
    r"\dt *.zz*",
    r"\dt+",
    r"\dv+",
    r"\dm *.*",
    r"\ds *.*",
    r"\di+ *.zz*",
    r"\dP+",
    r"\d+ public.*",
    r'\d+ "Zz sales".*',
    r"\df *.zz*",
    r'\df+ "Zz sales".*',
    r"\da",
    r"\do+",
    r"\dC zz*",
    r"\dT+ *.zz*",
    r"\dD+",
    r"\dO",
    r"\dF+ zz*",
    r"\dFd+ zz*",
    r"\dX",
    r"\dd",
    r"\dp",
    r"\dx",
    r"\dx+",
    r"\dA+",
    r"\dconfig search_path",
    r"\d+ pg_class",
    r"\sf zz_touch",
    r"\sf+ zz_clear",
    r'\sf "Zz sales".zz_count(public.zz_mood)',
    r"\sv public.zz_report",
    r"\sv zz_tables",
    r"\l :DBNAME",
    r"\du :DBNAME",
]


in_each_placement = pytest.mark.parametrize("placed", ["mirror", "own_mirror"], indirect=True)


@pytest.fixture
def placed(request):
    return request.getfixturevalue(request.param)


def psql(cluster, dsn, *arguments):
    done = run(cluster.bin("psql"), "-X", "-v", "ON_ERROR_STOP=1", "-d", dsn, *arguments)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("command", PSQL_COMMANDS)
def test_psql_describes_as_it_does_on_plain_postgresql(cluster, mirror, command):
    command = command.replace(":DBNAME", mirror.rows("SELECT current_database()")[1][0][0])
    expected = psql(cluster, mirror.plain, "-A", "-c", command)
    assert "(0 rows)" not in expected
    # The one difference: upstream it is the user who logs in, and a role can't.
    assert psql(cluster, mirror.proxied, "-A", "-c", command).replace("Cannot login", "") == expected


def test_psql_describes_a_dedicated_database_alike(cluster, own_mirror):
    commands = [word for command in PSQL_COMMANDS if ":DBNAME" not in command for word in ("-c", command)]
    expected = psql(cluster, own_mirror.plain, "-A", *commands)
    assert psql(cluster, own_mirror.proxied, "-A", *commands).replace("Cannot login", "") == expected


def test_psql_lists_the_accounts_own_databases_and_roles(cluster, tenant, marked_neighbour):
    tenant.user("Ann", "reader")

    def first_column(command):
        return [line.split("|")[0] for line in psql(cluster, tenant.dsn(), "-At", "-c", command).splitlines()]

    assert first_column(r"\l") == ["postgres", "shop"]
    assert sorted(first_column(r"\du")) == ["Ann", "accountadmin", "admin", "public", "reader"]


def completed(cluster, dsn, typed):
    """What psql runs when Tab is pressed at the end of `typed`."""
    ours, theirs = pty.openpty()
    command = [cluster.bin("psql"), "-X", "-q", "-v", "PROMPT1=ready>", "-v", "HISTFILE=/dev/null", "-d", dsn]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment(TERM="dumb")) as process:

        def read_until(pattern):
            seen = b""
            while not (match := re.search(pattern, seen)):
                assert select.select([ours], [], [], 30)[0], seen
                seen += os.read(ours, 4096)
            return match

        try:
            read_until(b"ready>")
            os.write(ours, typed.encode() + b"\t<end>")
            return read_until(rb"(.*)<end>")[1].decode().replace("\a", "").strip()
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


@pytest.mark.parametrize(
    ("typed", "ending"),
    [
        ("SELECT * FROM zz_cu", "zz_customers"),
        ("SELECT * FROM public.zz_rep", "zz_report"),
        ("UPDATE zz_pa", "zz_parent"),
        ("SELECT * FROM information_schema.key_col", "key_column_usage"),
        ("ALTER TABLE zz_customers DROP COLUMN zz_na", "zz_name"),
        ("DROP SCHEMA pub", "public"),
        ("DROP FUNCTION zz_to", "zz_touch"),
        ("ALTER TYPE zz_mood RENAME VALUE 'zz_g", "'zz_glad'"),
    ],
)
def test_tab_completes_as_it_does_on_plain_postgresql(cluster, mirror, typed, ending):
    expected = completed(cluster, mirror.plain, typed)
    assert expected.endswith(ending)
    assert completed(cluster, mirror.proxied, typed) == expected


def test_tab_completes_the_accounts_own_databases_and_roles(cluster, tenant, marked_neighbour):
    assert completed(cluster, tenant.dsn(), r"\c s").endswith("shop")
    assert completed(cluster, tenant.dsn(), "DROP ROLE acc").endswith("accountadmin")
    for typed in r"\c xyz", "DROP ROLE xyz":
        assert marked_neighbour.marker not in completed(cluster, tenant.dsn(), typed)


@pytest.mark.parametrize("options", [[], ["--quote-all-identifiers", "--clean"]], ids=["plain", "quoted"])
@in_each_placement
def test_pg_dump_writes_the_same_text(cluster, placed, options):
    def dump(dsn):
        done = run(cluster.bin("pg_dump"), "-d", dsn, *options)
        assert (done.returncode, done.stderr) == (0, "")
        return [line for line in done.stdout.splitlines() if not re.match(r"\\(un)?restrict ", line)]

    assert dump(placed.proxied) == dump(placed.plain)


def views_of(mirror, schema):
    query = f"""SELECT relname FROM pg_class
        WHERE relnamespace = '{schema}'::regnamespace AND relkind = 'v' AND has_table_privilege(oid, 'SELECT')"""
    return [name for (name,) in mirror.rows(query)[1]]


@in_each_placement
def test_information_schema_has_the_same_rows_about_the_tenants_objects(placed):
    # A new function isn't executable by PUBLIC here, so the views of routines' grants have fewer rows.
    for view in set(views_of(placed, "information_schema")) - {"routine_privileges", "role_routine_grants"}:
        without_oids = r"regexp_replace(t::text, '\d{4,}', 'N', 'g')"
        proxied, plain = placed.rows(
            f"SELECT {without_oids} FROM information_schema.{view} t WHERE t::text ~* 'zz' ORDER BY 1"
        )
        assert proxied == plain, view


@pytest.mark.parametrize(
    "query",
    [
        *(
            f"SELECT t::text FROM {view} t WHERE t::text ~* 'zz' ORDER BY 1"
            for view in (
                *("pg_tables", "pg_views", "pg_matviews", "pg_indexes", "pg_sequences", "pg_rules", "pg_policies"),
                *("pg_stats", "pg_stats_ext", "pg_stats_ext_exprs"),
            )
        ),
        "SELECT schemaname, relname FROM pg_stat_user_tables ORDER BY 1, 2",
        "SELECT schemaname, indexrelname FROM pg_statio_user_indexes ORDER BY 1, 2",
        "SELECT typname FROM pg_type WHERE typname ~ 'zz' ORDER BY 1",
        "SELECT proname, prosrc, proconfig FROM pg_proc WHERE proname ~ 'zz' ORDER BY 1, 2",
        """SELECT pg_describe_object(classid, objid, objsubid), pg_identify_object(classid, objid, objsubid)::text
            FROM pg_depend WHERE refobjid = 'public.zz_customers'::regclass AND deptype <> 'i' ORDER BY 1""",
        """SELECT pg_get_serial_sequence('public.zz_customers', 'zz_id'),
            pg_get_serial_sequence('"Zz sales".zz_orders', 'zz_id'), pg_get_viewdef('public.zz_report', true)""",
        """SELECT to_regclass('public.zz_customers') IS NULL, to_regclass('public.none') IS NULL,
            to_regclass('none.none') IS NULL, to_regtype('"Zz sales".zz_pair[]') IS NULL,
            to_regprocedure('public.zz_rank(public.zz_mood)') IS NULL, to_regnamespace('public') IS NULL,
            to_regnamespace('rolegate') IS NULL, to_regclass('rolegate.rule') IS NULL, to_regrole('none') IS NULL""",
        """SELECT has_table_privilege('public.zz_customers', 'select'), has_table_privilege('pg_class', 'select'),
            has_table_privilege('pg_authid', 'select'), has_column_privilege('zz_customers', 'zz_id', 'update'),
            has_table_privilege(current_user, 'zz_report', 'insert'), has_schema_privilege('Zz sales', 'create'),
            has_function_privilege('public.zz_touch()', 'execute'), has_type_privilege('public.zz_mood', 'usage'),
            has_database_privilege(current_database(), 'connect, create'), has_language_privilege('sql', 'usage'),
            pg_has_role('pg_database_owner', 'usage'), has_sequence_privilege('"Zz sales".zz_numbers', 'usage')""",
        "SELECT pg_relation_size('public.zz_customers'), pg_database_size(current_database()) > 0",
        "SELECT level, isleaf, relid::regclass::text FROM pg_partition_tree('zz_events') ORDER BY 3",
        "SELECT token, dictionary::text, lexemes FROM ts_debug('public.zz_search', 'Dogs')",
        """SELECT set_config('default_text_search_config', lower('PUBLIC.zz_search'), true),
            current_setting('default_text_search_config'), current_setting('rolegate.database', true)""",
        """SELECT information_schema._pg_truetypid(a.*, t.*)::regtype::text
            FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid WHERE attname = 'zz_code'""",
        """SELECT table_name, count(*) FROM information_schema.columns
            WHERE table_schema = 'pg_catalog' AND table_name <> 'pg_subscription'  -- whose secret column is empty here
            GROUP BY 1 ORDER BY 1""",
        "SELECT pg_stat_get_analyze_count('zz_customers'::regclass), pg_stat_get_function_calls('zz_add'::regproc)",
        """SELECT pg_identify_object_as_address('pg_proc'::regclass, '"Zz sales".zz_count'::regproc, 0)::text""",
        "SELECT current_schema(), current_schemas(true), current_setting('search_path')",
        """SELECT set_config('search_path', '"Zz sales", public', true), current_schemas(false),
            (SELECT setting FROM pg_settings WHERE name = 'search_path')""",
    ],
)
@in_each_placement
def test_a_catalog_query_has_the_same_answer(placed, query):
    proxied, plain = placed.rows(query)
    assert plain
    assert proxied == plain
