"""Locks, passwords, default roles, suspension and dropping, and what each does to open sessions."""

import psycopg
import pytest

from tests.support.gate import run
from tests.support.refusals import denied


def refused_login(tenant, user: str, words: str) -> None:
    with pytest.raises(psycopg.OperationalError, match=words):
        tenant.connect(user)


def ended(session, words: str) -> None:
    with pytest.raises(psycopg.OperationalError, match=words):
        session.execute("SELECT 1")
    assert session.closed


def test_locking_or_dropping_a_user_ends_their_sessions(tenant):
    ann = tenant.user("ann")
    tenant.admin.execute("ALTER USER ann LOCK")
    ended(ann, "locked")
    refused_login(tenant, "ann", "locked")
    tenant.admin.execute("ALTER USER ann UNLOCK")
    ann = tenant.connect("ann")
    tenant.admin.execute("DROP USER ann")
    ended(ann, "dropped")
    refused_login(tenant, "ann", "password authentication failed")


def test_a_new_password_leaves_open_sessions_alone(gate, tenant):
    ann = tenant.user("ann")
    ann.pgconn.change_password(b"ann", b"sent as a verifier")
    refused_login(tenant, "ann", "password authentication failed")
    gate.connect(tenant.login("ann"), "sent as a verifier").close()
    assert ann.execute("SELECT current_user").fetchone() == ("ann",)


def test_psqls_password_command_changes_ones_own(gate, tenant):
    tenant.user("ann")
    done = tenant.psql("-c", r"\password", user="ann", input="new\nnew\n", start_new_session=True)
    assert done.returncode == 0, done.stderr
    gate.connect(tenant.login("ann"), "new").close()


def test_postgres_own_tools_create_and_drop(gate, tenant):
    server = ["-h", gate.host, "-p", gate.port, "-U", tenant.login()]
    for tool, *words in [
        ("createuser", "--no-login", "team"),
        ("createuser", "-g", "team", "ann"),
        ("createdb", "-E", "UTF8", "-T", "template0", "-O", "team", "made"),
    ]:
        done = run(gate.cluster.bin(tool), *server, *words, env={"PGPASSWORD": tenant.password})
        assert done.returncode == 0, done.stderr
    assert tenant.admin.execute("SHOW USERS LIKE 'ann'").fetchone()[:2] == ("ann", "team")
    assert tenant.admin.execute("SHOW DATABASES LIKE 'made'").fetchone()[:2] == ("made", "team")
    for tool, *words in [("dropdb", "--force", "made"), ("dropuser", "ann")]:
        done = run(gate.cluster.bin(tool), *server, *words, env={"PGPASSWORD": tenant.password})
        assert done.returncode == 0, done.stderr
    assert [row[0] for row in tenant.admin.execute("SHOW USERS")] == ["admin"]


@pytest.mark.parametrize("statement", ["REVOKE second FROM ann", "DROP ROLE second"])
def test_a_session_that_loses_its_primary_role_goes_on_as_public(tenant, statement):
    tenant.user("ann", "first", "second")
    tenant.admin.execute("ALTER USER ann DEFAULT ROLE second; CREATE TABLE t (); GRANT SELECT ON t TO second")
    ann, notices = tenant.connect("ann"), []
    ann.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    ann.execute("TABLE t")
    tenant.admin.execute(statement)
    assert ann.execute("SELECT current_role").fetchone() == ("public",)
    assert len(notices) == 1
    ann.execute("RESET ROLE")
    with denied("SELECT"):
        ann.execute("TABLE t")
    assert tenant.connect("ann").execute("SELECT current_role").fetchone() == ("first",)


def test_a_restricted_account_reads_and_deletes_and_a_suspended_one_does_nothing(gate, tenant):
    tenant.admin.execute("CREATE TABLE t AS SELECT 1 AS n")
    with gate.connect() as root:
        root.execute(f"ALTER ACCOUNT {tenant.name} RESTRICTED")
        for statement in ("INSERT INTO t VALUES (2)", "UPDATE t SET n = 2", "CREATE TABLE u ()", "CREATE ROLE r"):
            with denied("restricted"):
                tenant.admin.execute(statement)
        with denied("restricted"):
            tenant.admin.execute("DO $$ BEGIN EXECUTE 'INSERT INTO t VALUES (2)'; END $$")
        tenant.admin.execute("TABLE t; DELETE FROM t; TRUNCATE t; DROP TABLE t")
        root.execute(f"ALTER ACCOUNT {tenant.name} SUSPEND")
        ended(tenant.admin, "suspended")
        refused_login(tenant, "admin", "suspended")
        root.execute(f"ALTER ACCOUNT {tenant.name} OPEN")
    tenant.connect().execute("CREATE TABLE u ()")


def test_dropping_an_account_leaves_nothing_upstream(gate, new_tenant):
    census = """
        SELECT 'role', rolname::text FROM pg_roles UNION ALL SELECT 'database', datname FROM pg_database
        UNION ALL SELECT 'schema', nspname FROM pg_namespace WHERE nspname !~ '^pg_'
        UNION ALL SELECT 'relation', oid::text FROM pg_class UNION ALL SELECT 'function', oid::text FROM pg_proc
        UNION ALL SELECT 'large object', oid::text FROM pg_largeobject_metadata
        UNION ALL SELECT 'key', key::text FROM rolegate.object UNION ALL SELECT 'key', key::text FROM rolegate.schema
        UNION ALL SELECT 'principal', upstream FROM rolegate.principal
    """
    with gate.upstream() as direct, gate.connect() as root:
        before = set(direct.execute(census))
        tenant = new_tenant()
        ann = tenant.user("ann", "dev")
        tenant.admin.execute("CREATE DATABASE own DEDICATED; GRANT ALL ON DATABASE * TO dev")
        ann.execute("CREATE SCHEMA s; CREATE TABLE s.t (id serial); CREATE VIEW v AS TABLE s.t; SELECT lo_create(0)")
        ann.execute("CREATE FUNCTION f() RETURNS int LANGUAGE sql RETURN 1; CREATE TEMP TABLE scratch ()")
        tenant.connect("ann", database="own").execute("CREATE TABLE t ()")
        ann.execute("BEGIN; LOCK s.t")
        root.execute(f"DROP ACCOUNT {tenant.name}")
        assert set(direct.execute(census)) - before == set()
    ended(ann, "dropped")
