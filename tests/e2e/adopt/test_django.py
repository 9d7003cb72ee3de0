"""The whole path for a Django site whose audit trigger uses things that the site never names."""

import shutil
import sys
from pathlib import Path

from tests.support.gate import run
from tests.support.refusals import denied

AUDIT = """
    CREATE SCHEMA audit;
    CREATE SEQUENCE audit.ticket;
    CREATE TABLE audit.watched (relation name);
    INSERT INTO audit.watched VALUES ('clinic_patient');
    CREATE TABLE audit.log (id bigserial, ticket bigint DEFAULT nextval('audit.ticket'), action text, entry jsonb);
    CREATE FUNCTION audit.scrub(entry jsonb) RETURNS jsonb RETURN entry - 'name';
    REVOKE EXECUTE ON FUNCTION audit.scrub FROM PUBLIC;
    CREATE FUNCTION audit.record() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        IF EXISTS (SELECT FROM audit.watched WHERE relation = TG_TABLE_NAME) THEN
            INSERT INTO audit.log (action, entry) VALUES (TG_OP, audit.scrub(to_jsonb(coalesce(NEW, OLD))));
        END IF;
        RETURN NULL;
    END $$;
    CREATE TRIGGER audited AFTER INSERT OR UPDATE OR DELETE ON clinic_patient
        FOR EACH ROW EXECUTE FUNCTION audit.record();
"""

LEAST = {
    "TABLE public.auth_user": "SELECT UPDATE",
    "TABLE public.django_session": "SELECT INSERT UPDATE DELETE",
    "TABLE public.clinic_patient": "SELECT INSERT UPDATE DELETE",
    "TABLE public.clinic_visit": "SELECT INSERT DELETE",
    "TABLE audit.watched": "SELECT",
    "TABLE audit.log": "INSERT",
    "SEQUENCE audit.ticket": "USAGE",
    "FUNCTION audit.scrub(jsonb)": "EXECUTE",
}


def test_adopt_observe_suggest_enforce_release(legacy, tmp_path):
    site = shutil.copytree(Path(__file__).with_name("django_project"), tmp_path / "site")

    def python(dsn, *arguments):
        done = run(sys.executable, *arguments, env={"DATABASE": dsn, "DJANGO_SETTINGS_MODULE": "settings"}, cwd=site)
        assert done.returncode == 0, done.stdout + done.stderr

    python(legacy.dsn(), "-m", "django", "makemigrations", "clinic")
    python(legacy.dsn(), "-m", "django", "migrate")
    legacy.script(AUDIT)
    python(legacy.dsn(), "day.py", "hire")
    before = legacy.state()

    legacy.run("adopt")
    python(legacy.proxied_dsn(), "day.py")
    admin = legacy.admin()
    least = [f"GRANT {privilege} ON {on}" for on, privileges in LEAST.items() for privilege in privileges.split()]
    assert legacy.suggestions(admin) == sorted(least)

    legacy.enforce(admin)
    python(legacy.proxied_dsn(), "day.py")
    python(legacy.dsn(), "day.py")
    app = legacy.proxied()
    for table in ("clinic_payroll", "audit.log"):
        with denied("SELECT", table):
            app.execute(f"SELECT * FROM {table}")
    actions = [row[0] for row in admin.execute("SELECT action FROM audit.log ORDER BY ticket")]
    assert actions == ["INSERT", "UPDATE", "DELETE"] * 4

    legacy.run("release")
    assert legacy.state() == before
