"""The way into the careful path: wait for the pipeline, hand the message on, and turn a refusal into an error."""

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.model import Placement
from proxy.session.forwarder import Forwarder
from proxy.session.judge.judge import Judge
from proxy.session.parameters import Parameters
from proxy.session.relay import owed
from proxy.session.relay.link import Failure, Link
from proxy.session.relay.owed import Owed
from proxy.session.run.administration import Administration
from proxy.session.run.borrowing import Borrowing
from proxy.session.run.extended import Extended
from proxy.session.run.journal import Journal
from proxy.session.run.runner import Runner
from proxy.session.run.simple import Simple
from proxy.session.services import Services
from proxy.session.state import State
from proxy.session.statements import Statements
from proxy.wire import frontend
from proxy.wire.frontend import BIND, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC, Violation

_FUNCTION_CALL = "FUNCTION CALL"


class Careful:
    def __init__(
        self,
        services: Services,
        link: Link,
        state: State,
        judge: Judge,
        forwarder: Forwarder,
        statements: Statements,
        parameters: Parameters,
        address: str,
    ) -> None:
        self._services = services
        self._link = link
        self._state = state
        self._judge = judge
        self.journal = journal = Journal(services, link, state, judge.lookups, address)
        borrowing = Borrowing(services.store.session_key, link, state, judge, forwarder)
        self._runner = runner = Runner(link, state, judge, forwarder, statements, journal, borrowing)
        administration = Administration(services, link, state, judge, journal, address)
        self._simple = Simple(link, state, judge, forwarder, runner, administration, journal, parameters)
        self._extended = Extended(link, state, judge, forwarder, runner, administration, journal, statements)

    def cancel(self) -> None:
        self._simple.cancelled = True
        if self.journal.cancelled and not self.journal.cancelled.done():
            self.journal.cancelled.set_result(None)

    async def handle(self, frame: bytes) -> bool:
        """Returns whether the message went upstream, so that the rest of a streamed one must follow."""
        await self._link.drain()
        kind = frame[0]
        if kind == SYNC:
            await self._extended.sync()
            return True
        if self._link.replies.skipping:
            return False
        try:
            if kind == QUERY:
                await self._simple.query(frame)
            elif kind == PARSE:
                await self._extended.parse(frame)
            elif kind == BIND:
                await self._extended.bind(frame)
            elif kind == EXECUTE:
                await self._extended.execute(frame)
            else:
                await self._call_function(frame)
        except Violation:
            raise
        except SqlError as error:
            await self._fail(kind, await self._runner.refuse(error, unnamed=kind == PARSE and frame[5] == 0))
        except Failure as failure:
            await self._fail(kind, failure.frame)
        else:
            return True
        return False

    async def oversized(self, kind: int, length: int) -> bool:
        await self._link.drain()
        if not self._link.replies.skipping:
            error = self._judge.too_long(length)
            await self._fail(kind, await self._runner.refuse(error, unnamed=kind == QUERY))
        return False

    async def _fail(self, kind: int, report: bytes) -> None:
        if kind in (QUERY, FUNCTION_CALL):
            await self._simple.fail(report)
        else:
            self._link.replies.write(report)
            self._link.replies.skipping = True

    async def _call_function(self, frame: bytes) -> None:
        """Only the large object interface is called this way. PostgreSQL checks who may use which object."""
        oid, builtins = frontend.read_function(frame), self._services.store.builtins
        await self._state.settle()
        if oid not in builtins.large_object_functions:
            error = SqlError(INSUFFICIENT_PRIVILEGE, "permission denied: a FunctionCall may only use large objects")
            raise self._judge.refusal(error, _FUNCTION_CALL, "")
        if self._state.journalled and not self._link.replies.in_block:
            raise SqlError("0A000", "a FunctionCall can't end a pipeline that changes the policy; send Sync first")
        self._services.recorder.tally(self._state.actor.account.name, "allow", _FUNCTION_CALL).count += 1
        if self._state.fragile:
            self._state.doubt(self._state.touched)
        actor = self._state.actor
        if actor.account.databases[actor.database].placement is Placement.SHARED:
            frame = frame[:5] + builtins.function_call_map.get(oid, oid).to_bytes(4) + frame[9:]
        self._link.unsynced = False
        self._link.send(frame, Owed(owed.QUERIED))
