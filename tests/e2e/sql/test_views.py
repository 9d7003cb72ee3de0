"""A replaced view keeps its owner and its grants, so ALTER VIEW must not become a way to write."""

import psycopg
import pytest

from tests.support.refusals import denied, refused_upstream

REPOINT = "CREATE OR REPLACE VIEW lens AS SELECT n FROM ledger"


@pytest.fixture
def editor(tenant):
    connection = tenant.user("editor", "editors")
    tenant.admin.execute("""
        CREATE ROLE others;
        CREATE TABLE notes (n int); CREATE TABLE ledger (n int);
        CREATE VIEW lens AS SELECT n FROM notes; CREATE VIEW outer_lens AS SELECT n FROM lens;
        GRANT ALTER VIEW ON DATABASE shop TO editors; GRANT SELECT ON TABLE ledger TO editors
    """)
    return connection


@pytest.mark.parametrize(
    "inlet",
    [
        "GRANT INSERT ON VIEW lens TO editors",
        "GRANT UPDATE ON VIEW lens TO others",
        "GRANT DELETE ON VIEW shop.* TO public",
        "GRANT INSERT ON VIEW outer_lens TO editors",
        "CREATE TABLE tray (n int); CREATE RULE pass AS ON INSERT TO tray DO INSERT INTO lens VALUES (NEW.n)",
    ],
)
def test_a_view_that_others_write_through_takes_control_to_repoint(tenant, editor, inlet):
    editor.execute(REPOINT)
    tenant.admin.execute(f"CREATE OR REPLACE VIEW lens AS SELECT n FROM notes; {inlet}")
    with denied("ownership", "lens"):
        editor.execute(REPOINT)


def test_grants_that_give_no_new_way_to_write_are_no_obstacle(tenant, editor):
    tenant.admin.execute("GRANT SELECT ON VIEW shop.* TO editors; GRANT ALL ON DATABASE shop TO others")
    editor.execute(REPOINT)
    tenant.admin.execute("GRANT INSERT ON VIEW lens TO editors")
    editor.execute("CREATE OR REPLACE VIEW lens AS SELECT DISTINCT n FROM ledger")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        editor.execute("INSERT INTO lens VALUES (1)")


def test_control_of_a_view_gives_no_way_to_write_in_another_database(tenant):
    developer = tenant.user("developer", "developers")
    tenant.admin.execute("CREATE DATABASE vault; GRANT ALL ON DATABASE shop TO developers")
    tenant.admin.execute("CREATE TABLE vault.gold (n int); CREATE VIEW lens AS SELECT 1 AS n")
    tenant.admin.execute("GRANT SELECT ON TABLE vault.gold TO developers")
    with refused_upstream():
        developer.execute("CREATE OR REPLACE VIEW lens AS SELECT n FROM vault.gold; INSERT INTO lens VALUES (1)")
