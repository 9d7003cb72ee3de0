"""The policy changes of a client's open transaction.

Each is checked at once, on a draft. At commit all are made again on the latest policy, under the store's lock, and
the result goes into the client's own transaction. So an open transaction holds no lock on the policy.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from policy.admin import Change, Outcome, Scope, apply
from policy.admin.statements import CreateRoles
from policy.admin.tasks import Task
from policy.errors import INSUFFICIENT_PRIVILEGE, Notice, SqlError
from policy.login import holds
from policy.model import Account, Actor, Placement, Role, fold
from policy.objects import Catalog, CatalogObject, Known
from policy.rights import is_admin
from proxy.login.scram import make_verifier
from proxy.session.parts import Part
from proxy.session.relay.link import Failure, Own
from proxy.session.relay.pending import Audience
from proxy.session.transaction import Phase
from proxy.wire.messages import notice_response

_NOT_YET_HASHED = "?"
_DEFERRED = Own(b"SET CONSTRAINTS ALL IMMEDIATE")


@dataclass(slots=True)
class Entry:
    change: Change
    charge: object
    actor: Actor
    ids: tuple[int, ...]
    verifiers: dict[str, str] = field(repr=False)
    known: Known = field(default_factory=dict)
    """The objects that its names meant when it was typed."""
    meanings: dict[str, int] = field(default_factory=dict)
    """The same for users, roles, databases and accounts."""
    affected: dict[int, str] = field(default_factory=dict)
    """The accounts that it changes."""


@dataclass(slots=True)
class Draft:
    accounts: dict[str, Account]
    """By folded name."""
    changed: dict[int, Account | None] = field(default_factory=dict)
    tasks: list[Task] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class Changes:
    """The transaction holds this, and drops it when it ends."""

    roles: Callable[[], Awaitable[Mapping[int, Role]]]
    """Gives the roles that there will be after the commit. A row-level security policy may name those."""
    entries: list[Entry] = field(default_factory=list)
    drafted: tuple[dict[str, Account], Draft] | None = None
    """The last draft, after the accounts from which it was made."""
    _savepoints: list[tuple[str | None, int, object]] = field(default_factory=list)

    def savepoint(self, name: str | None, charge: object) -> None:
        self._savepoints.append((name, len(self.entries), charge))

    def release(self, name: str | None) -> None:
        del self._savepoints[max(self._position(name), 0) :]

    def rolled_back_to(self, name: str | None) -> "Changes | None":
        """A savepoint that isn't known here is older than the first entry."""
        position = self._position(name)
        kept = self.entries[: self._savepoints[position][1] if position >= 0 else 0]
        return Changes(self.roles, kept, None, self._savepoints[: position + 1]) if kept else None

    def _position(self, name: str | None) -> int:
        return max((at for at, (found, *_) in enumerate(self._savepoints) if found == name), default=-1)


class Journal(Part):
    @property
    def _entries(self) -> list[Entry]:
        return self._transaction.changes.entries if self._transaction.changes else []

    async def add(self, change: Change, charge: object) -> tuple[Notice, ...]:
        ((read_only,),) = await self._link.ask(Own(b"SHOW transaction_read_only"))
        if read_only == b"on":
            raise SqlError("25006", f"cannot execute {change.tag} in a read-only transaction")
        ids = tuple(await self._services.store.new_ids(change.ids_needed)) if change.ids_needed else ()
        entry = Entry(change, charge, self._identity.actor, ids, dict.fromkeys(change.passwords, _NOT_YET_HASHED))
        notices = await self._apply(entry, await self.draft(change.accounts_named))
        # Hashing is slow on purpose, so it is done only for a statement that was allowed.
        for password in entry.verifiers:
            entry.verifiers[password] = await asyncio.to_thread(make_verifier, password)
        changes = self._transaction.changes or Changes(self._drafted_roles)
        changes.entries.append(entry)
        self._transaction.journal(changes)
        await self._tell_upstream("reserve_role", _new_roles(entry))
        return notices

    async def _drafted_roles(self) -> Mapping[int, Role]:
        account = self._identity.actor.account
        return (await self.draft()).accounts.get(fold(account.name), account).roles

    async def _tell_upstream(self, function: str, roles: Iterable[int]) -> None:
        call, key = f"SELECT rolegate.{function}($1, $2)".encode(), self._services.store.session_key
        if calls := [Own(call, (key, role.to_bytes(8))) for role in roles]:
            await self._link.ask(*calls)

    async def draft(self, named: tuple[str, ...] = ()) -> Draft:
        """The policy as it would be if the transaction committed now."""
        store = self._services.store
        found = {name: store.account_named(name) for name in {*self._named(), *named}}
        latest = {name: account for name, account in found.items() if account is not None}
        if (changes := self._transaction.changes) is None:
            return Draft(latest)
        if changes.drafted is None or changes.drafted[0] != latest:
            changes.drafted = latest, await self._replay(latest)
        return changes.drafted[1]

    async def commit(self, end_transaction: Callable[[], Awaitable[None]]) -> None:
        """Commit the client's transaction with its changes, and return once they are in force everywhere."""
        entries, store, identity = self._entries, self._services.store, self._identity
        with ExitStack() as phase:
            try:
                # Deferred triggers are tenant code, and must not run while the store's lock is held.
                await self._link.ask(_DEFERRED, audience=Audience.PROXY_WITH_NOTICES, muted=b"25P01")
                account, upstream = identity.actor.account.id, identity.upstream_database
                async with store.change(account, self._named(), upstream=upstream, backend=self._link.pid) as change:
                    await self._refresh_owners(change.accounts)
                    draft = await self._replay(change.accounts)
                    kept = {role for each in draft.accounts.values() for role in each.roles}
                    reserved = {role for entry in entries for role in _new_roles(entry)}
                    await self._tell_upstream("release_role", reserved - kept)
                    text, parameters = change.outbox(draft.changed, draft.tasks, [*map(self._history, entries)])
                    await self._link.ask(Own(text.encode(), parameters))
                    phase.enter_context(self._transaction.during(Phase.COMMITTING))
                    await end_transaction()
            except (SqlError, Failure):
                await self._link.roll_back()
                raise
            for entry in entries:
                affected = entry.affected.values()
                self._services.recorder.changed(entry.actor, self._address, entry.change.redacted, affected)
            try:
                await self._link.cancellable(asyncio.shield(self._services.in_background(change.publish())))
            except Exception:  # It is logged, and the janitor goes on with it.
                warning = Notice("the change is committed, but may not be in force everywhere yet", "WARNING", "01000")
                self._link.replies.write(notice_response(warning))

    def _named(self) -> set[str]:
        named = {name for entry in self._entries for name in entry.change.accounts_named}
        return {fold(self._identity.actor.account.name), *named}

    async def _refresh_owners(self, accounts: Mapping[str, Account]) -> None:
        """An object may have changed hands since a statement was typed, and the transaction may not see that."""
        resting = [entry for entry in self._entries if not is_admin(acting_in(Draft(dict(accounts)), entry.actor))]
        named = (each for entry in resting for found in entry.known.values() for each in found)
        contents = await self._session.lookups.committed({each.database for each in named if each.database is not None})
        owners = {(each.type, each.oid): each.owner for each in contents}

        def refreshed(target: CatalogObject) -> CatalogObject:
            parent = target.parent and refreshed(target.parent)
            return replace(target, owner=owners.get((target.type, target.oid), target.owner), parent=parent)

        for entry in resting:
            entry.known = {lookup: found and tuple(map(refreshed, found)) for lookup, found in entry.known.items()}

    async def _replay(self, accounts: Mapping[str, Account]) -> Draft:
        draft = Draft(dict(accounts))
        for entry in self._entries:
            await self._apply(entry, draft)
        return draft

    async def _apply(self, entry: Entry, draft: Draft) -> tuple[Notice, ...]:
        actor, may_share = acting_in(draft, entry.actor), self._services.store.authority.closed
        placement = self._services.settings.default_placement if may_share else Placement.DEDICATED

        def rule(catalog: Catalog) -> Outcome:
            scope = Scope(
                actor,
                catalog,
                draft.accounts,
                entry.ids,
                entry.verifiers,
                tuple(draft.tasks),
                entry.meanings,
                placement,
                may_share,
            )
            return apply(entry.change, scope)

        outcome = await self._session.lookups.consult(rule, entry.known)
        before = {account.id: account for account in draft.accounts.values()}
        entry.affected = {id: (account or before[id]).name for id, account in outcome.accounts.items()}
        draft.changed.update(outcome.accounts)
        draft.tasks += outcome.tasks
        kept = {name: account for name, account in draft.accounts.items() if account.id not in outcome.accounts}
        draft.accounts = kept | {fold(account.name): account for account in outcome.accounts.values() if account}
        return tuple(outcome.notices)

    def _history(self, entry: Entry) -> dict[str, Any]:
        actor = entry.actor
        return {
            "account": actor.account.name,
            "user": actor.account.users[actor.user].name,
            "role": actor.account.roles[actor.primary].name,
            "address": self._address,
            "statement": entry.change.redacted,
            "affected": list(entry.affected),
        }


def _new_roles(entry: Entry) -> tuple[int, ...]:
    return entry.ids if isinstance(entry.change, CreateRoles) else ()


def acting_in(draft: Draft, actor: Actor) -> Actor:
    """The actor with the rights that the draft leaves it."""
    account = draft.accounts.get(fold(actor.account.name))
    if account is None or account.id != actor.account.id or actor.user not in account.users:
        raise SqlError(INSUFFICIENT_PRIVILEGE, "permission denied: your user has been dropped")
    primary = actor.primary if holds(account, actor.user, actor.primary) else account.public_role
    return replace(actor, account=account, primary=primary)
