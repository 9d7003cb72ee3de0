"""An account in one placement, its users, and the rights with which its code may run."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import psycopg
from psycopg import errors

from tests.e2e.adopt.legacy import PASSWORD, Legacy
from tests.e2e.rights.tripwire.wires import RELEASE, Firing, Watch
from tests.support.gate import Gate

OLD = "old"
"""The origin, and the schema, of what the old login planted before adoption."""

ROLES = {
    "planter": ("builder", "heir"),
    "mechanic": ("tuner",),
    "guest": ("visitor",),
    "admin": ("accountadmin",),
}
"""The planter is no admin, or too many rights would be its own."""

_MISTAKES = (errors.UndefinedTable, errors.InvalidSchemaName, errors.QueryCanceled, errors.InternalError_)


def dynamic(statement: str) -> str:
    """The statement in a form that the proxy neither translates nor judges."""
    text = f"pg_catalog.convert_from(pg_catalog.decode('{statement.encode().hex()}', 'hex'), 'UTF8')"
    return f"DO $$BEGIN EXECUTE {text}; END$$"


def plant(connection: psycopg.Connection, statements: Iterable[str]) -> None:
    """The proxy would turn current_user into the client's name, which says nothing of the rights."""
    for statement in statements:
        connection.execute(dynamic(statement) if "current_user" in statement else statement)


def attempt(connection: psycopg.Connection, statement: str) -> bool:
    """Whether it worked. It may be refused, but not for a reason that shows the test to have missed its object."""
    try:
        connection.execute(statement)
    except psycopg.Error as error:
        if connection.broken or isinstance(error, _MISTAKES):
            raise
        return False
    return True


@dataclass
class Site:
    gate: Gate
    watch: Watch
    placement: str
    account: str
    database: str = "shop"
    legacy: Legacy | None = None
    own: dict[str, re.Pattern] = field(default_factory=dict)
    """For each user, its upstream login, its roles and their owner roles."""
    logins: dict[str, str] = field(default_factory=dict)
    """From upstream logins to users."""
    prefix: str = ""
    upstream_database: str = ""
    database_id: int = 0
    released_at: int | None = None
    """From this firing on, the next adoption has taken what was planted through the proxy too."""

    @property
    def schemas(self) -> dict[str, str]:
        """Where each origin has planted."""
        return {self.placement: "lab", **({OLD: OLD} if self.legacy else {})}

    def step(self, name: str):
        return self.watch.step(f"{self.placement}: {' '.join(name.split())[:150]}")

    def connect(self, user: str = "planter", path: str = "lab", database: str | None = None) -> psycopg.Connection:
        """On a new backend, since the proxy has no pool. The user OLD is the old login, on a direct connection."""
        if user == OLD:
            connection = psycopg.connect(self.legacy.dsn(), autocommit=True)
        else:
            connection = self.gate.connect(f"{self.account}:{user}", PASSWORD, database or self.database)
        connection.prepare_threshold = None
        connection.execute(f"SET statement_timeout = {3_000 if RELEASE else 60_000}; SET search_path = {path}")
        return connection

    def upstream(self) -> psycopg.Connection:
        """The superuser's, to read the catalogs. The old login has put its shadows on the database's path."""
        return self.gate.cluster.connect(self.upstream_database, options="-c search_path=pg_catalog")

    def upstream_schema(self, name: str) -> str:
        with self.upstream() as upstream:
            query = "SELECT upstream FROM rolegate.schema WHERE database_id = %s AND name = %s"
            return upstream.execute(query, [self.database_id, name]).fetchone()[0]

    def create_users(self) -> None:
        with self.connect("admin") as admin:
            for user, roles in ROLES.items():
                if user != "admin":
                    admin.execute(f"CREATE ROLE {', '.join(roles)}")
                    admin.execute(f"CREATE USER {user} IDENTIFIED BY '{PASSWORD}' DEFAULT ROLE {roles[0]}")
            admin.execute(f"GRANT heir TO planter; GRANT ALL ON DATABASE {self.database} TO builder, heir")
            # DROP ROLE then hands the planter's objects to another of the planter's roles.
            admin.execute("GRANT OWNERSHIP ON ROLE builder TO heir; ALTER USER guest OBSERVE")
            # An index on the guest's own table is built as its role.
            admin.execute(f"GRANT EXECUTE ON FUNCTION {self.database}.* TO visitor")
        with self.gate.upstream() as home:
            (self.prefix,) = home.execute("SELECT prefix FROM rolegate.secret").fetchone()
            self.database_id, account, self.upstream_database = home.execute(
                "SELECT id, account_id, upstream FROM rolegate.database WHERE account_name = %s AND name = %s",
                [self.account, self.database],
            ).fetchone()
            query = "SELECT name, id FROM rolegate.principal WHERE account_id = %s AND kind IN ('user', 'role')"
            ids = dict(home.execute(query, [account]).fetchall())
        for user, roles in ROLES.items():
            held = "|".join(str(ids[role]) for role in (*roles, "public"))
            self.own[user] = re.compile(rf"{self.prefix}_(u{ids[user]}|r({held})|o({held})_\d+)")
            self.logins[f"{self.prefix}_u{ids[user]}"] = user

    def firings(self) -> list[tuple[Firing, bool]]:
        """The firings of this site's tripwires, each with whether its rights were the tenant's."""
        return [
            (firing, self._allows(firing, self.released_at is not None and number >= self.released_at))
            for number, firing in enumerate(self.watch.firings)
            if firing.origin in self.schemas
        ]

    def _allows(self, firing: Firing, released: bool) -> bool:
        if any(self.own[user].fullmatch(firing.rights) for user in ("planter", self.logins.get(firing.login)) if user):
            return True
        if firing.origin != OLD and not released:
            return False
        stand_in = re.fullmatch(rf"{self.prefix}_s\d+_\d+", firing.rights)
        return bool(stand_in) or firing.rights == firing.login == self.legacy["app"]
