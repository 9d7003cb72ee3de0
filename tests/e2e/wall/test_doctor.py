"""The doctor, and what is left upstream when an account goes. They need an installation of their own."""

import pytest

from tests.support.cluster import RUNNER
from tests.support.gate import Gate
from tests.support.tenant import Tenant

EVERYTHING = """
    SELECT 'role ' || rolname FROM pg_roles WHERE starts_with(rolname, (SELECT prefix FROM rolegate.secret))
    UNION ALL SELECT 'database ' || datname FROM pg_database
              WHERE starts_with(datname, (SELECT prefix FROM rolegate.secret))
    UNION ALL SELECT 'schema ' || nspname FROM pg_namespace WHERE nspname !~ '^pg_'
    UNION ALL SELECT 'function ' || oid::regprocedure FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT 'large object ' || oid FROM pg_largeobject_metadata
    UNION ALL SELECT t::text FROM rolegate.principal t UNION ALL SELECT t::text FROM rolegate.database t
    UNION ALL SELECT t::text FROM rolegate.rule t UNION ALL SELECT t::text FROM rolegate.schema t
    UNION ALL SELECT t::text FROM rolegate.object t UNION ALL SELECT t::text FROM rolegate.extension t
    ORDER BY 1
"""

# Each statement, run by a superuser behind the proxy's back, and words of the line that must report it.
DAMAGE = {
    "GRANT DELETE ON orders TO {owner_reader}": "{owner_reader} has DELETE on TABLE",
    "GRANT UPDATE (note) ON orders TO {role_reader}": "UPDATE (note)",
    "GRANT TRUNCATE ON orders TO PUBLIC": "public has TRUNCATE",
    "REVOKE SELECT ON orders FROM {owner_reader}": "{owner_reader} lacks SELECT on TABLE",
    "GRANT EXECUTE ON FUNCTION one TO PUBLIC": "public has EXECUTE",
    "GRANT USAGE ON SCHEMA {schema} TO PUBLIC": "public has USAGE on SCHEMA",
    "ALTER TABLE spare OWNER TO CURRENT_USER": "spare is owned by",
    "GRANT {role_accountadmin} TO {user_rita}": "{user_rita} is a member of {role_accountadmin}",
    "SET ROLE {grantor}; REVOKE {role_reader} FROM {user_rita}; RESET ROLE": "is not a member of {role_reader}",
    "GRANT pg_read_all_data TO {role_reader}": "is a member of pg_read_all_data",
    "GRANT pg_monitor TO {prefix}_tenant": "is a member of pg_monitor",
    "GRANT {prefix}_reader TO {prefix}_tenant": "is a member of {prefix}_reader",
    "ALTER FUNCTION rolegate.login_altered OWNER TO CURRENT_USER": "login_altered() is owned by",
    "GRANT EXECUTE ON FUNCTION rolegate_wall.act TO PUBLIC": "PUBLIC has EXECUTE on ROUTINE rolegate_wall.act",
    "ALTER ROLE {user_rita} BYPASSRLS": "{user_rita} has the wrong attributes",
    "ALTER ROLE {user_admin} PASSWORD 'known'": "{user_admin} has the wrong password",
    "ALTER ROLE {user_admin} SET work_mem = '1GB'": "{user_admin} has settings",
    "DROP ROLE {user_gone}": "{user_gone} is missing",
    "CREATE ROLE {prefix}_u999999": "belongs to no account",
    "GRANT SELECT ON rolegate.account TO {user_rita}": "on TABLE rolegate.account",
    "GRANT CREATE ON DATABASE {home} TO {role_reader}": "on DATABASE",
    "DELETE FROM rolegate.rule WHERE grantee = '{owner_accountadmin}' AND privilege = 'ALL'": "copy of the policy",
    "SET session_replication_role = replica; CREATE TABLE unseen ()": "unseen has no key",
}


@pytest.fixture(scope="module")
def own_gate(cluster):
    with Gate(cluster) as gate:
        yield gate


def test_the_doctor_reports_and_repairs_each_kind_of_difference(own_gate):
    with Tenant(own_gate) as tenant, own_gate.upstream() as upstream:
        reader = tenant.user("rita", "reader")
        tenant.admin.execute("""
            CREATE TABLE orders (id serial, note text); CREATE TABLE spare ();
            CREATE FUNCTION one() RETURNS int RETURN 1;
            CREATE USER gone IDENTIFIED BY 'tenant-secret'; GRANT SELECT ON TABLE shop.* TO reader
        """)
        names = dict(
            upstream.execute(
                """WITH d AS (SELECT * FROM rolegate.database WHERE account_name = %s AND name = 'shop')
                   SELECT p.kind || '_' || p.name, p.upstream FROM rolegate.principal p JOIN d USING (account_id)
                   WHERE p.name IS NOT NULL AND coalesce(p.database_id, d.id) = d.id
                   UNION ALL SELECT 'schema', s.upstream FROM rolegate.schema s JOIN d ON d.id = s.database_id
                   UNION ALL SELECT 'prefix', prefix FROM rolegate.secret
                   UNION ALL SELECT 'home', current_database()""",
                [tenant.name],
            ).fetchall()
        )
        names["grantor"] = f'"{RUNNER}"' if own_gate.as_runner else "NONE"
        upstream.execute(f"SET search_path = {names['schema']}")
        for statement in DAMAGE:
            upstream.execute(statement.format(**names))

        reported = own_gate.doctor(superuser=True)
        assert [words for words in DAMAGE.values() if words.format(**names) not in "\n".join(reported)] == []
        assert upstream.execute("SELECT to_regrole(%s)", [names["user_gone"]]).fetchone() == (None,)
        assert own_gate.doctor(fix=True, superuser=True)  # It exits with 0 only if a second look finds nothing.
        reader.execute("SELECT * FROM orders, unseen, spare")
        tenant.connect("gone")


def test_creating_on_an_inherited_right_or_in_observe_mode_leaves_no_difference(own_gate):
    with Tenant(own_gate) as tenant:
        heir, watched = tenant.user("hanna", "heir"), tenant.user("walt", "watched")
        tenant.admin.execute("CREATE ROLE maker; GRANT CREATE TABLE ON DATABASE shop TO maker; GRANT maker TO heir")
        tenant.admin.execute("ALTER USER walt OBSERVE")
        heir.execute("CREATE TABLE hers ()")
        watched.execute("CREATE TABLE his ()")
        assert own_gate.doctor() == []


def test_a_dropped_account_leaves_nothing(own_gate):
    with own_gate.upstream() as upstream:
        before = upstream.execute(EVERYTHING).fetchall()
        with Tenant(own_gate) as tenant:
            tenant.user("alf", "alterer")
            tenant.admin.execute("CREATE DATABASE own DEDICATED; GRANT ALTER TABLE ON DATABASE * TO alterer")
            for admin in (tenant.admin, tenant.connect(database="own")):
                admin.execute("""
                    CREATE SCHEMA annex; CREATE TABLE annex.t (id serial); CREATE VIEW v AS TABLE annex.t;
                    CREATE TYPE e AS ENUM (); CREATE FUNCTION f() RETURNS int RETURN 1; CREATE TEMP TABLE scratch ();
                    SELECT lo_create(0); GRANT SELECT ON TABLE annex.t TO alterer
                """)
                admin.execute("BEGIN; LOCK annex.t")
            assert upstream.execute(EVERYTHING).fetchall() != before
            with own_gate.connect() as root:
                root.execute(f"DROP ACCOUNT {tenant.name}")
        assert upstream.execute(EVERYTHING).fetchall() == before
