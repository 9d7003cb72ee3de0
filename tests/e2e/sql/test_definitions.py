"""DDL, where the access model and not PostgreSQL says what is needed."""

import psycopg
import pytest

from tests.support.corpus import DEFINITIONS
from tests.support.refusals import denied, refused_upstream

DATABASE_PRIVILEGES = ("CREATE", "ALTER", "DROP", "TEMPORARY")


def attempt(connection, text):
    """The error, if any. Nothing is kept."""
    try:
        with connection.transaction(force_rollback=True):
            connection.execute(text)
    except psycopg.Error as error:
        return f"{'PostgreSQL' if error.diag.source_file else 'proxy'} {error.sqlstate} {error}"
    return None


def test_each_statement_needs_what_the_manual_says(analyser):
    def needs(text):
        return {
            f"{need.privilege}"
            if need.primary_only or need.privilege.startswith("CREATE")
            else f"{need.privilege} {need.object.name}"
            for need in analyser.resolve(text).demands.needs
            if need.of_role is None
        }

    assert {text: needs(text) for text in DEFINITIONS} == {
        text: set(listed.split(", ")) for text, listed in DEFINITIONS.items()
    }


def test_all_on_database_allows_them_all(shop):
    developer = shop.user("developer", "developers")
    shop.admin.execute("GRANT ALL ON DATABASE shop TO developers")
    assert {text: error for text in DEFINITIONS if (error := attempt(developer, text))} == {}


def test_rights_on_rows_allow_none_of_them(shop):
    clerk = shop.user("clerk", "clerks")
    shop.admin.execute("GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES ON TABLE shop.* TO clerks")
    assert [text for text in DEFINITIONS if not (attempt(clerk, text) or "").startswith("proxy 42501")] == []


def test_what_a_statement_needs_is_enough_for_both_walls(shop):
    groups: dict[frozenset[str], list[str]] = {}
    for text, listed in DEFINITIONS.items():
        if "ALL" not in listed and "EXECUTE" not in listed:
            groups.setdefault(frozenset(map(grant_for, listed.split(", "))), []).append(text)
    user = shop.user("minimal", "minimum")
    errors = {}
    for grants, texts in groups.items():
        shop.admin.execute("".join(f"GRANT {grant} TO minimum;" for grant in grants))
        errors |= {text: error for text in texts if (error := attempt(user, text))}
        shop.admin.execute("".join(f"REVOKE {grant} FROM minimum;" for grant in grants))
    assert errors == {}


def grant_for(need):
    if need.startswith(DATABASE_PRIVILEGES):
        return f"{' '.join(need.split()[:2])} ON DATABASE shop"
    privilege, name = need.split()
    return f"{privilege} ON {'SEQUENCE' if name == 'q' else 'TABLE'} {name}"


@pytest.fixture(scope="module")
def alterer(shop):
    connection = shop.user("alterer", "alterers")
    shop.admin.execute(
        "GRANT ALTER TABLE, CREATE TABLE, CREATE FUNCTION ON DATABASE shop TO alterers;"
        "GRANT EXECUTE ON FUNCTION shop.* TO alterers;"
        "GRANT SELECT ON VIEW calling TO alterers; GRANT INSERT ON TABLE loose TO alterers"
    )
    return connection


@pytest.mark.parametrize(
    "action",
    [
        "ADD n xml DEFAULT table_to_xml('t', true, true, '')",
        "ALTER id SET DEFAULT f(1)",
        "ADD n int DEFAULT setval('q' || '', 1)",
        "ADD n int DEFAULT ('q'::regclass).nextval",
        "ADD n bytea DEFAULT lo_get(1)",
        "ADD n int DEFAULT (1).f",
        "ADD n boolean DEFAULT 1 ~~~ 2",
        "ALTER id SET DEFAULT (1).f",
    ],
)
def test_altering_anothers_table_with_code_takes_control_of_it(alterer, action):
    with denied("ALL on table shop.public.loose"):
        alterer.execute(f"ALTER TABLE loose {action}")


@pytest.mark.parametrize(
    "text",
    [
        "DO 'BEGIN END'",
        "CALL p(1, NULL)",
        "SELECT * FROM calling",
        "CREATE FUNCTION n() RETURNS int RETURN 1",
        "SELECT (1).f, 1 ~~~ 2",
        "INSERT INTO loose VALUES (1)",
        "CREATE TABLE n (id int DEFAULT nextval('q'::regclass))",
    ],
)
def test_who_may_alter_others_tables_runs_code_with_their_own_rights(alterer, text):
    assert attempt(alterer, text) is None


def test_a_type_whose_errors_quote_the_rows_takes_the_right_to_read(alterer):
    with denied("SELECT", "loose"):
        alterer.execute("ALTER TABLE loose ALTER e TYPE regclass")


def test_code_behind_a_trigger_is_held_by_postgresql_for_one_who_may_alter(tenant):
    user = tenant.user("u", "r")
    tenant.admin.execute(
        """
        CREATE TABLE jobs (q text); CREATE TABLE secret ();
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE NEW.q; RETURN NEW; END';
        CREATE TRIGGER fire BEFORE INSERT ON jobs FOR EACH ROW EXECUTE FUNCTION fire();
        GRANT ALTER TABLE ON DATABASE shop TO r; GRANT INSERT ON TABLE jobs TO r
        """
    )
    user.execute("INSERT INTO jobs VALUES ('SELECT 1')")
    for text in ("TABLE secret", "ALTER TABLE secret ADD n int"):
        with refused_upstream("secret"):
            user.execute("INSERT INTO jobs VALUES (%s)", [text])


def test_statements_that_run_outside_a_transaction(tenant):
    user = tenant.user("u", "r")
    tenant.admin.execute("CREATE TABLE t (a int)")
    texts = [
        "CREATE INDEX CONCURRENTLY i ON t (a)",
        "REINDEX INDEX CONCURRENTLY i",
        "DROP INDEX CONCURRENTLY i",
        "VACUUM t",
    ]
    for text in (texts[0], texts[-1]):
        with denied():
            user.execute(text)
    tenant.admin.execute("GRANT INDEX ON TABLE t TO r; GRANT ALTER TABLE ON DATABASE shop TO r")
    notices = []
    user.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    for text in texts:
        user.execute(text)
    assert notices == []
