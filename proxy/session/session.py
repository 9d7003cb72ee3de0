"""One client's session: its parts wired together, and its life from login to the end."""

import asyncio
import time
from collections.abc import Callable, Coroutine

from policy.errors import SqlError
from policy.login import eviction
from policy.records import SessionRecord
from proxy.login.admission import Admission
from proxy.session.forwarder import Forwarder
from proxy.session.judge.judge import Judge
from proxy.session.parameters import Parameters
from proxy.session.relay.link import UPSTREAM_LOST, Link
from proxy.session.relay.replies import Replies
from proxy.session.relay.requests import Requests
from proxy.session.run.careful import Careful
from proxy.session.services import Services
from proxy.session.state import State
from proxy.session.statements import Statements
from proxy.session.wording import Wording
from proxy.wire import frontend
from proxy.wire.messages import error_response

_LAST_WORDS_SECONDS = 5.0
"""How long a client that doesn't read may keep the connection of a session that has ended."""


class Session:
    def __init__(self, services: Services, admission: Admission, ended: Callable[["Session"], None]) -> None:
        self._services = services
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

        self._replies = replies = Replies(upstream.transport, client.write, self)
        self._link = link = Link(upstream.transport, replies, upstream.pid)
        self.state = state = State(services, link, admission)
        state.on_ddl = self._note_ddl
        parameters = Parameters(state, upstream.parameters)
        self.reword = Wording(services, state, parameters).reword
        self._statements = statements = Statements()
        judge = Judge(services, link, state, admission.address)
        self._forwarder = forwarder = Forwarder(link, state, judge, statements)
        self._careful = Careful(services, link, state, judge, forwarder, statements, parameters, admission.address)
        fast = {
            frontend.QUERY: forwarder.query,
            frontend.PARSE: forwarder.parse,
            frontend.BIND: forwarder.bind,
            frontend.DESCRIBE: forwarder.describe,
            frontend.EXECUTE: forwarder.execute,
            frontend.CLOSE: forwarder.close,
            frontend.SYNC: forwarder.sync,
        }
        largest = services.settings.max_statement_bytes
        self._requests = Requests(client, link, services.store.lease, fast, forwarder.run, self, largest)

    def start(self) -> None:
        self._client.set_protocol(self._requests)
        self._upstream.transport.set_protocol(self._replies)
        if self._client.is_closing() or self._upstream.transport.is_closing():
            self.end(None)
            return
        self.state.begin(lambda: self.end(SqlError("57P03", "the session's role is not ready upstream; try again")))
        self.policy_changed()
        if self._admission.pending:
            self._requests.data_received(self._admission.pending)

    def record(self) -> SessionRecord:
        actor, replies = self.state.actor, self._replies
        account = actor.account
        waiting = "idle in transaction (aborted)" if replies.failed else "idle in transaction"
        activity = "active" if replies.owed or self._requests.task else waiting if replies.in_block else "idle"
        user, role = account.users[actor.user].name, account.roles[actor.primary].name
        database, address = account.databases[actor.database].name, self._admission.address
        return SessionRecord(
            self._upstream.pid, user, role, actor.secondary, database, address, self._started, activity
        )

    def policy_changed(self) -> None:
        actor = self.state.actor
        if reason := eviction(self._services.store.accounts.get(actor.account.id), actor.user, actor.database):
            self.end(reason)

    async def cancel(self) -> None:
        """Cancel the running statement. The next one waits, so that a slow cancel can't hit it."""
        if self._requests.task:
            self._careful.cancel()
        if self._replies.owed and not self._over:
            self._requests.hold()
            try:
                await self._upstream.cancel()
            finally:
                self._requests.release()

    def leave(self, reason: SqlError) -> None:
        """End the session as soon as no transaction is open."""
        self._leaving = reason
        self._check_idle()

    def end(self, error: SqlError | None) -> None:
        """End the session now. Whatever is running is cancelled, and rolled back."""
        if self._over:
            return
        if self._careful.journal.committing:
            # Its own change may be what ends it, and the client should hear that the change was made.
            self._put_off = self._put_off or error or UPSTREAM_LOST
            return
        self._over = True
        replies, upstream = self._replies, self._upstream
        if error is not None and replies.between_messages:
            replies.write(error_response(error, "FATAL", self.state.codec))
        reusable = error is None and self._at_rest() and not self._forwarder.lingering and not replies.lost
        self._requests.stop()
        replies.write = _discard
        if replies.owed and not replies.lost:
            self._services.in_background(upstream.cancel())
            upstream.close()
        elif reusable:
            upstream.release()
        else:
            upstream.terminate()
        self._link.abandon()
        self._statements.clear()
        if self._client.get_write_buffer_size():
            asyncio.get_running_loop().call_later(_LAST_WORDS_SECONDS, self._client.abort)
        self._client.close()
        self._admission.finished()
        self._ended(self)

    def carefully(self, frame: bytes) -> Coroutine[None, None, bool]:
        return self._careful.handle(frame)

    def oversized(self, kind: int, length: int) -> Coroutine[None, None, bool]:
        return self._careful.oversized(kind, length)

    def attended(self) -> None:
        if self._put_off:
            self.end(self._put_off)
        elif self._leaving:
            self._check_idle()

    def distrust(self) -> None:
        self.state.context = None

    def copy_began(self) -> None:
        asyncio.get_running_loop().call_soon(self._requests.go_on)

    def client_full(self, full: bool) -> None:
        if full != self._client_full and not self._over:
            self._client_full = full
            (self._replies.pause if full else self._replies.resume)()

    def upstream_full(self, full: bool) -> None:
        (self._requests.hold if full else self._requests.release)()

    def client_left(self, violation: SqlError | None) -> None:
        """The client has sent its last message. Those before it are answered first."""
        if self._replies.owed and not self._requests.task and not self._over:
            self._link.write(frontend.FLUSH_MESSAGE)
            self._replies.on_drained = lambda: self.end(violation)
        else:
            self.end(violation)

    def client_lost(self, said_goodbye: bool) -> None:
        self._replies.write = _discard
        self.client_full(False)
        if not said_goodbye:
            self.end(None)

    def upstream_lost(self) -> None:
        self._link.abandon()
        self.end(None if self._replies.fatal else UPSTREAM_LOST)

    def _at_rest(self) -> bool:
        requests = self._requests
        return self._replies.at_rest and not self._link.unsynced and not requests.task and requests.between_messages

    def _note_ddl(self) -> None:
        if self._ddl_version is None:
            self._ddl_version = self.state.actor.account.version
        self._replies.on_idle = self._became_idle

    def _became_idle(self) -> None:
        version, self._ddl_version = self._ddl_version, None
        if version is not None:
            # Other workers hear of the DDL from PostgreSQL, a moment later.
            store, account = self._services.store, self.state.actor.account.id
            self._services.shelves.drop(account)
            if (latest := store.accounts.get(account)) and latest.version != version:
                self._services.in_background(store.after_ddl(account, version))
        if self._leaving:
            asyncio.get_running_loop().call_soon(self._check_idle)

    def _check_idle(self) -> None:
        if self._at_rest():
            self.end(self._leaving)
        else:
            self._replies.on_idle = self._became_idle


def _discard(data: bytes) -> None:
    """Stands in for writing to a client that has gone."""
