"""The tables cover the grammar. These tests fail when a new pglast adds to it."""

import pickle

import pytest
from pglast import ast, enums

from policy.errors import SqlError
from policy.sql import Effect, analyse
from policy.sql.analysis.objects import OBJECT_TYPES
from policy.sql.analysis.queries import BRANCH_NODES, LEAF_NODES
from policy.sql.analysis.relations import SUB_COMMANDS
from policy.sql.analysis.session import DISCARD_TARGETS, TRANSACTION_KINDS
from policy.sql.analysis.statements import STATEMENTS, Refused
from policy.sql.tree import parse


def analysed(text):
    (raw,) = parse(text)
    return analyse(raw.node)


def test_every_statement_node_is_listed():
    assert set(STATEMENTS) == {name for name in dir(ast) if name.endswith("Stmt")}


@pytest.mark.parametrize(
    ("table", "enum"),
    [
        (OBJECT_TYPES, enums.ObjectType),
        (SUB_COMMANDS, enums.AlterTableType),
        (TRANSACTION_KINDS, enums.TransactionStmtKind),
        (DISCARD_TARGETS, enums.DiscardMode),
    ],
)
def test_every_object_type_and_sub_command_is_listed(table, enum):
    assert set(table) == set(enum.__members__)


def test_listed_expression_nodes_exist():
    assert {"List", *dir(ast)} >= LEAF_NODES | BRANCH_NODES


@pytest.mark.parametrize(
    "node",
    [
        {"NewStmt": {}},
        {"SelectStmt": {"targetList": [{"ResTarget": {"val": {"NewExpr": {}}}}]}},
        {"SelectStmt": {"fromClause": [{"NewRange": {}}]}},
        {"DropStmt": {"removeType": "OBJECT_NEW", "objects": []}},
    ],
)
def test_what_is_not_listed_is_refused(node):
    with pytest.raises(SqlError, match="does not know") as caught:
        analyse(node)
    assert caught.value.sqlstate == "42501"


def test_each_refused_node_has_a_reason():
    for kind, rule in STATEMENTS.items():
        if isinstance(rule, Refused):
            with pytest.raises(SqlError, match=rule.what):
                analyse({kind: {}})


@pytest.mark.parametrize(
    "text",
    [
        "ALTER SYSTEM SET work_mem = 1",
        "COPY t FROM 'file'",
        "COPY t TO ''",
        "COPY (SELECT 1) TO PROGRAM 'true'",
        "COPY t FROM PROGRAM ''",
        "LOAD 'x'",
        "CHECKPOINT",
        "DO LANGUAGE plpython3u 'pass'",
        "CREATE FUNCTION f() RETURNS int LANGUAGE 'c' AS 'x'",
        "CREATE FUNCTION f() RETURNS int LANGUAGE internal AS 'x'",
        "CREATE FUNCTION f() RETURNS int LEAKPROOF RETURN 1",
        "CREATE FUNCTION f() RETURNS int SET role = 'x' RETURN 1",
        "ALTER FUNCTION f SET rolegate.role FROM CURRENT",
        "CREATE TABLE t () TABLESPACE x",
        "CREATE TABLE t (a int PRIMARY KEY USING INDEX TABLESPACE x)",
        "CREATE TABLE t TABLESPACE x AS SELECT 1",
        "CREATE INDEX ON t (a) TABLESPACE x",
        "ALTER TABLE t SET TABLESPACE x",
        "REINDEX (TABLESPACE x) TABLE t",
        "REINDEX SYSTEM",
        "SET default_tablespace = x",
        "DROP SERVER s",
        "ALTER FOREIGN TABLE t ADD a int",
        "ALTER PUBLICATION p RENAME TO q",
        "COMMENT ON LANGUAGE sql IS ''",
        "CREATE TYPE t (INPUT = i, OUTPUT = o)",
        "CREATE CAST (a AS b) WITHOUT FUNCTION",
        "CREATE AGGREGATE a (text) (SFUNC = pg_read_file, STYPE = text)",
        "SET SESSION AUTHORIZATION x",
        "RESET SESSION AUTHORIZATION",
        'SET "Rolegate".Role = 1',
        "RESET rolegate.database",
        "SHOW rolegate.role",
        "SET session_replication_role = replica",
        "SELECT set_config('ROLE', $1, false)",
        "SELECT rolegate_catalog.set_config('rolegate.role'::text, '1', false)",
        "SELECT * FROM pg_catalog.pg_ls_dir('.')",
        "INSERT INTO t VALUES (lo_import('x'))",
        "CREATE TABLE t (a text DEFAULT pg_read_file('x'))",
        "SELECT pg_logical_emit_message(false, 'a', 'b')",
    ],
)
def test_nobody_gets_the_server(text):
    with pytest.raises(SqlError) as caught:
        analysed(text)
    assert caught.value.sqlstate == "42501"


@pytest.mark.parametrize(
    "text",
    [
        "SET standard_conforming_strings = off",
        "SET standard_conforming_strings TO 0",
        "SELECT set_config('standard_conforming_strings', 'of', false)",
        "SET NAMES 'SJIS'",
        "SET client_encoding = gbk",
        "PREPARE TRANSACTION 'x'",
        "EXPLAIN ANALYZE CREATE TABLE t AS SELECT 1",
        "EXPLAIN (ANALYSE) SELECT 1 INTO t",
        "ALTER TABLE t ADD a int, OWNER TO r",
        "GRANT SELECT ON t TO r",
        "DROP EXTENSION e",
    ],
)
def test_unsupported(text):
    with pytest.raises(SqlError) as caught:
        analysed(text)
    assert caught.value.sqlstate == "0A000"


@pytest.mark.parametrize(
    ("text", "effects"),
    [
        ("SELECT 1", Effect.NONE),
        ("COMMIT AND CHAIN", Effect.COMMIT | Effect.CHAIN | Effect.NO_SNAPSHOT),
        ("ROLLBACK TO s", Effect.ROLLBACK_TO | Effect.NO_SNAPSHOT),
        ("SET LOCAL app.user_id = 5", Effect.NO_SNAPSHOT),
        ("SET SCHEMA 'x'", Effect.SETTINGS | Effect.NO_SNAPSHOT),
        ("SET NAMES DEFAULT", Effect.SETTINGS | Effect.NO_SNAPSHOT),
        ("SET standard_conforming_strings = on", Effect.NO_SNAPSHOT),
        ("RESET ALL", Effect.RESET_ALL | Effect.SETTINGS | Effect.NO_SNAPSHOT),
        ("SELECT set_config('jit', $1, false)", Effect.NONE),
        ("SELECT set_config($1, $2, false)", Effect.SETTINGS),
        ("SELECT set_config('Search_Path', '', false)", Effect.SETTINGS),
        ("SELECT 1 INTO t UNION SELECT 2", Effect.DDL),
        ("COPY t FROM STDIN WHERE a IS DISTINCT FROM ''", Effect.COPY_IN),
        ("PREPARE p AS SELECT set_config($1, '', true)", Effect.PREPARE),
        ("CREATE TABLE t AS EXECUTE p", Effect.DDL | Effect.EXECUTE),
        ("ANALYZE", Effect.SWEEPS),
    ],
)
def test_effects(text, effects):
    statement = analysed(text)
    assert statement.effects == effects
    assert pickle.loads(pickle.dumps(statement)) == statement


@pytest.mark.parametrize(
    ("text", "grows"),
    [
        ("SELECT * FROM t FOR UPDATE", False),
        ("DELETE FROM t", False),
        ("TRUNCATE t", False),
        ("DROP TABLE t", False),
        ("EXPLAIN UPDATE t SET a = 1", False),
        ("EXPLAIN ANALYZE UPDATE t SET a = 1", True),
        ("WITH i AS (INSERT INTO t VALUES (1)) SELECT 1", True),
        ("SELECT nextval('s')", True),
        ("COPY t FROM STDIN", True),
        ("DO ''", True),
    ],
)
def test_what_a_restricted_account_may_not_do(text, grows):
    assert analysed(text).grows is grows
