from pathlib import Path

import pytest

from tests.support.tenant import Tenant


@pytest.fixture(scope="session")
def rich_schema():
    return Path(__file__).with_name("rich_schema.sql").read_text(encoding="utf-8")


@pytest.fixture(scope="package", autouse=True)
def neighbour(gate, rich_schema):
    """Another account in the same upstream database, whose objects have the same names as those under test."""
    with Tenant(gate) as other:
        other.admin.execute(rich_schema)
        other.admin.execute("INSERT INTO customers (name) VALUES ('the neighbour')")
        other.admin.execute("CREATE TABLE auth_user (theirs int); CREATE TABLE django_migrations (theirs int)")
        other.admin.execute("CREATE TABLE alembic_version (theirs int); CREATE SCHEMA billing")
        other.admin.execute("CREATE TABLE billing.invoice (theirs int)")
        other.admin.execute("CREATE DATABASE test_shop")
        yield other


@pytest.fixture(scope="package")
def plain(cluster, rich_schema):
    """The name of a database of plain PostgreSQL that holds the rich schema."""
    name = cluster.create_database("plain")
    with cluster.connect(name) as connection:
        connection.execute(rich_schema)
    return name
