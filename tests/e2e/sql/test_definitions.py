"""DDL, where the access model and not PostgreSQL says what is needed."""

import psycopg
import pytest

from tests.support.corpus import DEFINITIONS
from tests.support.refusals import denied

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
    "text",
    [
        "DO 'BEGIN END'",
        "CALL p(1, NULL)",
        "SELECT f(1)",
        "SELECT * FROM calling",
        "CREATE FUNCTION n() RETURNS int RETURN 1",
        "SELECT query_to_xml('TABLE t', true, true, '')",
        "SELECT ('SELECT NULL::tsvector'::text).ts_stat",
        "ALTER TABLE loose ADD n xml DEFAULT table_to_xml('t', true, true, '')",
        "ALTER TABLE loose ALTER id SET DEFAULT f(1)",
        "ALTER TABLE loose ADD n int DEFAULT setval('q' || '', 1)",
        "ALTER TABLE loose ADD n int DEFAULT ('q'::regclass).nextval",
        "ALTER TABLE loose ADD n bytea DEFAULT lo_get(1)",
        "ALTER TABLE loose ADD n int DEFAULT (1).f",
        "ALTER TABLE loose ADD n boolean DEFAULT 1 ~~~ 2",
        "ALTER TABLE loose ALTER id SET DEFAULT (1).f",
        "CREATE DOMAIN n AS int DEFAULT setval('q', 1)",
        "SELECT (1).f",
        "SELECT x.f FROM generate_series(1, 1) AS x",
        "SELECT coalesce.f FROM coalesce(1)",
        "SELECT 1 ~~~ 2",
    ],
)
def test_who_may_alter_others_tables_may_not_run_unseen_code(alterer, text):
    with denied("can't see into"):
        alterer.execute(text)


@pytest.mark.parametrize(
    "text",
    [
        "INSERT INTO loose VALUES (1)",
        "SELECT x.f FROM (SELECT 1 AS f) AS x",
        "CREATE TABLE n (id int DEFAULT nextval('q'::regclass))",
    ],
)
def test_what_is_not_unseen_code(alterer, text):
    assert attempt(alterer, text) is None


def test_a_type_whose_errors_quote_the_rows_takes_the_right_to_read(alterer):
    with denied("SELECT", "loose"):
        alterer.execute("ALTER TABLE loose ALTER e TYPE regclass")


def test_unseen_code_is_found_behind_views_defaults_and_triggers(tenant):
    user = tenant.user("u", "r")
    tenant.admin.execute(
        """
        CREATE VIEW inner_view AS SELECT query_to_xml('SELECT 1', true, true, '') AS x;
        CREATE VIEW outer_view AS SELECT * FROM inner_view;
        CREATE TABLE defaulted (x xml DEFAULT query_to_xml('SELECT 1', true, true, ''));
        CREATE FUNCTION run(q text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE q; END';
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM run(NEW.q); RETURN NEW; END';
        CREATE TABLE jobs (q text);
        CREATE TRIGGER fire BEFORE INSERT ON jobs FOR EACH ROW EXECUTE FUNCTION fire();
        GRANT ALL ON TABLE shop.* TO r; GRANT SELECT ON VIEW outer_view TO r
        """
    )
    for text in ("TABLE outer_view", "INSERT INTO defaulted DEFAULT VALUES", "INSERT INTO jobs VALUES ('SELECT 1')"):
        with denied("can't see into"):
            user.execute(text)
    assert user.execute("DELETE FROM jobs").rowcount == 0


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
