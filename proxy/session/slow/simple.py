"""A Query that the fast path would not take. If need be, its statements are judged and run one at a time.

PostgreSQL runs the statements of one Query in an implicit transaction. Here a hidden block stands for it, and the
transaction statements among them get the answers that they would have had.
"""

from collections.abc import Awaitable, Callable

from policy.admin import Change, columns
from policy.errors import Notice, SqlError
from policy.sql import Effect
from proxy.parsing.compiler import Administrative, Script, shifted
from proxy.session.judge.plan import Plan
from proxy.session.parts import Stage
from proxy.session.relay.link import OWN_NAME, Failure, cancelled
from proxy.session.slow.administration import Administration
from proxy.session.slow.runner import Runner
from proxy.session.transaction import CONTROL
from proxy.wire import backend, frontend
from proxy.wire.messages import notice_response, shift_position

Begin = Callable[[], Awaitable[None]]

_NO_TRANSACTION = "25P01"
_ALREADY_IN_TRANSACTION = b"25001"
_ONLY_IN_BLOCKS = {Effect.SAVEPOINT: "SAVEPOINT", Effect.ROLLBACK_TO: "ROLLBACK TO SAVEPOINT"}
_ONLY_IN_BLOCKS |= {end | Effect.CHAIN: f"{end.name} AND CHAIN" for end in (Effect.COMMIT, Effect.ROLLBACK)}


class Simple(Stage):
    async def query(self, frame: bytes) -> bytes:
        """Returns the end of the answer, unless that is left to PostgreSQL."""
        text, cancels = frontend.read_query(frame), self._link.cancels
        self._parameters.hold()
        self._statements.synced()
        await self._statements.close(b"")  # Even if the Query never reaches PostgreSQL.
        verdict = await self._judge.judge(text)
        if isinstance(verdict, Plan) and self._transaction.takes_whole(verdict):
            await self._gate.send(*verdict.query(text), verdict)
            return self._parameters.release()
        if isinstance(verdict, Plan) and len(verdict.parts) > 1:
            # The plan may have been made for another text of this shape.
            compiled = await self._judge.compile(self._judge.decode(text), {})
            verdict = compiled if isinstance(compiled, Script) else verdict
        async with self._gate.implicit_transaction() as begin:
            if isinstance(verdict, Script):
                tag = await self._script(verdict, begin, cancels)
            else:
                tag = await self._one(verdict, text, begin, alone=True)
        return tag + self._parameters.release() + backend.ready(self._transaction.status)

    async def _script(self, script: Script, begin: Begin, cancels: int) -> bytes:
        tag = b""
        for piece in script.pieces:
            self._link.replies.write(tag)
            if self._link.cancels != cancels:
                raise cancelled()
            text = piece.text.encode(self._identity.codec, "replace")
            try:
                verdict = await self._judge.judge(text)
                if isinstance(verdict, Script) or (isinstance(verdict, Plan) and len(verdict.parts) > 1):
                    raise SqlError("42601", "syntax error: the statements in this text can't be told apart")
                tag = await self._one(verdict, text, begin, alone=False)
            except SqlError as error:
                raise shifted(error, piece.offset) from None
            except Failure as failure:
                raise Failure(shift_position(failure.frame, piece.offset)) from None
        return tag

    async def _one(self, verdict: Plan | Administrative, text: bytes, begin: Begin, *, alone: bool) -> bytes:
        transaction = self._transaction
        if isinstance(verdict, Administrative):
            if transaction.implicit or not alone or isinstance(verdict.statement, Change):
                await begin()
            rows, statement = await Administration(self._session).run(verdict), verdict.statement
            if described := columns(statement):
                data = (backend.data_row(row, (), self._identity.codec) for row in rows)
                self._link.replies.write(backend.row_description(described) + b"".join(data))
            return backend.command_complete(statement.tag)
        if transaction.implicit or not (alone or verdict.transactional):
            await begin()
        muted = self._within_hidden(verdict) if transaction.hidden and verdict.transactional else None
        return await Runner(self._session).run(*verdict.query(text), verdict, OWN_NAME, muted)

    def _within_hidden(self, plan: Plan) -> bytes | None:
        """Meet a transaction statement. Returns the SQLSTATE of a warning that only the hidden BEGIN would cause."""
        if (
            words := "RELEASE SAVEPOINT"
            if plan.parts[0].releases
            else _ONLY_IN_BLOCKS.get(plan.effects & (CONTROL | Effect.CHAIN))
        ):
            raise SqlError(_NO_TRANSACTION, f"{words} can only be used in transaction blocks")
        if Effect.BEGIN in plan.effects:
            return _ALREADY_IN_TRANSACTION
        warning = Notice("there is no transaction in progress", "WARNING", _NO_TRANSACTION)
        self._link.replies.write(notice_response(warning))
        return None
