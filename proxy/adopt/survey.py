"""What is in a database that is to be adopted, who uses it, and what would weaken isolation. Changes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from policy.errors import SqlError
from policy.model import Account
from proxy.naming import Naming
from proxy.runner import is_superuser, unseen
from proxy.wall.installation import self_contained
from proxy.wall.upstream import Connection

_CLAIMS = """
    SELECT s.upstream, s.read_only, d.account_id, d.account_name
    FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id
    WHERE coalesce(s.upstream = ANY ($1::name[]), true)
"""
_ACCEPTED = "SELECT link FROM rolegate.accepted JOIN rolegate.database d ON d.id = database_id WHERE account_id = $1"


@dataclass(frozen=True, slots=True)
class Login:
    """An upstream role that can log in."""

    name: str
    password: str | None
    """As pg_authid stores it. Only a superuser can read that."""
    expired: bool
    superuser: bool
    owns_all: bool
    """It has the owner's rights on every table, so OBSERVE mode gives it nothing new."""
    settings: Sequence[str]
    """Each as `name=value`. A later one overrides an earlier one."""
    privileged_settings: Sequence[str]
    """The names of those that an ordinary session can't set."""


@dataclass(frozen=True, slots=True)
class Survey:
    schemas: tuple[str, ...]
    shared: tuple[str, ...]
    contents: dict[str, str]
    """A summary for each schema, such as `4 tables, 1 view`."""
    logins: tuple[Login, ...]
    warnings: tuple[str, ...]
    links: tuple[str, ...]
    """What would break the seal, and so stops the adoption."""
    lenders: tuple[str, ...]
    """What could run the account's code as a stronger role, and has not been accepted yet."""
    weakened: tuple[str, ...]
    """The SECURITY DEFINER functions that adoption may break."""


async def survey(
    connection: Connection, naming: Naming, account: Account | None, schemas: Sequence[str], shared: Sequence[str]
) -> Survey:
    """With no `schemas`, the account takes every one that isn't `shared`. Raises SqlError if it can't have them."""
    existing = [row[0] for row in await connection.fetch(_query("schemas"))]
    for schema in (*schemas, *shared):
        if schema not in existing:
            raise SqlError("3F000", f'there is no schema "{schema}" to adopt', hint=f"found: {', '.join(existing)}")
        if schema in schemas and schema in shared:
            raise SqlError("22023", f"schema \"{schema}\" can't be both the account's own and shared")
    shared = tuple(dict.fromkeys(shared))
    taken = tuple(dict.fromkeys(schemas or (schema for schema in existing if schema not in shared)))
    await check_claims(connection, account, taken, shared)

    counts: dict[str, list[str]] = {schema: [] for schema in (*taken, *shared)}
    for schema, kind, count in await connection.fetch(_query("contents"), list(counts)):
        counts[schema].append(f"{count} {kind}{'s' * (count != 1)}")
    links, lenders, weakened, confined = await _hazards(connection, naming, account, taken, shared)
    logins = _query("logins").replace("{roles}", "pg_authid" if await is_superuser(connection) else "pg_roles")
    return Survey(
        taken,
        shared,
        {schema: ", ".join(kinds) or "empty" for schema, kinds in counts.items()},
        tuple(Login(*row) for row in await connection.fetch(logins, taken, naming.prefix)),
        (*(row[0] for row in await connection.fetch(_query("warnings"), list(counts), naming.prefix)), *confined),
        links,
        lenders,
        weakened,
    )


async def _hazards(
    connection: Connection, naming: Naming, account: Account | None, taken: Sequence[str], shared: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    """Links, lenders, weakened functions and a warning for each loss of rights, by a copy of the wall's SQL."""
    own, readable, others = set(taken), set(shared), set[str]()
    accepted: list[str] = []
    if await is_prepared(connection):
        for schema, read_only, holder, _ in await connection.fetch(_CLAIMS, None):
            (readable if read_only else own if account and holder == account.id else others).add(schema)
    if account and await connection.fetchval("SELECT to_regclass('rolegate.accepted') IS NOT NULL"):
        accepted = [row[0] for row in await connection.fetch(_ACCEPTED, account.id)]
    transaction = connection.transaction()
    await transaction.start()
    try:
        await unseen(connection)
        await connection.execute("SET LOCAL check_function_bodies = off")
        await connection.execute(self_contained(naming.prefix).replace("rolegate_wall.", "pg_temp."))
        links = await connection.fetch(_query("links"), own, readable, others)
        lenders = await connection.fetch(_query("lenders"), own)
        weakened = await connection.fetch(_query("weakened"), own)
        confined = await connection.fetch(_query("confined"), own)
    finally:
        await transaction.rollback()
    lenders = [row for row in lenders if row[0] not in accepted]
    return tuple(tuple(row[0] for row in rows) for rows in (links, lenders, weakened, confined))


async def is_prepared(connection: Connection) -> bool:
    """Whether Rolegate is installed in this upstream database."""
    return bool(await connection.fetchval("SELECT to_regclass('rolegate.principal') IS NOT NULL"))


async def check_claims(
    connection: Connection, account: Account | None, taken: Sequence[str], shared: Sequence[str]
) -> None:
    """A schema is one account's own, or is shared by all that have it."""
    if not await is_prepared(connection):
        return
    for schema, read_only, holder, holder_name in await connection.fetch(_CLAIMS, [*taken, *shared]):
        if read_only and schema in taken:
            raise SqlError("55006", f'schema "{schema}" is shared', hint="name it with --shared-schema")
        if not read_only and (schema in shared or account is None or holder != account.id):
            raise SqlError("55006", f'schema "{schema}" belongs to account "{holder_name}"', hint="release it first")


@cache
def _query(name: str) -> str:
    _, *parts = files(__package__).joinpath("survey.sql").read_text("utf-8").split("-- name: ")
    return dict(part.split("\n", 1) for part in parts)[name]
