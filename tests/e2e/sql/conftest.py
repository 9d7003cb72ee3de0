"""The corpus's schema twice: in an account, and in a plain database with native roles."""

import secrets

import psycopg
import pytest

from policy.objects import Catalog, CatalogObject
from policy.privileges import ObjectType
from policy.sql import Resolution, analyse, resolve
from policy.sql.tree import parse
from proxy import describe
from proxy.store.keys import Keys
from tests.support.corpus import KEPT, OTHER_OBJECTS, TABLES
from tests.support.tenant import Tenant


class Analyser:
    """The analyser alone, with the real catalog of a tenant's database `shop`."""

    def __init__(self, tenant: Tenant, upstream: psycopg.Connection) -> None:
        self.upstream = upstream
        self.key = Keys(upstream.execute("SELECT secret FROM rolegate.installation").fetchone()[0]).session
        self.account, database, owner = upstream.execute(
            "SELECT account_id, id, owner_id FROM rolegate.database WHERE account_name = %s AND name = 'shop'",
            [tenant.name],
        ).fetchone()
        self.database = CatalogObject(ObjectType.DATABASE, "shop", database, owner)
        self.schemas = dict(
            upstream.execute("SELECT name, upstream FROM rolegate.schema WHERE database_id = %s", [database])
        )
        upstream.execute(f"SET search_path = {self.schemas['public']}")
        self.known = {}

    def resolve(self, text: str) -> Resolution:
        for name, upstream in self.schemas.items():
            text = text.replace(f"{name}.", f"{upstream}.").replace(f"{name}/*", f"{upstream}/*")
            text = text.replace(f"SCHEMA {name}", f"SCHEMA {upstream}")
        statement = analyse(parse(text)[0].node)
        while True:
            catalog = Catalog(self.known)
            resolution = resolve(statement, catalog, self.database)
            if not catalog.missing:
                return resolution
            self.known |= self.ask(catalog.missing)

    def ask(self, lookups) -> dict:
        reply = psycopg.RawCursor(self.upstream).execute(
            describe.QUERY, [self.key, describe.request(lookups, self.account)]
        )
        return describe.answers(reply.fetchone()[0]).known


class Plain:
    """A plain database. `subject` runs the statements, and `keeper` owns the views."""

    def __init__(self, connection: psycopg.Connection) -> None:
        self.connection = connection
        self.subject, self.keeper = (f"{name}_{secrets.token_hex(4)}" for name in ("subject", "keeper"))
        connection.execute(f"CREATE ROLE {self.subject}; CREATE ROLE {self.keeper}; {TABLES} {OTHER_OBJECTS}")
        connection.execute("REVOKE ALL ON ALL ROUTINES IN SCHEMA public FROM PUBLIC")
        connection.execute("GRANT USAGE ON SEQUENCE serials_id_seq TO PUBLIC")  # It follows its table, in Rolegate.
        for name, kind in KEPT.items():
            connection.execute(f"ALTER {kind} {name} OWNER TO {self.keeper}")


@pytest.fixture(scope="session")
def shop(gate):
    """Leave its objects as they are."""
    with Tenant(gate) as tenant:
        tenant.admin.execute(f"CREATE ROLE keeper; {TABLES} {OTHER_OBJECTS}")
        tenant.admin.execute("; ".join(f"GRANT OWNERSHIP ON {kind} {name} TO keeper" for name, kind in KEPT.items()))
        yield tenant


@pytest.fixture
def analyser(shop, gate):
    with gate.upstream() as upstream:
        yield Analyser(shop, upstream)


@pytest.fixture(scope="session")
def plain(cluster):
    with cluster.connect(cluster.create_database()) as connection:
        yield Plain(connection)


@pytest.fixture(scope="module")
def own_shop(gate):
    """An account that the tests of one file share."""
    with Tenant(gate) as tenant:
        yield tenant
