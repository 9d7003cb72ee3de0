"""`rolegate adopt`. Each step looks at what is there first, so a run that was interrupted is finished by the next."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence

from policy.accounts import IDS_PER_ACCOUNT, new_account
from policy.errors import SqlError
from policy.model import FIRST_DATABASE, Account, Database, Placement, fold
from policy.wording import quote
from proxy.adopt import enrolment, rights
from proxy.adopt.survey import Survey, check_claims, survey
from proxy.store import Store
from proxy.store.server.command_lock import Confirm
from proxy.wall.convergence import end_sessions
from proxy.wall.upstream import LIVE_LOCK_TIMEOUT, Connection, Difference, Repairs, call

Report = Callable[[str], None]

_PATIENCE = 10.0
"""How long to go on trying when every remaining step is locked."""
_PROGRESS_EVERY = 100

_ABOUT_DUMPS = "a direct pg_dump will need a superuser, or else --schema to leave Rolegate's own schemas out"

_IS_USED = """
    SELECT EXISTS (SELECT FROM rolegate.schema s, rolegate_wall.contents(rolegate_wall.namespace(s.upstream))
                   WHERE s.database_id = $1)
"""
# An account that had the database to itself. Its sessions may still have the catalog, or run code as an old owner.
_ALONE_SO_FAR = """
    SELECT min(account_id) FROM rolegate.database WHERE upstream = current_database() AND id <> $1 HAVING count(*) = 1
"""
_NEIGHBOURS = "SELECT account_id FROM rolegate.database WHERE upstream = current_database() AND account_id <> $1"
_ACCEPT = "INSERT INTO rolegate.accepted SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING"
_SCHEMA_KEYS = "SELECT key FROM rolegate.schema WHERE database_id = $1 AND upstream = ANY ($2::name[])"


async def adopt(
    store: Store,
    account: str,
    database: str,
    schemas: Sequence[str],
    shared_schemas: Sequence[str],
    dry_run: bool,
    report: Report,
    accept_code: bool = False,
) -> None:
    """Make the upstream `database`, or its `schemas`, a database of `account`. Raises SqlError."""
    rights.take_up(store, "adopt", database)
    await _check_adoptable(store, database)
    whole = not (schemas or shared_schemas)
    await rights.check_without_superuser(store, database, whole=whole)
    if dry_run:
        await _review(store, account, database, schemas, shared_schemas, accept_code, report)
        report("This was a dry run: nothing has changed.")
        return
    # What the survey finds, and `Database.adopting`, hold only while no other run is at work there.
    async with store.hold_adoption(database, report) as confirm:
        found = await _review(store, account, database, schemas, shared_schemas, accept_code, report)
        await _carry_out(store, account, database, found, whole, confirm, report)


async def _review(
    store: Store,
    account: str,
    database: str,
    schemas: Sequence[str],
    shared_schemas: Sequence[str],
    accept_code: bool,
    report: Report,
) -> Survey:
    """Report the plan. Raises SqlError if it can't be carried out."""
    existing = store.account_named(account)
    async with store.connect(database) as connection:
        found = await survey(connection, store.naming, existing, schemas, shared_schemas)
    await _check_name_is_free(store, existing, database)
    # Ids below zero can't meet real ones.
    preview = existing or _founded(account, found, range(-IDS_PER_ACCOUNT, 0))
    for line in _plan(preview, existing is None, database, found):
        report(line)
    _check_links(found, accept_code, report)
    return found


async def _carry_out(
    store: Store, account: str, database: str, found: Survey, whole: bool, confirm: Confirm, report: Report
) -> None:
    report("Installing event triggers and catalog views")
    await store.prepare(database)
    owner, adopted = await _enter(store, account, database, found)
    async with store.connect(database) as connection:
        await connection.execute(_ACCEPT, adopted.id, found.lenders)
        if adopted.adopting:
            await _end_sessions(connection, owner.id)
        first = await connection.fetchval(_ALONE_SO_FAR, adopted.id) if adopted.adopting else None
        if first:
            await _end_sessions(connection, first)
        await _take_schemas(connection, owner, adopted, found, confirm)
        await _take_objects(connection, adopted, report)
        if first:  # It may have called an old owner's code again before that was taken away.
            await _end_sessions(connection, first)
        if adopted.adopting and not whole:
            await _check_again(store, connection, owner, found)
        keys = [row[0] for row in await connection.fetch(_SCHEMA_KEYS, adopted.id, found.shared)]
    # What is closed to tenants there depends on how many accounts share the database.
    await store.prepare(database)

    report("Granting privileges and creating users")
    ids = await store.new_ids(enrolment.IDS_PER_LOGIN * len(found.logins))
    async with store.change(owner.id) as change:
        await confirm()  # Otherwise the database may be closed for another run by now.
        latest = enrolment.with_readable_schemas(change.accounts[fold(account)], adopted.id, keys)
        latest = enrolment.adopting(latest, adopted.id, False)
        if whole:
            latest = enrolment.whole(latest, adopted.id)
        latest, _ = enrolment.with_users(latest, adopted.id, found.logins, iter(ids))
        change.write({latest.id: latest}, (), [{"statement": f"rolegate adopt: users of {quote(database)}"}])
    await change.publish()
    async with store.connect(database) as connection:
        await connection.execute("SELECT rolegate_wall.announce($1)", adopted.id)
    await store.delegate(database)
    report(f"Adopted. Connect to database {quote(database)} as {owner.name}:USER.")


async def _check_again(store: Store, connection: Connection, account: Account, found: Survey) -> None:
    """DROP ACCOUNT takes no turn, and gives a neighbour's code back unasked while this account has no schema."""
    for (neighbour,) in await connection.fetch(_NEIGHBOURS, account.id):
        async with store.hold_wall(neighbour):
            pass  # What was being given back has been by now.
    latest = await survey(connection, store.naming, account, found.schemas, found.shared)
    if new := (*latest.links, *latest.lenders):
        problem = "\n  ".join(("the database stays closed, as these links have appeared since the plan:", *new))
        raise SqlError("2BP01", problem, hint="run the same command again to see the remedy, or release the database")


def _check_links(found: Survey, accept_code: bool, report: Report) -> None:
    for heading, links in (
        ("These would let rows or code cross the account's seal:", found.links),
        ("These could run the account's code with more rights than it has:", found.lenders),
        ("These would lose their owners' rights, and may need them:", found.weakened),
    ):
        if links:
            report("\n  ".join((heading, *links)))
    if count := len(found.links) + (0 if accept_code else len(found.lenders) + len(found.weakened)):
        hint = "see Links in docs/adoption.md" + ("" if found.links else ", or accept them with --accept-code")
        raise SqlError("2BP01", f"{count} link{'s' * (count != 1)} must go first, so nothing was adopted", hint=hint)


async def _check_adoptable(store: Store, database: str) -> None:
    query = "SELECT datallowconn AND NOT datistemplate FROM pg_database WHERE datname::text = $1"
    encoding_of = "SELECT pg_encoding_to_char(encoding) FROM pg_database WHERE datname::text = $1"
    async with store.connect(store.naming.home) as home:
        usable, encoding = await home.fetchval(query, database), await home.fetchval(encoding_of, database)
    if usable is None:
        raise SqlError("3D000", f'the upstream server has no database "{database}"')
    if database == store.naming.home or database.startswith(f"{store.naming.prefix}_"):
        raise SqlError("55000", f'database "{database}" is Rolegate\'s own')
    if not usable:
        raise SqlError("55000", f'database "{database}" is a template, or allows no connections')
    # PostgreSQL doesn't convert a database's name, so the database would not find itself in its copy of the policy.
    if not database.isascii() and encoding not in ("UTF8", "SQL_ASCII"):
        raise SqlError("0A000", f'database "{database}" is in {encoding}, so its name must be ASCII', hint="rename it")


async def _check_name_is_free(store: Store, account: Account | None, name: str) -> None:
    """Every account starts with a database `postgres`. While that is empty, an adopted one may take its place."""
    namesake = account.database_named(name) if account else None
    if account is None or namesake is None or namesake.adopted_from == name:
        return
    if name == FIRST_DATABASE and namesake.placement is Placement.SHARED:
        async with store.connect(store.naming.home) as home:
            if not await home.fetchval(_IS_USED, namesake.id):
                return
    raise SqlError("42P04", f'account "{account.name}" already has another database "{name}"')


def _founded(name: str, found: Survey, ids: Sequence[int]) -> Account:
    """A new account. Its admin has no password, so it can't log in until the system account sets one."""
    logins = {fold(login.name) for login in found.logins}
    candidates = itertools.chain(["admin"], (f"admin{number}" for number in itertools.count(2)))
    return new_account(iter(ids), name, next(each for each in candidates if each not in logins), "")


def _plan(account: Account, new: bool, database: str, found: Survey) -> list[str]:
    lines = []
    if new:
        (admin,) = account.users.values()
        command = f"ALTER ACCOUNT {quote(account.name)} ADMIN_NAME {admin.name} IDENTIFIED BY '...'"
        lines.append(f"the account is new. To give its admin a password, run as root: {command}")
    lines += [f"schema {quote(name)} goes to the admin role: {found.contents[name]}" for name in found.schemas]
    lines += [f"schema {quote(name)} is shared, for reading only: {found.contents[name]}" for name in found.shared]
    lines += enrolment.with_users(account, 0, found.logins, itertools.count(-IDS_PER_ACCOUNT - 1, -1))[1]
    if not found.logins:
        lines.append("warning: no login role owns anything there or has a grant on it, so no user is created")
    elif others := sorted({each.name for each in account.databases.values()} - {database, FIRST_DATABASE}):
        lines.append(f"warning: OBSERVE mode also opens the account's other databases: {', '.join(map(quote, others))}")
    lines += [f"warning: {warning}" for warning in (*found.warnings, _ABOUT_DUMPS)]
    heading = f"Plan for database {quote(database)} of account {quote(account.name)}:"
    return [heading, *(f"  {line}" for line in sorted(lines, key=lambda line: line.startswith("warning")))]


async def _enter(store: Store, name: str, upstream: str, found: Survey) -> tuple[Account, Database]:
    """Put the database into the account's policy, closed to sessions if it has schemas to take."""
    database_id, *ids = await store.new_ids(1 + IDS_PER_ACCOUNT)
    async with store.change(None, [name]) as change:
        account = change.accounts.get(fold(name)) or _founded(name, found, ids)
        if (database := enrolment.adopted_database(account, upstream)) is None:
            await _check_name_is_free(store, account if change.accounts else None, upstream)
            account = enrolment.with_database(account, database_id, upstream)
            database = account.databases[database_id]
        if database.id == database_id or not set(found.schemas) <= set(await store.schemas(database)):
            account = enrolment.adopting(account, database.id, True)
            change.write({account.id: account}, (), [{"statement": f"rolegate adopt: database {quote(upstream)}"}])
    await store.converge(account.id)
    return account, account.databases[database.id]


async def _end_sessions(connection: Connection, account: int) -> None:
    """Running proxies have ended theirs, but a backend can outlive a proxy that was killed."""
    deadline = time.monotonic() + _PATIENCE
    while not await end_sessions(connection, account):
        await _pause(deadline, "the schemas", "a session in the database has not ended")


async def _take_schemas(
    connection: Connection, account: Account, database: Database, found: Survey, confirm: Confirm
) -> None:
    steps = [call("adopt_schema", database.id, schema, schema in found.shared) for schema in found.contents]
    deadline = time.monotonic() + _PATIENCE
    while True:
        repairs = Repairs(fix=True)
        async with connection.transaction():
            # This keeps out another adoption of the same schemas, but no reader and no DDL of the application's.
            await connection.execute("LOCK rolegate.database IN SHARE ROW EXCLUSIVE MODE")
            await check_claims(connection, account, found.schemas, found.shared)
            if await repairs.make(connection, (Difference(None, step) for step in steps), LIVE_LOCK_TIMEOUT):
                await confirm()
                return
        await _pause(deadline, "the schemas", repairs.obstacle)


async def _take_objects(connection: Connection, database: Database, report: Report) -> None:
    """One object to a transaction, so that no lock is held while another is waited for."""
    done, deadline = 0, time.monotonic() + _PATIENCE
    while True:
        left = await connection.fetch("SELECT * FROM rolegate_wall.left_to_adopt($1)", database.id)
        ready = [row for row in left if row["reason"] is None]
        if not ready:
            break
        before, obstacle = done, ""
        for row in ready:
            repairs = Repairs(fix=True)
            if await repairs.make(connection, [Difference(None, row["repair"])], LIVE_LOCK_TIMEOUT):
                done += 1
                if done % _PROGRESS_EVERY == 0:
                    report(f"Handed over {done} of {before + len(left)} objects")
            obstacle = obstacle or repairs.obstacle
        if done > before:
            deadline = time.monotonic() + _PATIENCE
        else:
            report(f"Waiting for {ready[0]['name']}")
            await _pause(deadline, ready[0]["name"], obstacle)
    report(f"Handed over {done} object{'s' * (done != 1)}")
    for row in left:
        report(f"  {row['name']} keeps its upstream owner, as {row['reason']}. Alter it over a direct connection.")


async def _pause(deadline: float, what: str, obstacle: str) -> None:
    if time.monotonic() > deadline:
        raise SqlError("55P03", f"could not take {what}: {obstacle}", hint="run the same command again to go on")
    await asyncio.sleep(1)
