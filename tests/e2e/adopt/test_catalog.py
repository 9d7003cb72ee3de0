"""PostgreSQL's own catalog is open only to an account that has the whole database to itself."""

import psycopg
import pytest

from tests.support.refusals import refused_upstream

LOOK = "DO $$ BEGIN EXECUTE 'SELECT * FROM pg_class, information_schema.columns LIMIT 1'; END $$"
SCHEMAS = "SELECT nspname FROM pg_namespace WHERE nspname ~ '^(north|south|made)$'"


def test_the_catalog_closes_when_a_second_account_arrives(legacy):
    legacy.script("DROP SCHEMA public; CREATE SCHEMA north; CREATE TABLE north.t (word varchar(5))")
    before = legacy.state()
    legacy.run("adopt")
    first = legacy.proxied()
    first.execute(LOOK)
    first.execute("DO $$ BEGIN EXECUTE 'CREATE SCHEMA made'; END $$; DROP SCHEMA made")

    legacy.script("CREATE SCHEMA south")
    first.execute("BEGIN").execute(SCHEMAS, prepare=True)
    legacy.run("adopt", "--schema", "south", account=f"{legacy.name}b")
    with pytest.raises(psycopg.OperationalError):
        first.execute(SCHEMAS, prepare=True)
    first = legacy.proxied()
    for connection, schema in (first, "north"), (legacy.admin(f"{legacy.name}b"), "south"):
        assert connection.execute(SCHEMAS).fetchall() == [(schema,)]
        with refused_upstream("permission denied"):
            connection.execute(LOOK)
        with refused_upstream("procedural code"):
            connection.execute("DO $$ BEGIN EXECUTE 'CREATE SCHEMA made'; END $$")
    assert legacy.gate.doctor() == []

    legacy.run("release", account=f"{legacy.name}b")
    first.execute(LOOK)
    legacy.run("release")
    legacy.script("DROP SCHEMA south")
    assert legacy.state() == before


def test_a_second_accounts_arrival_ends_the_sessions_of_a_first_that_named_its_schemas(legacy):
    """One could still be running code as an old owner, who has the new account's tables."""
    legacy.script("CREATE TABLE t (); REVOKE ALL ON SCHEMA public FROM PUBLIC")
    legacy.run("adopt", "--schema", "public")
    first = legacy.admin()
    legacy.script("CREATE SCHEMA south")
    legacy.run("adopt", "--schema", "south", account=f"{legacy.name}b")
    with pytest.raises(psycopg.OperationalError):
        first.execute("SELECT 1")
