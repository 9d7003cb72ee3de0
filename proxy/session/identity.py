"""A session's role, database, search path and encoding.

They live in upstream settings, so SET LOCAL, savepoints and rollback work on them as PostgreSQL has it. The proxy
doesn't replay those rules. A statement that may change something invalidates what is known. Before the next verdict
the proxy reads the settings back, and puts right whatever tenant code had no business changing.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from policy.errors import Notice, SqlError
from policy.login import eviction, holds
from policy.model import Account, Actor
from policy.rights import is_own, shows_tables
from policy.sql import Effect
from policy.sql.settings import codec_for
from proxy.login.admission import Admission
from proxy.monitor import Limit
from proxy.names import NameMap, client_path, split_path, upstream_path
from proxy.naming import DATABASE_SETTING, ROLE_SETTING, upstream_schema
from proxy.parsing.compiler import Sql
from proxy.session.judge.cache import ENTRY_BYTES, AccountCache, Context
from proxy.session.relay.link import Ended, Link, Own
from proxy.session.relay.pending import Audience
from proxy.session.services import Services
from proxy.session.transaction import CATALOG, SETTINGS, Transaction
from proxy.wire.messages import notice_response

_LEASE_PATIENCE = 3.0
_LONGEST_SETTING = 64 * 1024
_MOST_NAMES = 10_000
_LEXING = ("client_encoding", "standard_conforming_strings")
_READ_BACK = (*_LEXING, "role", ROLE_SETTING, DATABASE_SETTING, "search_path")
_REGISTER = Own(b"SELECT rolegate_catalog.register_backend()")
"""Tells pg_stat_activity which database the session is in."""
_SHOW = [Own(b'SHOW "%s"' % name.encode()) for name in _READ_BACK]


@dataclass(frozen=True, slots=True)
class Choice:
    """What the user chose with SET ROLE, SET SECONDARY ROLE and USE."""

    primary: int
    secondary: bool
    database: int
    local: bool = False

    def setting(self) -> str:
        return f"{self.primary} {self.secondary:d} {self.database} {self.local:d}"


class Identity:
    def __init__(self, services: Services, transaction: Transaction, link: Link, admission: Admission) -> None:
        self.actor = actor = admission.actor
        self.login = self.choice = self._lasting = Choice(actor.primary, actor.secondary, actor.database)
        self._own_schemas: dict[str, str] = {}
        """Schemas that this session has made, and that others may not see yet."""
        self.long_channels: dict[str, str] = {}
        """The client's names for the channels whose upstream names are digests."""
        self._services = services
        self._transaction = transaction
        self._link = link
        self._private: AccountCache | None = None
        """Set while the session sees another catalog than others do: its own DDL, or temporary tables."""
        self.has_made_objects = False
        """It may have temporary or uncommitted ones, which no other connection sees."""
        self._checked_path = ("", 0)
        self._chosen = {self.choice.setting(): self.choice}
        self.encoding = admission.upstream.parameters["client_encoding"]
        self.codec = codec_for(self.encoding)
        self.upstream = {
            "client_encoding": self.encoding,
            "standard_conforming_strings": "on",
            "role": "none",
            ROLE_SETTING: "",
            DATABASE_SETTING: str(actor.database),
            "search_path": upstream_path(admission.client_path, self.names()),
        }

    @property
    def path(self) -> str:
        return self.upstream["search_path"]

    @property
    def in_force(self) -> bool:
        """Whether the second wall has followed the actor's policy."""
        return self._services.store.converged.get(self.actor.account.id, 0) >= self.actor.account.version

    @property
    def upstream_database(self) -> str:
        return self._services.store.naming.upstream_database(self.actor.account.databases[self.actor.database])

    def reachable_databases(self) -> set[int]:
        upstream, here = self._services.store.naming.upstream_database, self.upstream_database
        return {each.id for each in self.actor.account.databases.values() if upstream(each) == here}

    def names(self) -> NameMap:
        store, account = self._services.store, self.actor.account
        database, user = account.databases[self.actor.database], account.users[self.actor.user]
        crowded = database.adopted_from in self._services.crowded
        native = is_own(database) and not crowded and shows_tables(self.actor)
        return NameMap(store.naming, account, database, user, store.builtins, crowded, native)

    def cache(self) -> AccountCache:
        return self._private or self._services.caches.of(self.actor.account.id)

    def current_context(self) -> Context:
        return self.cache().context(self.actor, self.path, self.codec, self._names_for_new_context)

    def _names_for_new_context(self) -> NameMap:
        self._services.caches.charge(self.actor.account.id, ENTRY_BYTES)
        return self.names()

    def schemas(self) -> dict[str, str]:
        """The client's names for upstream schemas, as far as they are known."""
        public = {upstream_schema(database, "public"): "public" for database in self.actor.account.databases.values()}
        return public | self._services.caches.of(self.actor.account.id).schemas | self._own_schemas

    def begin(self, failed: Callable[[], None]) -> None:
        """Take on the role of the login, without making the client's first statement wait for it."""
        changes = self._differences()
        self.upstream.update(changes)
        self._link.start(b";".join(self._assignment(name, value) for name, value in changes.items()), failed)
        if self._services.store.accounts.get(self.actor.account.id) is self.actor.account:
            self._transaction.refreshed(self.current_context())

    def forget(self) -> None:
        """The account's policy or catalog has changed."""
        self._transaction.forget()
        self._private = self._private and AccountCache()

    def invalidated(self, effects: Effect) -> None:
        if effects & CATALOG:
            self._private = AccountCache()
            self.has_made_objects |= Effect.DISCARD_ALL not in effects

    def see_privately(self, private: bool) -> None:
        self.has_made_objects &= private
        if private != (self._private is not None):
            self._private = AccountCache() if private else None
            self._transaction.forget()

    def listens(self, parts: Sequence[Sql]) -> None:
        for part in parts:
            if part.statement.command == "LISTEN":
                _remember(self.long_channels, part.translation.long_channels)

    def makes_schema(self, name: str) -> None:
        _remember(self._own_schemas, {upstream_schema(self.actor.account.databases[self.actor.database], name): name})

    def reported(self, name: str, value: str) -> None:
        """PostgreSQL has reported a setting. A trigger may have changed it behind the proxy's back."""
        if name == "client_encoding":
            self._adopt_encoding(value)
        if self.upstream.get(name, value) != value:
            self._transaction.invalidate(Effect.SETTINGS)

    def check_lease(self) -> bool:
        if not (leased := time.monotonic() < self._services.store.lease_until):
            self._transaction.forget(policy=True)
        return leased

    async def refresh(self) -> Context:
        """Bring everything up to date. No reply may be pending. Returns without a pause after the last check."""
        store, transaction = self._services.store, self._transaction
        while True:
            if not self.check_lease() and not await store.wait_for_lease(_LEASE_PATIENCE):
                message = "Rolegate has lost touch with its policy store, and allows nothing until it is back"
                raise SqlError("57P03", message, hint="Try again in a few seconds.")
            account = store.accounts.get(self.actor.account.id)
            if account is None or self._link.replies.lost:
                raise Ended(eviction(account, self.actor.user, self.actor.database))
            # Only the way out of a failed transaction can run, and its settings can't be read.
            if transaction.stale & SETTINGS and not transaction.failed:
                await self._read_back()
                continue
            self._adopt(account)
            if transaction.failed or not (changes := self._differences()):
                break
            self._warn_of_lexing(changes)
            await self._assign(changes)
        if not transaction.open:
            self._chosen = {self.choice.setting(): self.choice}
        transaction.refreshed(context := self.current_context())
        return context

    async def choose(self, choice: Choice) -> None:
        """Change role or database, as a part of the client's transaction."""
        self._chosen[choice.setting()] = choice
        self._transaction.invalidate(Effect.SETTINGS)
        assignment = self._assignment(ROLE_SETTING, choice.setting(), local=choice.local)
        await self._link.ask(Own(assignment), audience=Audience.PROXY_WITH_NOTICES)
        await self.refresh()

    def discarded(self) -> None:
        self.choice = self._lasting = self.login
        self._chosen.clear()

    async def _read_back(self) -> None:
        values = [row[0] or b"" for row in await self._link.ask(*_SHOW)]
        if max(map(len, values)) > _LONGEST_SETTING:
            self._services.recorder.limit_reached(self.actor.account.name, Limit.REPLY_SIZE)
            raise Ended(SqlError("54000", "terminating connection because its search path is too long"))
        self._transaction.settings_read()
        self._adopt_encoding(values[0].decode())
        self.upstream = {
            name: value.decode(self.codec, "replace") for name, value in zip(_READ_BACK, values, strict=True)
        }
        # A value that the proxy didn't write comes from RESET ALL or from tenant code, and counts for nothing.
        unchanged = self.choice if self._transaction.in_block else self._lasting
        self.choice = self._chosen.get(self.upstream[ROLE_SETTING], unchanged)

    def _adopt_encoding(self, encoding: str) -> None:
        try:
            self.codec = codec_for(encoding)
        except SqlError:
            return
        self.encoding = encoding

    def _adopt(self, account: Account) -> None:
        choice = self.choice
        if choice.database not in account.databases:
            choice = replace(choice, database=self.actor.database)
        if reason := eviction(account, self.actor.user, choice.database):
            raise Ended(reason)
        if not holds(account, self.actor.user, choice.primary):
            choice = replace(choice, primary=account.public_role)
            if not self._transaction.failed:
                notice = Notice("your primary role was revoked or dropped; the session goes on as PUBLIC")
                self._link.replies.write(notice_response(notice, self.codec))
        self.actor = Actor(account, self.actor.user, choice.primary, choice.secondary, choice.database)
        if not self._transaction.failed:
            self.choice = self._chosen[choice.setting()] = choice
            if not choice.local:
                self._lasting = choice

    def _differences(self) -> dict[str, str]:
        wanted = {
            "client_encoding": self.encoding,
            "standard_conforming_strings": "on",
            "role": self._services.store.naming.session_role(self.actor),
            ROLE_SETTING: self.choice.setting(),
            DATABASE_SETTING: str(self.actor.database),
        }
        changes = {name: value for name, value in wanted.items() if self.upstream[name] != value}
        if self._checked_path != (self.path, self.actor.database):
            path = upstream_path(client_path(self.path), self.names())
            if path == self.path or split_path(path) == split_path(self.path):
                self._checked_path = (self.path, self.actor.database)
            else:
                changes["search_path"] = path
        return changes

    def _warn_of_lexing(self, changes: dict[str, str]) -> None:
        for name in _LEXING:
            if name in changes:
                message = f"{name} = {self.upstream[name]} is not supported, and is {changes[name]} again"
                self._link.replies.write(notice_response(Notice(message, "WARNING", "01000"), self.codec))

    async def _assign(self, changes: dict[str, str]) -> None:
        self._transaction.invalidate(Effect.SETTINGS)
        # A path or a choice that was local to the transaction must stay so. Its end brings another look.
        local = {"search_path": self._transaction.in_block, ROLE_SETTING: self.choice.local}
        statements = (Own(self._assignment(n, value, local=local.get(n, False))) for n, value in changes.items())
        await self._link.ask(*statements, *([_REGISTER] if DATABASE_SETTING in changes else []))
        self._transaction.settings_read()
        self.upstream.update(changes)
        if "search_path" in changes:
            self._checked_path = (self.path, self.actor.database)

    def _assignment(self, name: str, value: str, *, local: bool = False) -> bytes:
        values = split_path(value) or [""] if name == "search_path" else [value]
        quoted = ", ".join("E'" + each.replace("\\", "\\\\").replace("'", "''") + "'" for each in values)
        return f'SET {"LOCAL " if local else ""}"{name}" = {quoted}'.encode(self.codec, "replace")


def _remember(known: dict[str, str], names: Mapping[str, str]) -> None:
    """Past the cap, a message shows the oldest by its upstream name."""
    known.update(names)
    while len(known) > _MOST_NAMES:
        del known[next(iter(known))]
