"""What still takes a superuser after `rolegate init`. Too slow for `make test`."""

import shlex

from tests.e2e.adopt.legacy import Legacy
from tests.e2e.privileges import test_runner
from tests.e2e.rights.holes import dynamic
from tests.support.cluster import RUNNER, Cluster, debian_bin
from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

moved, gate = test_runner.moved, test_runner.gate


def test_adoption_takes_a_superuser_and_then_the_runner_keeps_all_the_grants(gate):
    with Legacy(gate) as legacy:
        legacy.script("CREATE TABLE notes ()")
        legacy.script("CREATE VIEW tables AS SELECT count(*) FROM pg_class; GRANT SELECT ON tables TO {app}", None)
        done = gate.run("adopt", "--account", legacy.name, "--database", legacy.name, superuser=False)
        assert (done.returncode, "rolegate adopt --upstream SUPERUSER_DSN" in done.stderr) == (1, True)
        assert "public.tables keeps its upstream owner" in legacy.run("adopt", "--accept-code")
        writing = "SELECT has_table_privilege(%s, 'tables', 'INSERT, UPDATE, DELETE')"
        assert legacy.superuser.execute(writing, [RUNNER]).fetchone() == (False,)
        admin, app = legacy.admin(), legacy.proxied()
        admin.execute(f"ALTER USER {legacy['app']} ENFORCE; GRANT SELECT ON VIEW * TO {legacy['app']}_role")
        dynamic(app, "TABLE tables")
        admin.execute(f"REVOKE SELECT ON VIEW * FROM {legacy['app']}_role")
        with refused_upstream():
            dynamic(app, "TABLE tables")

        # The owner's own DDL makes the grants on this one, and only the owner or a superuser can revoke those.
        admin.execute(f"GRANT SELECT ON VIEW * TO {legacy['app']}_role")
        legacy.script("CREATE VIEW types AS SELECT count(*) FROM pg_type", None)
        notices = []
        admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        admin.execute(f"REVOKE SELECT ON VIEW * FROM {legacy['app']}_role")
        assert "may not be in force" in notices[0]
        assert "rolegate doctor --fix --upstream SUPERUSER_DSN" in gate.output()
        with denied():
            app.execute("TABLE types")
        gate.doctor(fix=True, superuser=True)
        with refused_upstream():
            dynamic(app, "TABLE types")

        # DROP OWNED leaves what the runner has granted, as it does all of these after an abandoned upgrade.
        (readers,) = legacy.superuser.execute(
            "SELECT rolegate_wall.catalog_role((rolegate_wall.own_database()).id)"
        ).fetchone()
        legacy.superuser.execute(f'SET ROLE "{RUNNER}"; GRANT SELECT ON pg_class TO {readers}; RESET ROLE')
        with gate.connect() as root, denied("rolegate release", sqlstate="2BP01"):
            root.execute(f"DROP ACCOUNT {legacy.name}")
        legacy.run("release")
        assert not [each for each in legacy.state() if RUNNER in each]


def test_another_version_of_the_sql_takes_init_again_and_a_superusers_dsn_still_serves(moved, gate):
    with gate.upstream() as home:
        home.execute("COMMENT ON SCHEMA rolegate_wall IS 'older'")
    done = gate.run("doctor")
    assert (done.returncode, "up to date" in done.stderr, "run rolegate init" in done.stderr) == (1, True, True)
    gate.initialise()
    with (
        Gate(gate.cluster, home=gate.home, as_runner=False) as superusers,
        Tenant(superusers, dedicated=True) as tenant,
    ):
        tenant.user("clerk", "clerks")
        tenant.connect(database="postgres").execute("DROP DATABASE shop")
    assert gate.doctor() == []


def test_only_an_extension_that_takes_a_superuser_asks_for_one():
    with (
        Cluster(debian_bin()) as cluster,
        Gate(cluster, "--extensions", "hstore,moddatetime", as_runner=True) as gate,
        Tenant(gate, dedicated=True) as tenant,
    ):
        for admin in (tenant.admin, tenant.connect(database="postgres")):
            admin.execute("CREATE SCHEMA tools; CREATE EXTENSION hstore; SELECT 'a=>1'::hstore")
            with denied("rolegate stage-extension") as caught:
                admin.execute("CREATE EXTENSION moddatetime SCHEMA tools")
            done = gate.run("stage-extension", *shlex.split(caught.value.diag.message_hint.partition("_DSN")[2]))
            assert done.returncode == 0, done.stderr
            admin.execute("CREATE EXTENSION moddatetime SCHEMA tools; SELECT 'tools.moddatetime'::regproc")
            admin.execute("DROP EXTENSION moddatetime; DROP EXTENSION hstore")
