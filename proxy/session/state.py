"""A session's role, database, search path and encoding.

They live in upstream settings, so SET LOCAL, savepoints and rollback work on them as PostgreSQL has it. The proxy
doesn't replay those rules. After a statement that may have changed something, it doubts what it knows; before the
next verdict it reads the settings back, and puts right whatever tenant code had no business changing.
"""

import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace

from policy.errors import Notice, SqlError
from policy.login import eviction, holds
from policy.model import Account, Actor, Role
from policy.sql import Effect
from policy.sql.settings import codec_for
from proxy.login.admission import Admission
from proxy.names import NameMap, client_path, split_path, upstream_path
from proxy.naming import DATABASE_SETTING, ROLE_SETTING, upstream_schema
from proxy.session.judge.cache import ENTRY_BYTES, Context, Shelf
from proxy.session.relay import owed
from proxy.session.relay.link import Ended, Link, Own
from proxy.session.relay.owed import Audience, Exchange, Owed
from proxy.session.services import Services
from proxy.wire import frontend
from proxy.wire.messages import notice_response

_LEASE_PATIENCE = 3.0
_SETTINGS = Effect.SETTINGS | Effect.RESET_ALL | Effect.DISCARD_ALL | Effect.PROCEDURAL
_CATALOG = Effect.DDL | Effect.DISCARD_ALL | Effect.PROCEDURAL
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


class State:
    def __init__(self, services: Services, link: Link, admission: Admission) -> None:
        self.actor = actor = admission.actor
        self.login = self.choice = self._lasting = Choice(actor.primary, actor.secondary, actor.database)
        self.context: Context | None = None
        """Set only while everything here is known to be current. The fast path needs it."""
        self.private: Shelf | None = None
        """Set while the session sees another catalog than others do: its own DDL, or temporary tables."""
        self.touched = Effect.NONE
        """What the open transaction may have changed, and its end may change back."""
        self.fragile = False
        """The transaction is touched, and may end with no statement that says so."""
        self.journalled = False
        """Policy changes wait for the commit, which must not slip by on the fast path."""
        self.drafted_roles: Callable[[], Awaitable[Mapping[int, Role]]] | None = None
        """While `journalled`, gives the roles that there will be after the commit. A policy may name those."""
        self.own_schemas: dict[str, str] = {}
        """Schemas that this session has made, and that others may not see yet."""
        self.long_channels: dict[str, str] = {}
        """The client's names for the channels whose upstream names are digests."""
        self.on_ddl: Callable[[], None] = lambda: None
        self._services = services
        self._link = link
        self._doubted = Effect.NONE
        self._settling = False
        self._checked_path = ("", 0)
        self._chosen = {self.choice.setting(): self.choice}
        self.encoding = admission.upstream.parameters["client_encoding"]
        self.codec = codec_for(self.encoding)
        self._upstream = {
            "client_encoding": self.encoding,
            "standard_conforming_strings": "on",
            "role": "none",
            ROLE_SETTING: "",
            DATABASE_SETTING: str(actor.database),
            "search_path": upstream_path(admission.client_path, self.names()),
        }

    @property
    def path(self) -> str:
        return self._upstream["search_path"]

    def upstream(self, setting: str) -> str:
        return self._upstream[setting]

    @property
    def leased(self) -> bool:
        return time.monotonic() < self._services.store.lease_until

    @property
    def upstream_database(self) -> str:
        return self._services.store.naming.upstream_database(self.actor.account.databases[self.actor.database])

    def names(self) -> NameMap:
        store, account = self._services.store, self.actor.account
        database, user = account.databases[self.actor.database], account.users[self.actor.user]
        crowded = database.adopted_from in self._services.crowded
        return NameMap(store.naming, account, database, user, store.builtins, crowded)

    def shelf(self) -> Shelf:
        return self.private or self._services.shelves.of(self.actor.account.id)

    def current_context(self) -> Context:
        return self.shelf().context(self.actor, self.path, self.codec, self._names_for_new_context)

    def _names_for_new_context(self) -> NameMap:
        self._services.shelves.charge(self.actor.account.id, ENTRY_BYTES)
        return self.names()

    def schemas(self) -> dict[str, str]:
        """The client's names for upstream schemas, as far as they are known."""
        public = {upstream_schema(database, "public"): "public" for database in self.actor.account.databases.values()}
        return public | self._services.shelves.of(self.actor.account.id).schemas | self.own_schemas

    def begin(self, failed: Callable[[], None]) -> None:
        """Take on the role of the login, without making the client's first statement wait for it."""
        changes = self._differences()
        self._upstream.update(changes)
        script = b";".join(self._assignment(name, value) for name, value in changes.items())
        exchange = Exchange(Audience.PROXY)
        expected = Owed(owed.QUERIED, lambda _: failed() if exchange.error else None, exchange, True, True)
        self._link.send(frontend.query(script), expected)
        if self._services.store.accounts.get(self.actor.account.id) is self.actor.account:
            self.context = self.current_context()

    def forget(self) -> None:
        """The account's policy or catalog has changed."""
        self.context = None
        if self.private is not None:
            self.private = Shelf()

    def doubt(self, effects: Effect) -> None:
        """A statement with these effects is on its way, or the transaction that had them may be ending."""
        if not effects:
            return
        self.context = None
        self._doubted |= effects
        self.touched |= effects
        self.fragile = False
        if effects & _CATALOG:
            self.private = Shelf()
        if effects & Effect.DDL:
            self.on_ddl()

    def reported(self, name: str, value: str) -> None:
        """PostgreSQL has reported a setting. A trigger may have changed it behind the proxy's back."""
        if name == "client_encoding":
            self._adopt_encoding(value)
        if name in self._upstream and self._upstream[name] != value and not self._settling:
            self.doubt(Effect.SETTINGS)

    async def settle(self) -> None:
        """Bring everything up to date. Nothing may be owed. Returns without a pause after the last check."""
        store, replies = self._services.store, self._link.replies
        self._settling = True
        try:
            while True:
                if not self.leased and not await store.wait_for_lease(_LEASE_PATIENCE):
                    raise SqlError(
                        "57P03",
                        "Rolegate has lost touch with its policy store, and allows nothing until it is back",
                        hint="Try again in a few seconds.",
                    )
                account = store.accounts.get(self.actor.account.id)
                if account is None or replies.lost:
                    raise Ended(eviction(account, self.actor.user, self.actor.database))
                if replies.failed:
                    # Only the way out of the transaction can run, and the settings can't be read.
                    self._adopt(account)
                    return
                if self._doubted & _SETTINGS:
                    await self._read_back()
                    continue
                self._adopt(account)
                if changes := self._differences():
                    self._warn_of_lexing(changes)
                    await self._assign(changes)
                    continue
                break
        finally:
            self._settling = False
        self._doubted = Effect.NONE
        if not replies.in_block and not self._link.unsynced:
            self.touched = Effect.NONE
            self._chosen = {self.choice.setting(): self.choice}
        self.fragile = bool(self.touched) and not replies.in_block
        self.context = None if self.journalled else self.current_context()

    async def choose(self, choice: Choice) -> None:
        """Change role or database, as a part of the client's transaction."""
        self._chosen[choice.setting()] = choice
        self.doubt(Effect.SETTINGS)
        assignment = self._assignment(ROLE_SETTING, choice.setting(), local=choice.local)
        await self._link.ask(Own(assignment), audience=Audience.PROXY_WITH_NOTICES)
        await self.settle()

    def discarded(self) -> None:
        self.choice = self._lasting = self.login
        self._chosen.clear()

    async def _read_back(self) -> None:
        values = [row[0] or b"" for row in await self._link.ask(*_SHOW)]
        self._doubted &= ~_SETTINGS
        self._adopt_encoding(values[0].decode())
        self._upstream = {
            name: value.decode(self.codec, "replace") for name, value in zip(_READ_BACK, values, strict=True)
        }
        # A value that the proxy didn't write comes from RESET ALL or from tenant code, and counts for nothing.
        unchanged = self.choice if self._link.replies.in_block else self._lasting
        self.choice = self._chosen.get(self._upstream[ROLE_SETTING], unchanged)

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
            if not self._link.replies.failed:
                notice = Notice("your primary role was revoked or dropped; the session goes on as PUBLIC")
                self._link.replies.write(notice_response(notice, self.codec))
        self.actor = Actor(account, self.actor.user, choice.primary, choice.secondary, choice.database)
        if not self._link.replies.failed:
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
        changes = {name: value for name, value in wanted.items() if self._upstream[name] != value}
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
                message = f"{name} = {self._upstream[name]} is not supported, and is {changes[name]} again"
                self._link.replies.write(notice_response(Notice(message, "WARNING", "01000"), self.codec))

    async def _assign(self, changes: dict[str, str]) -> None:
        self.context = None
        self.touched |= Effect.SETTINGS
        self._doubted |= Effect.SETTINGS
        # A path or a choice that was local to the transaction must stay so. Its end brings another look.
        local = {"search_path": self._link.replies.in_block, ROLE_SETTING: self.choice.local}
        statements = (Own(self._assignment(n, value, local=local.get(n, False))) for n, value in changes.items())
        await self._link.ask(*statements, *([_REGISTER] if DATABASE_SETTING in changes else []))
        self._doubted &= ~Effect.SETTINGS
        self._upstream.update(changes)
        if "search_path" in changes:
            self._checked_path = (self.path, self.actor.database)

    def _assignment(self, name: str, value: str, *, local: bool = False) -> bytes:
        values = split_path(value) or [""] if name == "search_path" else [value]
        quoted = ", ".join("E'" + each.replace("\\", "\\\\").replace("'", "''") + "'" for each in values)
        return f'SET {"LOCAL " if local else ""}"{name}" = {quoted}'.encode(self.codec, "replace")
