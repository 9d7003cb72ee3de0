"""Adoption and a change of version with no superuser at all. Too slow for `make test`."""

from proxy.store.keys import Keys
from tests.e2e.adopt.legacy import Legacy
from tests.e2e.privileges import test_no_superuser
from tests.e2e.rights.holes import dynamic
from tests.support.cluster import RUNNER
from tests.support.refusals import refused_upstream

cluster, gate, shop = test_no_superuser.cluster, test_no_superuser.gate, test_no_superuser.shop


def test_a_database_is_adopted_whole_by_a_member_of_its_owners_and_released(gate):
    with Legacy(gate) as legacy:
        legacy.script("""CREATE TABLE notes (id serial PRIMARY KEY); INSERT INTO notes DEFAULT VALUES;
                         CREATE FUNCTION one() RETURNS int SECURITY DEFINER RETURN 1""")
        assert f'GRANT {legacy["app"]} TO "{RUNNER}"' in legacy.run("adopt", status=1)
        legacy.script(f'GRANT {{app}} TO "{RUNNER}"', None)
        assert "only whole" in legacy.run("adopt", "--schema", "public", status=1)
        legacy.script(
            """CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
                         CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit()""",
            None,
        )
        assert "event triggers of its own" in legacy.run("adopt", status=1)
        legacy.script("DROP FUNCTION audit CASCADE", None)

        assert "password" in legacy.run("adopt")
        admin = legacy.admin()
        admin.execute(f"ALTER USER {legacy['app']} IDENTIFIED BY 'legacy-secret'")
        app = legacy.proxied()
        assert app.execute("SELECT id, one() FROM notes").fetchall() == [(1, 1)]
        admin.execute(f"ALTER USER {legacy['app']} ENFORCE")
        with refused_upstream():
            dynamic(app, "TABLE notes")
        admin.execute("CREATE FUNCTION counted() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM pg_class'")

        assert "counted" in legacy.run("release", status=1)
        legacy.script("DROP FUNCTION counted")
        legacy.run("release")
        left = "SELECT nspname FROM pg_namespace WHERE nspname ~ '^rolegate' UNION SELECT evtname FROM pg_event_trigger"
        assert legacy.superuser.execute(left).fetchall() == []
        assert legacy.direct().execute(
            "SELECT tableowner FROM pg_tables, notes WHERE tablename = 'notes'"
        ).fetchall() == [(legacy["app"],)]


def test_a_tenant_who_has_read_the_key_of_the_first_installation_cannot_hold_up_a_start(gate, shop):
    with gate.upstream() as home:
        (secret,) = home.execute("SELECT secret FROM rolegate.installation").fetchone()
    with shop.connect() as session:
        dynamic(session, f"SELECT pg_advisory_lock({Keys(secret).install_lock})")
        with gate.cluster.gate(home=gate.home) as second:
            assert (second.ready(), "lock timeout" in second.output()) == (True, False)


def test_another_version_of_the_sql_is_replaced_and_an_account_is_dropped(gate, shop):
    with gate.upstream() as home:
        home.execute("COMMENT ON SCHEMA rolegate_wall IS 'older'; COMMENT ON SCHEMA rolegate_catalog IS 'older'")
    gate.stop()
    gate.start()
    assert gate.doctor() == []
    with gate.connect() as root, gate.upstream() as home:
        root.execute(f"DROP ACCOUNT {shop.name}")
        assert not home.execute("SELECT FROM rolegate.database WHERE account_name = %s", [shop.name]).rowcount
        assert home.execute("SELECT obj_description('rolegate_wall'::regnamespace, 'pg_namespace')").fetchone() != (
            "older",
        )
    assert gate.doctor() == []
