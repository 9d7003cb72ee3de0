"""One client's session: its parts wired together, and its life from login to the end."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace

from policy.errors import SqlError
from policy.login import eviction
from policy.records import SessionRecord
from policy.sql import Effect
from proxy.login.admission import Admission
from proxy.monitor import Limit
from proxy.session.fast import FastPath
from proxy.session.gate import Gate
from proxy.session.identity import Identity
from proxy.session.judge.judge import Judge
from proxy.session.judge.lookups import Lookups
from proxy.session.memory import Charge, Memory
from proxy.session.parameters import Parameters
from proxy.session.prepared import Statements
from proxy.session.relay.link import Link
from proxy.session.relay.replies import UPSTREAM_LOST, Replies
from proxy.session.relay.requests import WHOLE_BYTES, Requests
from proxy.session.revocation import Revocation
from proxy.session.services import Services
from proxy.session.slow.dispatch import SlowPath
from proxy.session.slow.journal import Journal
from proxy.session.transaction import Phase, Transaction
from proxy.session.wording import Wording
from proxy.wire.messages import error_response

_LAST_WORDS_SECONDS = 5.0
"""How long a client that doesn't read may keep the connection of a session that has ended."""
_GOODBYE_SECONDS = 1.0
"""How long a statement may still be parsed for a client that said goodbye without waiting for the answer."""


class Session:
    def __init__(self, services: Services, admission: Admission, ended: Callable[["Session"], None]) -> None:
        self.services = services
        self.address = admission.address
        self._admission = admission
        self._ended = ended
        self._client = client = admission.client
        self._upstream = upstream = admission.upstream
        self._started = time.time()
        self._over = False
        self._put_off: SqlError | None = None
        self._leaving: SqlError | None = None
        self._ddl_version: int | None = None
        self._client_full = False
        self._arriving: Charge | None = None

        transaction = Transaction(self._invalidated)
        self.transaction: Transaction = transaction
        self._replies: Replies = Replies(upstream.transport, self, client.write)
        self.link: Link = Link(upstream.transport, self._replies, transaction, upstream.pid)
        self.identity: Identity = Identity(services, transaction, self.link, admission)
        self.parameters: Parameters = Parameters(self.identity, upstream.parameters)
        memory = Memory(admission.actor.account, services.held, services.recorder, services.settings.max_prepared_bytes)
        self.statements: Statements = Statements(transaction, self.link, memory)
        self.lookups: Lookups = Lookups(self)
        self.judge: Judge = Judge(self)
        self.journal: Journal = Journal(self)
        self.revocation: Revocation = Revocation(self)
        self.gate: Gate = Gate(self)
        self.wording: Wording = Wording(self)
        self.slow: SlowPath = SlowPath(self)
        self.requests: Requests = Requests(client, self, FastPath(self))

    def start(self) -> None:
        self._client.set_protocol(self.requests)
        self._upstream.transport.set_protocol(self._replies)
        if self._client.is_closing() or self._upstream.transport.is_closing():
            self.end(None)
            return
        self.identity.begin(lambda: self.end(SqlError("57P03", "the session's role is not ready upstream; try again")))
        self._check_eviction()
        if self._admission.pending:
            self.requests.data_received(self._admission.pending)

    def record(self) -> SessionRecord:
        actor, transaction = self.identity.actor, self.transaction
        account = actor.account
        waiting = "idle in transaction (aborted)" if transaction.failed else "idle in transaction"
        busy = self._replies.pending or self.requests.task
        activity = "active" if busy else waiting if transaction.in_block else "idle"
        user, role = account.users[actor.user].name, account.roles[actor.primary].name
        database, pid = account.databases[actor.database].name, self.link.pid
        return SessionRecord(pid, user, role, actor.secondary, database, self.address, self._started, activity)

    def policy_changed(self) -> None:
        latest = self.services.store.accounts.get(self.identity.actor.account.id)
        if latest and (self._replies.pending or self.requests.task or not self.transaction.behind):
            self.revocation.note(latest)
        self.revocation.note(self.identity.actor.account)  # An inert statement may have used it without catching up.
        self.transaction.forget(policy=True)
        self._check_eviction()

    def _check_eviction(self) -> None:
        actor = self.identity.actor
        if reason := eviction(self.services.store.accounts.get(actor.account.id), actor.user, actor.database):
            self.end(reason)

    async def cancel(self) -> None:
        """Cancel the running statement. The next one waits, so that a slow cancel can't hit it."""
        if self.requests.task:
            self.link.cancel()
        if self._replies.pending and not self._over:
            self.requests.hold()
            try:
                await self._upstream.cancel()
            finally:
                self.requests.release()

    def leave(self, reason: SqlError) -> None:
        """End the session as soon as no transaction is open."""
        self._leaving = reason
        self._check_idle()

    def end(self, error: SqlError | None) -> None:
        """End the session now. Whatever is running is cancelled, and rolled back."""
        if self._over:
            return
        if self.transaction.phase is Phase.COMMITTING:
            # Its own change may be what ends it, and the client should hear that the change was made.
            self._put_off = self._put_off or error or UPSTREAM_LOST
            return
        self._over = True
        replies, upstream = self._replies, self._upstream
        if error is not None and replies.between_messages:
            replies.write(error_response(error, "FATAL", self.identity.codec))
        reusable = error is None and self.requests.at_rest and self.gate.reusable and not replies.lost
        self.requests.stop()
        replies.mute()
        if replies.pending and not replies.lost:
            self.services.in_background(upstream.cancel())
            upstream.close()
        elif reusable:
            upstream.release()
        else:
            upstream.terminate()
        replies.abandon()
        self.link.cancel()
        self.statements.clear()
        self._arriving = None
        if self._client.get_write_buffer_size():
            asyncio.get_running_loop().call_later(_LAST_WORDS_SECONDS, self._client.abort)
        self._client.close()
        self._admission.finished()
        self._ended(self)

    def expect(self, length: int) -> SqlError | None:
        """A long text has begun to arrive. If there is no room for it, the result is the reason."""
        memory = self.statements.memory
        if length > self.services.settings.max_statement_bytes + WHOLE_BYTES:
            return self.judge.too_long(length)
        if limit := memory.reached(own_cap=False):
            return memory.refusal(limit)
        self._arriving = Charge(memory, length)
        return None

    def attended(self) -> None:
        """The slow path is done with a message."""
        if self._arriving and self._replies.pending:
            self._replies.pending[-1] = replace(self._replies.pending[-1], charge=self._arriving)
        self._arriving = None
        if self._put_off:
            self.end(self._put_off)
        elif self._leaving:
            self._check_idle()

    def reply_too_large(self) -> None:
        self.services.recorder.limit_reached(self.identity.actor.account.name, Limit.REPLY_SIZE)
        self.end(SqlError("54000", "terminating connection because a query plan or a setting is too large"))

    def client_full(self, full: bool) -> None:
        if full != self._client_full and not self._over:
            self._client_full = full
            (self._replies.pause if full else self._replies.resume)()

    def client_left(self, violation: SqlError | None) -> None:
        """The client has sent its last message. Those before it are answered first."""
        if self._replies.pending and not self.requests.task and not self._over:
            self.link.when_drained(lambda: self.end(violation))
        else:
            self.end(violation)

    def client_lost(self, said_goodbye: bool) -> None:
        self._replies.mute()
        self.client_full(False)
        if not said_goodbye:
            self.end(None)
        elif self.requests.task:
            asyncio.get_running_loop().call_later(_GOODBYE_SECONDS, self.link.stop_work)

    def _invalidated(self, effects: Effect) -> None:
        self.identity.invalidated(effects)
        if Effect.DDL in effects:
            if self._ddl_version is None:
                self._ddl_version = self.identity.actor.account.version
            self._replies.when_idle(self._became_idle)

    def _became_idle(self) -> None:
        version, self._ddl_version = self._ddl_version, None
        if version is not None:
            # Other workers hear of the DDL from PostgreSQL, a moment later.
            store, account = self.services.store, self.identity.actor.account.id
            self.services.caches.drop(account)
            if (latest := store.accounts.get(account)) and latest.version != version:
                self.services.in_background(store.after_ddl(account, version))
        if self._leaving:
            asyncio.get_running_loop().call_soon(self._check_idle)

    def _check_idle(self) -> None:
        if self.requests.at_rest:
            self.end(self._leaving)
        else:
            self._replies.when_idle(self._became_idle)
