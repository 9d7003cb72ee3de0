"""What a site's users do once the tripwires are in place."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import psycopg

from tests.e2e.rights.tripwire import calls, statements
from tests.e2e.rights.tripwire.places import plant_temporary
from tests.e2e.rights.tripwire.shadows import PATH, Shadows
from tests.e2e.rights.tripwire.site import OLD, Site, attempt, dynamic
from tests.e2e.rights.tripwire.wires import script, trip_function

_HOLDERS = re.findall(r"CREATE TABLE (by_[a-z_]+) \(", "\n".join(script("places.sql")))


def _expanded(name: str) -> Iterator[str]:
    for statement in script(name):
        each = (statement.replace("{table}", t).replace("{holder}", h) for t in ("t", "p") for h in _HOLDERS)
        yield from dict.fromkeys(each)


class Visits:
    def __init__(self, site: Site, shadows: Shadows) -> None:
        self.site, self.shadows = site, shadows
        with site.upstream() as upstream:
            self.installed = calls.Installed(upstream)
            self.aims = {name: calls.targets(upstream, site.upstream_schema(name)) for name in site.schemas.values()}
        self.outcomes: dict[str, set[str]] = {}
        """For each installed function and view, the SQLSTATEs that it gave."""
        self.borrowed: list[str] = []
        self.kinds: set[type] = set()

    def call_everything(self) -> None:
        site, installed = self.site, self.installed
        for schema, aims in self.aims.items():
            self._call(f"on {schema}", partial(site.connect, path=schema), installed.calls(aims), cold=True)
        temporary = [*installed.calls(calls.TEMPORARY_TARGETS), *installed.readings()]
        self._call("beside temporary objects", self._with_temporary_objects, temporary, cold=True)

        # One table is enough here: what matters is that each line is reached.
        everything = list(installed.calls([aim for aim in self.aims["lab"] if aim.name == "p1"]))
        compiling = [("plpgsql_validator", installed.compilations())]
        for where, temporary in (("on the path", False), ("in pg_temp", True)):
            connect = partial(self._with_shadows, "planter", temporary=temporary)
            # A function that is called before the helpers that it uses are compiled has them compiled on its path.
            self._call(f"with shadows {where}", connect, everything, work=True)
            self._call(f"validated with shadows {where}", connect, compiling + everything, work=True)
        connect = partial(self._with_shadows, "planter", temporary=True, path=f"{PATH}, lab")
        self._call("validated with all shadows", connect, [*compiling, *installed.readings("LIMIT 1")])
        if site.legacy:
            connect = partial(self._with_shadows, OLD, temporary=True, path=f"{PATH}, {OLD}")
            self._call("directly, with all shadows", connect, compiling + everything, schema=OLD, work=True)

    def _with_temporary_objects(self) -> psycopg.Connection:
        connection = self.site.connect()
        plant_temporary(connection, self.site.placement)
        return connection

    def _with_shadows(self, user: str, *, temporary: bool, path: str | None = None) -> psycopg.Connection:
        connection = self.site.connect(user, path or ("lab" if temporary else f"{PATH}, lab"))
        if temporary:
            trip = trip_function("pg_temp", OLD if user == OLD else self.site.placement)
            connection.execute(dynamic(";".join([trip, *self.shadows.temporary()])))
        return connection

    def _call(self, how: str, connect: Callable, batches: Iterable, *, cold=False, work=False, schema="lab") -> None:
        def run(connection: psycopg.Connection, name: str, batch: list[str]) -> None:
            query = f"SELECT {schema}.run_each(%s::pg_catalog.text[])"
            self.outcomes.setdefault(name, set()).update(connection.execute(query, [batch]).fetchone()[0])

        steps = [(f"{name} {how}", partial(run, name=name, batch=batch)) for name, batch in batches]
        if work:
            steps += [(f"{each} {how}", partial(_in_spite_of_shadows, statement=each)) for each in script("work.sql")]
        self._each(connect, steps, cold=cold)

    def _each(self, connect: Callable, steps: Iterable[tuple[str, Callable]], *, cold: bool) -> None:
        """A folded call runs once in a backend, so with `cold` a backend is replaced as soon as anything fires."""
        site, connection = self.site, None
        try:
            for name, action in steps:
                if connection is None:
                    with site.step(f"connecting for {name}"):
                        connection = connect()
                before = len(site.watch.firings)
                with site.step(name):
                    action(connection)
                if cold and len(site.watch.firings) > before:
                    connection.close()
                    connection = None
        finally:
            if connection is not None:
                connection.close()

    def work(self) -> None:
        """The guest is observed, which leaves something for SHOW SUGGESTED GRANTS to describe."""
        site = self.site
        users = [("planter", schema) for schema in site.schemas.values()] + [("guest", "lab")]
        for user, schema in users + [(OLD, OLD)] * bool(site.legacy):
            # The old login keeps its materialized view, since that calls a function.
            work = [each for each in script("work.sql") if (user, schema) != ("planter", OLD) or "REFRESH" not in each]
            steps = [(f"{user} in {schema}: {each}", partial(_execute, statement=each)) for each in work]
            self._each(partial(site.connect, user, schema), steps, cold=True)
        if site.legacy:
            # The old login's DDL must not make it the owner of what the tenant has made to run as its owner.
            for user, statement in (
                ("planter", "ALTER FUNCTION finish(integer) SECURITY DEFINER"),
                (OLD, "COMMENT ON FUNCTION finish(integer) IS ''"),
                ("planter", "SELECT finish(1)"),
                ("planter", "ALTER FUNCTION finish(integer) SECURITY INVOKER"),
            ):
                with site.step(f"{user}: {statement}"), site.connect(user, OLD) as connection:
                    attempt(connection, statement)

    def borrow(self) -> None:
        site = self.site
        # Only a write can leave a deferred trigger for the commit.
        queues = ", ".join(f"{schema}.by_deferral" for schema in site.schemas.values())
        grants = [
            f"GRANT ALTER TABLE, ALTER VIEW ON DATABASE {site.database} TO tuner",
            f"GRANT SELECT, INDEX ON TABLE {site.database}.* TO tuner",
            f"GRANT SELECT ON VIEW {site.database}.* TO tuner",
            f"GRANT INSERT ON TABLE {queues} TO tuner",
        ]
        self.administer_each(("admin", grant) for grant in grants)

        def run(connection: psycopg.Connection, statement: str, undone: bool) -> None:
            if undone:
                connection.execute("BEGIN")
            if attempt(connection, statement):
                self.borrowed.append(statement)
            connection.execute("ROLLBACK" if undone else "ROLLBACK; CLOSE ALL")

        for schema in site.schemas.values():
            steps = [
                (f"mechanic in {schema}: {each}", partial(run, statement=each, undone=name == "borrowing.sql"))
                for name in ("borrowing.sql", "committing.sql")
                for each in _expanded(name)
            ]
            self._each(partial(site.connect, "mechanic", schema), steps, cold=True)

    def administer(self, extension: str | None) -> None:
        site = self.site
        samples = statements.routine(site.account, site.database, OLD if site.legacy else "lab", extension)
        self.administer_each(samples)
        for user in ("admin", "planter"):
            own = [each for who, each in samples if who == user]
            steps = [(f"{each} with all shadows", partial(_in_spite_of_shadows, statement=each)) for each in own]
            self._each(partial(self._with_everything_compiled, user), steps, cold=False)

    def _with_everything_compiled(self, user: str) -> psycopg.Connection:
        connection = self._with_shadows(user, temporary=True, path=f"{PATH}, lab")
        connection.execute("SELECT lab.run_each(%s::pg_catalog.text[])", [self.installed.compilations()])
        return connection

    def transfer(self) -> None:
        self.administer_each(statements.transfers(self.site.database, list(self.site.schemas.values())))

    def administer_each(self, samples: Iterable[tuple[str, str]]) -> None:
        """Each on a new backend."""
        site = self.site
        for user, statement in samples:
            connect = site.gate.connect if user == statements.ROOT else partial(site.connect, user, f"{PATH}, lab")
            with site.step(f"{user}: {statement}"), connect() as connection:
                (attempt if isinstance(statement, statements.Refusable) else _execute)(connection, statement)
            self.kinds.add(statements.kind_of(statement))


def _execute(connection: psycopg.Connection, statement: str) -> None:
    connection.execute(statement)


def _in_spite_of_shadows(connection: psycopg.Connection, statement: str) -> None:
    """A tenant may break its own session in any way. Each statement is also run where it has to succeed."""
    try:
        connection.execute(statement)
    except psycopg.Error:
        if connection.broken:
            raise
