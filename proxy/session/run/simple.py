"""A Query message that can't be sent as it is: its statements are judged and run one at a time.

PostgreSQL runs the statements of one Query in an implicit transaction. Here a hidden BEGIN and COMMIT stand for it,
and the transaction statements among them get the answers that they would have had.
"""

from functools import partial

from policy.admin import Change, columns
from policy.errors import Notice, SqlError
from policy.sql import Effect
from proxy.parsing.compiler import Administrative, Script, Sql, shifted
from proxy.session.forwarder import Forwarder
from proxy.session.judge.judge import Judge
from proxy.session.judge.plan import Plan
from proxy.session.parameters import Parameters
from proxy.session.relay import owed
from proxy.session.relay.link import OWN_NAME, Failure, Link
from proxy.session.relay.owed import Audience, Owed
from proxy.session.run.administration import Administration
from proxy.session.run.journal import Journal
from proxy.session.run.runner import Runner
from proxy.session.state import State
from proxy.wire import backend, frontend
from proxy.wire.messages import build_fields, notice_response, parse_fields

_NO_TRANSACTION = "25P01"
_ALREADY_IN_TRANSACTION = b"25001"


class Simple:
    def __init__(
        self,
        link: Link,
        state: State,
        judge: Judge,
        forwarder: Forwarder,
        runner: Runner,
        administration: Administration,
        journal: Journal,
        parameters: Parameters,
    ) -> None:
        self.cancelled = False
        self._link = link
        self._replies = link.replies
        self._state = state
        self._judge = judge
        self._forwarder = forwarder
        self._runner = runner
        self._administration = administration
        self._journal = journal
        self._parameters = parameters
        self._implicit = False
        self._offset = 0

    async def query(self, frame: bytes) -> None:
        text = frontend.read_query(frame)
        self.cancelled = self._implicit = False
        self._offset = 0
        self._parameters.hold()
        try:
            await self._runner.end_unnamed()
            verdict = await self._judge.judge(text)
            if isinstance(verdict, Plan) and self._forwarder.runs_whole(verdict):
                self._replies.write(self._parameters.release())
                self._link.send(self._forwarder.allowed_query(verdict, text, frame))
                return
            if isinstance(verdict, Plan) and len(verdict.parts) > 1:
                # The plan may have been made for another text of this shape.
                compiled = await self._judge.compile(self._judge.decode(text), {})
                verdict = compiled if isinstance(compiled, Script) else verdict
            tag = await (self._script(verdict) if isinstance(verdict, Script) else self._one(verdict, text, alone=True))
            if self._implicit:
                self._state.doubt(self._state.touched)
                await self._journal.commit(partial(self._link.query, b"COMMIT", Audience.CLIENT))
            elif self._link.unsynced:
                await self._journal.commit(self._link.sync)
            self._replies.write(tag + self._ready())
        except SqlError as error:
            await self.fail(await self._runner.refuse(shifted(error, self._offset), unnamed=True))
        except Failure as failure:
            await self.fail(_shifted(failure.frame, self._offset))

    async def fail(self, report: bytes) -> None:
        """End a Query or a FunctionCall whose transaction has failed."""
        await self._link.sync()
        if self._implicit and self._replies.in_block:
            await self._link.roll_back()
        self._implicit = False
        self._replies.write(report + self._ready())

    def _ready(self) -> bytes:
        replies = self._replies
        if not replies.in_block:
            self._journal.clear()
            self._state.doubt(self._state.touched)
        return self._parameters.release() + backend.ready(replies.status)

    async def _script(self, script: Script) -> bytes:
        tag = b""
        for piece in script.pieces:
            self._replies.write(tag)
            if self.cancelled:
                raise SqlError("57014", "canceling statement due to user request")
            self._offset = piece.offset
            text = piece.text.encode(self._state.codec, "replace")
            verdict = await self._judge.judge(text)
            if isinstance(verdict, Script) or (isinstance(verdict, Plan) and len(verdict.parts) > 1):
                raise SqlError("42601", "syntax error: the statements in this text can't be told apart")
            tag = await self._one(verdict, text, alone=False)
        return tag

    async def _one(self, verdict: Plan | Administrative, text: bytes, *, alone: bool) -> bytes:
        if isinstance(verdict, Administrative):
            await self._begin_if(not alone or isinstance(verdict.statement, Change))
            return await self._administer(verdict)
        await self._begin_if(not alone and not verdict.transactional)
        if verdict.borrows and not self._replies.failed:
            return await self._runner.borrowing.run(verdict, OWN_NAME)
        muted = self._within_implicit(verdict) if self._implicit and verdict.transactional else None
        self._link.unsynced = False
        expected = Owed(owed.QUERIED, reads_rows=verdict.queried.reads_rows, outline=verdict.outline, source=text)
        return await self._runner.run(verdict, frontend.query(verdict.text_for(text)), expected, muted)

    async def _begin_if(self, needed: bool) -> None:
        if (needed or self._state.journalled) and not self._replies.in_block:
            await self._link.query(b"BEGIN")
            self._implicit = True

    def _within_implicit(self, plan: Plan) -> bytes | None:
        """Meet a transaction statement. Returns the SQLSTATE of a warning that only the hidden BEGIN would cause."""
        if plan.effects & (Effect.SAVEPOINT | Effect.ROLLBACK_TO | Effect.CHAIN):
            raise SqlError(_NO_TRANSACTION, f"{_spelt_out(plan.parts[0])} can only be used in transaction blocks")
        self._implicit = False
        if Effect.BEGIN in plan.effects:
            return _ALREADY_IN_TRANSACTION
        self._replies.write(notice_response(Notice("there is no transaction in progress", "WARNING", _NO_TRANSACTION)))
        return None

    async def _administer(self, administrative: Administrative) -> bytes:
        statement = administrative.statement
        try:
            rows = await self._administration.run(statement)
        except SqlError as error:
            raise shifted(error, administrative.offset) from None
        if described := columns(statement):
            data = (backend.data_row(row, (), self._state.codec) for row in rows)
            self._replies.write(backend.row_description(described) + b"".join(data))
        return backend.command_complete(statement.tag)


def _spelt_out(part: Sql) -> str:
    effects = part.statement.effects
    if Effect.CHAIN in effects:
        return "COMMIT AND CHAIN" if Effect.COMMIT in effects else "ROLLBACK AND CHAIN"
    if Effect.ROLLBACK_TO in effects:
        return "ROLLBACK TO SAVEPOINT"
    return "RELEASE SAVEPOINT" if part.releases else "SAVEPOINT"


def _shifted(report: bytes, offset: int) -> bytes:
    fields = parse_fields(report[5:])
    if not offset or b"P" not in fields:
        return report
    return build_fields(b"E", fields | {b"P": b"%d" % (int(fields[b"P"]) + offset)})
