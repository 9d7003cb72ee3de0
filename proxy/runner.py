"""The *runner*: an ordinary upstream role as which Rolegate runs, where it doesn't run as a superuser.

It is a member of every account's steward, and so has the rights of all their roles. If a superuser has installed
Rolegate, the runner writes the store and owns none of the SQL. Otherwise it owns all of that, and the catalog is open.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from proxy.naming import Naming

if TYPE_CHECKING:
    from proxy.wall.upstream import Connection

INIT = "rolegate init --upstream SUPERUSER_DSN --role NAME"

SILENCE_TRIGGERS = """
    BEGIN
        PERFORM pg_catalog.set_config('session_replication_role', 'replica', true);
    EXCEPTION WHEN insufficient_privilege THEN
        IF EXISTS (SELECT FROM pg_catalog.pg_event_trigger WHERE evtname !~ '^rolegate_' AND evtenabled = 'O') THEN
            RAISE insufficient_privilege USING MESSAGE =
                'the database has event triggers of its own, and the role may not set session_replication_role';
        END IF;
    END
"""
"""For the rest of the transaction. Rolegate's triggers let its DDL pass anyway, but others' could run tenant code."""

_AUTHORITY = """
    SELECT (SELECT pg_get_userbyid(min(member)) FROM pg_auth_members WHERE roleid = to_regrole($1)),
           (SELECT rolsuper FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'rolegate'),
           (SELECT rolsuper FROM pg_roles WHERE rolname = session_user)
"""


class TakesSuperuser(Exception):
    """The runner can't do something. The message names the command that can."""


@dataclass(frozen=True, slots=True)
class Authority:
    runner: str | None
    closed: bool
    """A superuser installed Rolegate, and has closed the catalog to tenants."""
    superuser: bool
    """The DSN is a superuser's."""

    @classmethod
    async def read(cls, connection: Connection, naming: Naming | None) -> Authority:
        """In a database that has Rolegate. Without `naming`, there seems to be no runner."""
        return cls(*(await connection.fetch(_AUTHORITY, naming and naming.service("runner")))[0])

    @property
    def delegated(self) -> bool:
        """Whether `rolegate init` has been run."""
        return self.closed and self.runner is not None


def template(naming: Naming) -> str:
    """The database that `rolegate init` prepares, and of which the runner makes copies."""
    return naming.service("template")


async def unseen(connection: Connection) -> None:
    """For the rest of the transaction, have all the rights of the DSN's user, and fire no event trigger."""
    await connection.execute(f"SET LOCAL ROLE NONE; DO $$ {SILENCE_TRIGGERS} $$")


async def is_superuser(connection: Connection) -> bool:
    return bool(await connection.fetchval("SELECT current_setting('is_superuser')::boolean"))
