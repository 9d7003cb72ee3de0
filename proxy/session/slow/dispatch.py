"""The way into the slow path: wait for the pipeline, hand the message on, and turn a refusal into an error."""

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.model import Placement
from proxy.session.parts import Stage
from proxy.session.relay.link import Failure
from proxy.session.relay.pending import QUERIED, Pending
from proxy.session.slow.extended import Extended
from proxy.session.slow.simple import Simple
from proxy.session.transaction import SKIPPING
from proxy.wire import backend, frontend
from proxy.wire.frontend import BIND, DESCRIBE, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC, Violation
from proxy.wire.messages import error_response

_EXTENDED = {PARSE: Extended.parse, BIND: Extended.bind, DESCRIBE: Extended.describe}
_EXTENDED |= {EXECUTE: Extended.execute, SYNC: Extended.sync}
_FUNCTION_CALL = "FUNCTION CALL"
_EVEN_IF_ABORTED = ("22021", "26000", "42601")
"""PostgreSQL decodes a text, parses it, and finds a Bind's statement before it looks at the transaction's state."""


class SlowPath(Stage):
    async def handle(self, frame: bytes, refusal: SqlError | None = None) -> bool:
        """Returns whether the message went upstream, so that the rest of a streamed one must follow."""
        await self._link.drain()
        kind = frame[0]
        if kind == frontend.FLUSH or (self._transaction.pipeline is SKIPPING and kind != SYNC):
            return False
        try:
            if refusal is not None:
                raise refusal
            if kind == QUERY:
                self._link.replies.write(await Simple(self._session).query(frame))
            elif kind == FUNCTION_CALL:
                await self._call_function(frame)
            else:
                await _EXTENDED[kind](Extended(self._session), frame)
            return True
        except Violation:
            raise
        except SqlError as error:
            report = await self._refuse(error, unnamed=kind == QUERY or frame[:6:5] == b"P\0")
        except Failure as failure:
            report = failure.frame
        if kind in (QUERY, FUNCTION_CALL, SYNC):
            await self._link.recover()
            self._statements.synced()
            report += self._parameters.release() + backend.ready(self._transaction.status)
        else:
            self._transaction.skip()
        self._link.replies.write(report)
        return False

    async def _refuse(self, error: SqlError, *, unnamed: bool) -> bytes:
        """Fail the transaction with `error`. Returns the ErrorResponse."""
        error.let_go()
        if unnamed:
            self._statements.remove(b"")
        own_reason = await self._link.abort(unnamed=unnamed)
        if own_reason is not None and error.sqlstate not in _EVEN_IF_ABORTED:
            return own_reason
        return error_response(error, codec=self._identity.codec)

    async def _call_function(self, frame: bytes) -> None:
        """Only the large object interface is called this way. PostgreSQL checks who may use which object."""
        oid, builtins = frontend.read_function(frame), self._services.store.builtins
        actor = (await self._identity.refresh()).actor
        if oid not in builtins.large_object_functions:
            error = SqlError(INSUFFICIENT_PRIVILEGE, "permission denied: a FunctionCall may only use large objects")
            raise self._judge.refusal(error, _FUNCTION_CALL, "")
        if self._transaction.implicit:
            raise SqlError("0A000", "a FunctionCall can't end a pipeline; send Sync first")
        if actor.account.databases[actor.database].placement is Placement.SHARED:
            frame = frame[:5] + builtins.function_call_map.get(oid, oid).to_bytes(4) + frame[9:]
        await self._gate.send(frame, Pending(QUERIED))
        self._services.recorder.tally(actor.account.name, "allow", _FUNCTION_CALL).count += 1
