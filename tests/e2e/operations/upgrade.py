"""An installation that the released code filled, and that the work tree's code then took over."""

import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import psycopg

from tests.e2e.adopt.legacy import PASSWORD, Legacy
from tests.e2e.rights.holes import HOLES
from tests.support.cluster import Cluster
from tests.support.gate import Gate
from tests.support.released import CURRENT, Code
from tests.support.waiting import eventually

PLACEMENTS = ("shared", "dedicated", "adopted")
# hstore and cube are trusted. The other two are not, so only this list lets a tenant have them.
EXTENSIONS = ("--extensions", "hstore,cube,earthdistance,pg_buffercache")

TABLES = """
    CREATE TABLE orders (id serial PRIMARY KEY, item text NOT NULL, total numeric DEFAULT 1 CHECK (total > 0));
    INSERT INTO orders (item, total) VALUES ('anvil', 10), ('rocket', 20);
    CREATE SCHEMA archive;
    CREATE TABLE archive.years (id int GENERATED ALWAYS AS IDENTITY, year int);
    INSERT INTO archive.years (year) VALUES (1999);
"""

SAMPLE = """
    CREATE ROLE reader, writer, fitters, watched, keepers, team, interns;
    CREATE USER ann IDENTIFIED BY '{password}' DEFAULT ROLE reader;
    CREATE USER bob IDENTIFIED BY '{password}' DEFAULT ROLE writer;
    CREATE USER fitter IDENTIFIED BY '{password}' DEFAULT ROLE fitters;
    CREATE USER olga IDENTIFIED BY '{password}' DEFAULT ROLE watched;
    CREATE USER kim IDENTIFIED BY '{password}' DEFAULT ROLE keepers;
    CREATE USER ian IDENTIFIED BY '{password}' DEFAULT ROLE interns;
    CREATE USER tess IDENTIFIED BY '{password}' DEFAULT ROLE team;
    CREATE USER locked IDENTIFIED BY '{password}' LOCK COMMENT 'has left';
    ALTER USER olga OBSERVE;
    GRANT reader TO writer;
    GRANT OWNERSHIP ON ROLE interns TO team;

    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE DOMAIN label AS text CHECK (VALUE <> '');
    CREATE SEQUENCE tickets START 100;
    CREATE TABLE notes (
        id serial, body label, mood mood DEFAULT 'glad', author name DEFAULT current_user,
        place name DEFAULT current_database(), ticket bigint DEFAULT nextval('tickets'), shout text
    );
    COMMENT ON TABLE notes IS 'one for each author';
    CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.shout := upper(NEW.body); RETURN NEW; END $$;
    CREATE TRIGGER shout BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION shout();
    ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON notes TO reader USING (author = current_user);
    INSERT INTO notes (body, author) VALUES ('hers', 'ann'), ('his', 'bob');
    CREATE TABLE secrets AS SELECT 'swordfish' AS word;
    CREATE TABLE fittings AS SELECT 1 AS size;
    CREATE TABLE heirlooms (id serial, name text);
    CREATE TABLE drafts AS SELECT 'first' AS title;
    CREATE TABLE files AS SELECT lo_from_bytea(0, 'the contract') AS content;
    CREATE TABLE archive.events (year int) PARTITION BY LIST (year);
    CREATE TABLE archive.events_1999 PARTITION OF archive.events FOR VALUES IN (1999);
    INSERT INTO archive.events VALUES (1999);

    CREATE VIEW me AS SELECT current_user AS who, current_database() AS place, current_schema() AS schema;
    CREATE VIEW archived AS SELECT relname, pg_get_userbyid(relowner) AS owner, nspname
        FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = 'archive' AND relkind = 'r';
    CREATE VIEW order_columns AS SELECT table_schema, column_name FROM information_schema.columns
        WHERE table_name = 'orders' AND ordinal_position = 1;
    CREATE MATERIALIZED VIEW archive.totals AS SELECT sum(total) FROM orders WHERE id <= 2;
    CREATE FUNCTION total_of(wanted text) RETURNS numeric LANGUAGE sql
        RETURN (SELECT total FROM public.orders WHERE item = wanted);
    CREATE FUNCTION has_table(wanted name) RETURNS boolean LANGUAGE plpgsql
        AS $$ BEGIN RETURN EXISTS (SELECT FROM pg_tables WHERE schemaname = 'public' AND tablename = wanted); END $$;
    CREATE FUNCTION hint() RETURNS text LANGUAGE sql SECURITY DEFINER SET search_path = public
        AS $$ SELECT left(word, 5) FROM secrets $$;

    GRANT SELECT ON TABLE orders, notes, {database}.archive.* TO reader;
    GRANT SELECT ON VIEW me TO reader;
    GRANT EXECUTE ON FUNCTION total_of, hint TO reader;
    GRANT INSERT ON TABLE orders, notes TO writer WITH GRANT OPTION;
    GRANT USAGE ON SEQUENCE tickets TO writer;
    GRANT ALTER TABLE ON DATABASE {database} TO fitters;
    GRANT INDEX ON TABLE fittings TO fitters;
    GRANT OWNERSHIP ON TABLE heirlooms TO keepers;
    GRANT OWNERSHIP ON TABLE drafts TO interns;
"""

EXTENDED = """
    CREATE EXTENSION hstore;
    CREATE EXTENSION earthdistance CASCADE;
    CREATE EXTENSION pg_buffercache SCHEMA archive;
    CREATE TABLE places (tags hstore, spot earth);
    CREATE INDEX ON places USING gin (tags);
    INSERT INTO places VALUES ('kind=>pole', ll_to_earth(90, 0));
"""

REPORTS = {
    "users": "SHOW USERS",
    "roles": "SHOW ROLES",
    "databases": "SHOW DATABASES",
    "tables": "SHOW TABLES",
    **{f"grants of {user}": f"SHOW GRANTS FOR {user}" for user in ("ann", "bob", "fitter", "kim", "ian", "tess")},
    "columns": """SELECT table_schema, table_name, column_name, data_type, column_default
        FROM information_schema.columns WHERE table_schema IN ('public', 'archive') AND table_name !~ '^pg_'""",
    "views": "SELECT viewname, definition FROM pg_views WHERE schemaname = 'public'",
    "indexes": "SELECT indexdef FROM pg_indexes WHERE schemaname IN ('public', 'archive')",
    "policies": "SELECT tablename, policyname, roles, qual FROM pg_policies",
    "functions": """SELECT pg_get_functiondef(oid) FROM pg_proc
        WHERE proname IN ('shout', 'total_of', 'has_table', 'hint')""",
    "comments": "SELECT obj_description('notes'::regclass, 'pg_class')",
    "extensions": "SELECT extname, nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace",
}


@dataclass
class Place:
    """An account and its database. Every user's password is `PASSWORD`."""

    gate: Gate
    """Where to connect. A takeover keeps the address."""
    account: str
    database: str
    _connections: list[psycopg.Connection] = field(default_factory=list)

    def connect(self, user: str = "admin") -> psycopg.Connection:
        """A connection in autocommit, which lasts until `disconnect`."""
        self._connections.append(self.gate.connect(f"{self.account}:{user}", PASSWORD, self.database))
        return self._connections[-1]

    def rows(self, user: str, query: str) -> list[tuple]:
        with self.connect(user) as connection:
            return connection.execute(query).fetchall()

    def disconnect(self) -> None:
        while self._connections:
            self._connections.pop().close()

    def reports(self) -> dict[str, list[tuple]]:
        with self.connect() as admin:
            return {name: sorted(admin.execute(query), key=repr) for name, query in REPORTS.items()}


def create(gate: Gate, placement: str) -> Place:
    """A new account whose database has `TABLES`."""
    place = Place(gate, f"{placement}{secrets.token_hex(4)}", "shop")
    with gate.connect() as root:
        root.execute(f"CREATE ACCOUNT {place.account} ADMIN_NAME admin IDENTIFIED BY '{PASSWORD}'")
    with gate.connect(f"{place.account}:admin", PASSWORD) as admin:
        admin.execute("CREATE DATABASE shop DEDICATED" if placement == "dedicated" else "CREATE DATABASE shop")
    with place.connect() as admin:
        admin.execute(TABLES)
    return place


def adopt(legacy: Legacy) -> Place:
    legacy.script(TABLES)
    legacy.run("adopt")
    legacy.admin().close()
    return Place(legacy.gate, legacy.name, legacy.name)


def fill(place: Place, *more: str) -> None:
    """Everything here runs on the released code, so it may use nothing newer."""
    admin = place.connect()
    for script in (SAMPLE, *more):
        admin.execute(script.format(password=PASSWORD, database=place.database))
    place.connect("fitter").execute("ALTER TABLE fittings ADD COLUMN earlier int")
    place.connect("kim").execute("INSERT INTO heirlooms (name) VALUES ('clock')")
    place.connect("olga").execute("TABLE secrets")
    eventually(lambda: admin.execute("SHOW SUGGESTED GRANTS FOR olga").rowcount)
    place.disconnect()


@contextmanager
def visitors(places: list[Place]) -> Iterator[list[str]]:
    """Clients keep connecting to each place and querying, from before the block until after it. Gives what failed."""
    done, failures, visits = threading.Event(), [], [0] * len(places)

    def visit(number: int, place: Place) -> None:
        while not done.wait(0.05):
            try:
                with place.gate.connect(f"{place.account}:ann", PASSWORD, place.database) as ann:
                    found = ann.execute("SELECT who, item FROM me, orders WHERE id = 1").fetchall()
                if found != [("ann", "anvil")]:
                    failures.append(f"{place.account}: read {found}")
            except psycopg.Error as error:
                failures.append(f"{place.account}: {error}")
            visits[number] += 1

    def all_visit_again() -> None:
        before = list(visits)
        eventually(lambda: all(now > then + 1 for now, then in zip(visits, before, strict=True)), what="the visitors")

    with ThreadPoolExecutor(len(places)) as pool:
        try:
            for number, place in enumerate(places):
                pool.submit(visit, number, place)
            all_visit_again()
            yield failures
            all_visit_again()
        finally:
            done.set()


@dataclass
class Upgrade:
    gate: Gate
    """The new proxy. The old one has ended."""
    places: dict[str, Place]
    """By placement. Tests share them, so each changes only what no other looks at."""
    doomed: dict[str, Place]
    """Their twins, for dropping."""
    legacies: dict[str, Legacy]
    """The adopted databases, by account."""
    before: dict[str, dict[str, list[tuple]]]
    """Each placement's `reports` under the released code."""
    after: dict[str, dict[str, list[tuple]]]
    """The same right after the upgrade."""
    differences: list[str]
    """What the doctor found right after the upgrade."""
    failures: list[str]
    """What went wrong for clients that connected during it."""
    exposed: dict[str, list[set[str]]]
    """For each placement and each of `HOLES`, the roles that tenant code ran as under the released code."""


@contextmanager
def upgraded(cluster: Cluster, released: Code) -> Iterator[Upgrade]:
    with ExitStack() as stack:
        old = stack.enter_context(released.gate(cluster, *EXTENSIONS))
        released.assert_runs_in(old.process.pid)
        legacies = [stack.enter_context(Legacy(old)) for _ in range(2)]
        places, doomed = (
            {"shared": create(old, "shared"), "dedicated": create(old, "dedicated"), "adopted": adopt(legacy)}
            for legacy in legacies
        )
        everywhere = [*places.values(), *doomed.values()]
        for place in everywhere:
            stack.callback(place.disconnect)
            fill(place, EXTENDED)
        exposed = {placement: [hole(place.connect) for hole in HOLES] for placement, place in places.items()}
        before = {placement: place.reports() for placement, place in places.items()}
        assert old.doctor() == []

        new = CURRENT.gate(cluster, "--takeover", *EXTENSIONS, home=old.home)
        new.port, new.metrics_port = old.port, old.metrics_port
        with visitors(list(places.values())) as failures:
            stack.enter_context(new)
            assert old.process.wait(60) == 0, old.output()
        CURRENT.assert_runs_in(new.process.pid)
        for each in (*everywhere, *legacies):
            each.gate = new
        after = {placement: place.reports() for placement, place in places.items()}
        by_account = {legacy.name: legacy for legacy in legacies}
        yield Upgrade(new, places, doomed, by_account, before, after, new.doctor(), failures, exposed)
