import os
import random

import pytest

from policy.admin import parse_admin, split_statements
from policy.admin import statements as s
from policy.errors import SqlError
from policy.privileges import ObjectType
from policy.sql.tokens import tokens
from tests.support.world import World, refused

VERIFIER = "SCRAM-SHA-256$4096:c2FsdA==$" + "A" * 43 + "=:" + "B" * 43 + "="
SAME = [
    ("CREATE USER u IDENTIFIED BY 'p'", "create user U with encrypted password 'p';"),
    ("CREATE USER u IDENTIFIED BY 'it''s'", "CREATE USER 'u' PASSWORD E'it\\'s'"),
    ("CREATE USER \"é\" IDENTIFIED BY 'é'", 'CREATE /* a /* b */ */ USER U&"\\00e9" -- c\n PASSWORD $x$é$x$'),
    ("CREATE USER u IDENTIFIED BY 'ab'", "CREATE USER u PASSWORD 'a'\n'b'"),
    (
        "CREATE USER u IDENTIFIED BY 'p'",
        "CREATE ROLE u PASSWORD 'p' NOSUPERUSER NOCREATEDB NOCREATEROLE INHERIT LOGIN NOREPLICATION NOBYPASSRLS",
    ),
    ("CREATE ROLE r", "CREATE ROLE r WITH NOLOGIN CONNECTION LIMIT -1 VALID UNTIL 'infinity'"),
    ("ALTER USER u LOCK", "ALTER ROLE u NOLOGIN"),
    ("CREATE DATABASE d", "CREATE DATABASE \"d\" WITH ENCODING 'UTF8' TEMPLATE = template0"),
    ("DROP DATABASE d", "DROP DATABASE d WITH (FORCE)"),
    ("GRANT SELECT, REFERENCES ON TABLE account TO r", "GRANT SELECT, REFERENCE ON account TO GROUP r"),
    ("GRANT CREATE SCHEMA, TEMPORARY ON DATABASE d TO r", "GRANT CREATE, TEMP ON DATABASE d TO r"),
    ("GRANT ALL ON DATABASE * TO r", "GRANT ALL PRIVILEGES ON DATABASE *.* TO r"),
    ("GRANT r TO u WITH GRANT OPTION", "GRANT r TO u WITH ADMIN OPTION"),
    ("GRANT r TO u", "GRANT r TO u WITH INHERIT TRUE, ADMIN FALSE"),
    ("GRANT r TO u", "ALTER GROUP r ADD USER u"),
    ("GRANT OWNERSHIP ON TABLE s.t TO r COPY CURRENT GRANTS", "ALTER TABLE ONLY s.t OWNER TO r"),
    ("GRANT OWNERSHIP ON VIEW v TO r", "ALTER MATERIALIZED VIEW v OWNER TO r"),
    ("GRANT OWNERSHIP ON FUNCTION f(int, text[]) TO r", "ALTER PROCEDURE f(a integer, OUT b int, text[]) OWNER TO r"),
    ("SET ROLE r", "SET SESSION \"role\" TO 'r'"),
    ("SET LOCAL ROLE r", "set local role = R"),
    ("RESET ROLE", "SET ROLE NONE"),
    ("RESET ROLE", "SET role TO DEFAULT"),
]
OTHER_FORMS = [
    "CREATE ACCOUNT IF NOT EXISTS a ADMIN_NAME = u IDENTIFIED BY 'p' SUSPEND COMMENT 's'",
    "ALTER ACCOUNT IF EXISTS acme ADMIN_NAME boss IDENTIFIED BY 'p'",
    "CREATE USER a IDENTIFIED BY 'p', b IDENTIFIED BY 'p' DEFAULT ROLE r LOCK COMMENT 's'",
    "ALTER USER u OBSERVE",
    "ALTER ROLE IF EXISTS r RENAME TO q",
    "DROP ROLE IF EXISTS r, q",
    "REVOKE IF EXISTS GRANT OPTION FOR SELECT ON TABLE shop.public.* FROM r CASCADE",
    "REVOKE r FROM u CASCADE",
    "GRANT MANAGE GRANTS ON ACCOUNT * TO r WITH GRANT OPTION",
    "GRANT SELECT ON ALL TABLES IN SCHEMA public TO r",
    "GRANT OWNERSHIP ON ROLE r TO public REVOKE CURRENT GRANTS",
    "SHOW TABLES FROM shop LIKE 'o%'",
    "SHOW GRANTS ON TABLE orders",
    "SHOW GRANTS OF ROLE r",
    "SHOW GRANTS FOR ROLE r",
    "SHOW SUGGESTED GRANTS FOR u",
    "CREATE SCHEMA IF NOT EXISTS s AUTHORIZATION r",
    "CREATE EXTENSION IF NOT EXISTS hstore WITH SCHEMA public CASCADE",
    "COMMENT ON EXTENSION hstore IS 's'",
    "ALTER OPERATOR public.=== (numeric(3, 1), text) OWNER TO r",
    "ALTER TEXT SEARCH DICTIONARY d OWNER TO r",
    "ALTER LARGE OBJECT 12 OWNER TO r",
    "SET SECONDARY ROLE ALL",
    "EXPLAIN PRIVILEGES DROP ROLE r",
    "USE shop",
]


@pytest.mark.parametrize(("ours", "theirs"), SAME)
def test_postgres_spellings_mean_the_same(ours, theirs):
    assert not isinstance(parse_admin(ours), s.Refused | None)
    assert parse_admin(theirs) == parse_admin(ours)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "SELECT 'GRANT'",
        "CREATE TABLE role (owner text)",
        "ALTER TABLE t RENAME owner TO x",
        "ALTER TABLE t ADD owner text",
        "CREATE USER MAPPING FOR u SERVER s",
        "COMMENT ON TABLE extension IS 's'",
        "ALTER COLLATION owner RENAME TO c",
        "ALTER OPERATOR CLASS c USING btree OWNER TO r",
        "SET role.x = 1",
        "SET secondary.x = 1",
        "SHOW users.x",
        "SHOW ALL",
        "SET SESSION AUTHORIZATION x",
        "EXPLAIN SELECT 1",
        "CREATE uſer x",  # noqa: RUF001
    ],
)
def test_ordinary_sql_is_left_alone(text):
    assert parse_admin(text) is None


@pytest.mark.parametrize(
    "text",
    [
        "CREATE USER u SUPERUSER",
        "CREATE ROLE r CREATEDB",
        "CREATE ROLE r PASSWORD 'p'",
        "CREATE USER u VALID UNTIL '2030-01-01'",
        "CREATE USER u PASSWORD 'md5" + "0" * 32 + "'",
        "ALTER USER boss CONNECTION LIMIT 3",
        "ALTER USER boss NOCREATEDB",
        "ALTER ROLE boss SET search_path = x",
        "ALTER DATABASE shop SET timezone = 'UTC'",
        "CREATE DATABASE d TEMPLATE shop",
        "CREATE DATABASE d ENCODING 'LATIN1'",
        "GRANT SELECT (id) ON orders TO public",
        "GRANT TRIGGER ON orders TO public",
        "GRANT CREATE ON SCHEMA public TO public",
        "GRANT ALL ON SCHEMA public TO public",
        "REVOKE USAGE ON SCHEMA public FROM public",
        "REVOKE CONNECT ON DATABASE shop FROM public",
        "GRANT USAGE ON LANGUAGE c TO public",
        "GRANT r TO u WITH INHERIT FALSE",
        "GRANT r TO u GRANTED BY x",
        "ALTER TABLE orders OWNER TO r, ADD x int",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO public",
        "REASSIGN OWNED BY a TO b",
    ],
)
def test_what_has_no_equivalent_is_refused(world, text):
    with refused("0A000"):
        world.run(text)


@pytest.mark.parametrize(
    ("text", "at", "expected"),
    [
        ("GRANT SELECT ON TABLE é FORM r", "FORM", 'at or near "FORM": expected "," or TO'),
        ("GRANT SELEC ON TABLE t TO r", "SELEC", "expected a privilege"),
        ("GRANT SELECT TO r", "TO", "expected ON"),
        ("SET SECONDARY ROLE r", "r", "expected ALL or NONE"),
        ("CREATE ACCOUNT é NAME u", "NAME", "expected ADMIN_NAME"),
        ("CREATE USER é IDENTIFIED BY 'open", "'open", "unterminated quoted string"),
        ("DROP ROLE a; DROP ROLE b", ";", "the end of the statement"),
    ],
)
def test_a_syntax_error_has_a_position_and_says_what_was_expected(text, at, expected):
    with pytest.raises(SqlError, match=expected) as caught:
        parse_admin(text)
    assert (caught.value.sqlstate, caught.value.position) == ("42601", text.rindex(at) + 1)


def test_a_ready_verifier_is_stored_as_it_is(world):
    world.run(f"ALTER USER boss PASSWORD '{VERIFIER}'")
    assert world.acme.user_named("boss").verifier == VERIFIER
    assert VERIFIER not in repr(world.acme)


@pytest.mark.parametrize(
    "text",
    [
        "CREATE USER u IDENTIFIED BY 'hunter2'",
        "CREATE USER u /* hunter2 */ PASSWORD $$hunter2$$ SUPERUSER",
        "CREATE USER u SUPERUSER PASSWORD hunter2",
        "CREATE USER u IDENTIFIED BY hunter2",
        'ALTER USER u PASSWORD "hunter2"',
        "ALTER USER u PASWORD hunter2",
        "ALTER USER u hunter2",
        "ALTER USER u IDENTIFIED BY 'hunter2",
        "ALTER USER u IDENTIFIED BY 'it'hunter2'",
        "ALTER USER u IDENTIFIED BY 1hunter2",
        "ALTER USER u IDENTIFIED BY U&'hunter2\\zz'",
        "GRANT r TO u IDENTIFIED BY hunter2",
        "EXPLAIN PRIVILEGES ALTER USER u PASSWORD 'hunter2'",
    ],
)
def test_a_password_shows_nowhere(text):
    try:
        shown = repr(parse_admin(text))
    except SqlError as error:
        shown = repr((error, vars(error)))
    assert "hunter2" not in shown


def test_redacted_text_keeps_the_names():
    statement = parse_admin("create user 'Ann'  IDENTIFIED BY 'pw' -- why\n DEFAULT ROLE \"R\";")
    assert statement.redacted == "create user 'Ann' IDENTIFIED BY ? DEFAULT ROLE \"R\""


def test_names_of_objects_are_cut_as_postgres_cuts_them():
    assert parse_admin(f"DROP DATABASE {'é' * 40}") == s.Drop(ObjectType.DATABASE, ("é" * 31,))


def test_an_overlong_statement_is_refused():
    with refused("54000"):
        parse_admin("CREATE ROLE " + "é, " * 100_000 + "r")


def test_a_script_splits_only_between_statements():
    statements = [
        "CREATE USER é IDENTIFIED BY ';'",
        "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
        "CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END",
        "DO $a$ ; $a$",
        "BEGIN",
        "END",
    ]
    script = ";; -- ;\n".join(statements) + "; /* ; */"
    assert [script[start:end] for start, end in split_statements(script)] == statements


def test_no_mutation_of_a_statement_does_worse_than_a_clean_error():
    """ROLEGATE_TEST_FUZZ sets the number of texts."""
    corpus = [text for pair in SAME for text in pair] + OTHER_FORMS
    corpus = [[text[token.start : token.end] for token in tokens(text)] for text in corpus]
    noise = [word for words in corpus for word in words] + [*"'\"\\$();.*,-=\0é\ud800", "/*", "U&", "$1", "1e", "''"]
    rng, world, accepted = random.Random(1), World(), 0
    world.run("CREATE ROLE r; CREATE USER u IDENTIFIED BY 'p'")
    start = world.accounts
    for _ in range(int(os.environ.get("ROLEGATE_TEST_FUZZ", 4000))):
        words = list(rng.choice(corpus))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(words) + 1)
            words[at : at + rng.randint(0, 2)] = rng.sample(noise, rng.randint(0, 2))
        text = rng.choice([" ", " ", " ", "\n", "/**/", ""]).join(words)
        world.accounts = start
        try:
            statement = parse_admin(text)
            if isinstance(statement, s.Change) and len(split_statements(text)) == 1:
                world.run(text, rng.choice(["boss", "boss", "u", "sys:root"]))
            elif isinstance(statement, s.Show):
                world.show(text, rng.choice(["boss", "u"]))
            accepted += statement is not None
        except SqlError as error:
            problem = error
        else:
            continue
        assert problem.sqlstate != "42601" or 1 <= problem.position <= len(text) + 1, text
    assert accepted > 100
