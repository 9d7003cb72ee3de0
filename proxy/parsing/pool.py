"""Where a text is compiled. The parser holds the GIL, so a long text in a thread would stall every session."""

import time
from contextlib import closing, suppress

from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql.growth import Outgrown, modest_growth
from proxy.monitor import Limit, Recorder
from proxy.names import NameMap
from proxy.parsing import transfer
from proxy.parsing.compiler import Compiled, compile_text
from proxy.parsing.lanes import lanes_within
from proxy.parsing.parent import Parent
from proxy.parsing.turns import LoopShares, Turns
from proxy.settings import Settings

INLINE_BYTES = 16 * 1024
_INLINE_BYTES_AT_START = 2 * INLINE_BYTES
"""While the processes start, which takes a busy machine a second or two."""


class ParserPool:
    def __init__(self, settings: Settings, recorder: Recorder) -> None:
        self._recorder = recorder
        self._lanes = lanes_within(settings.max_parser_memory)
        self._turns = [Turns() for _ in self._lanes]
        self._shares = LoopShares()
        self._parent: Parent | None = None
        self._closed = False

    def compile_at_once(self, text: str, names: NameMap, catalog: Catalog) -> Compiled | None:
        """None if the text must wait: for a parser process, or for its account's turn."""
        if len(text) > INLINE_BYTES or not self._shares.has_time(names.account.id):
            return None
        return self._inline(text, names, catalog)

    async def compile(self, text: str, names: NameMap, catalog: Catalog) -> Compiled:
        """To cancel it stops the work."""
        if len(text) <= INLINE_BYTES or (len(text) <= _INLINE_BYTES_AT_START and self._started().is_starting()):
            await self._shares.wait(names.account.id)
            if compiled := self._inline(text, names, catalog):
                return compiled
        self._shares.seen(names.account.id, time.monotonic())
        outcome, missing = await self._apart(text, names, catalog)
        catalog.missing |= missing
        if not isinstance(outcome, SqlError):
            return outcome
        if outcome.sqlstate == "54000":
            self._recorder.limit_reached(names.account.name, Limit.PARSER_MEMORY)
        try:
            raise outcome
        finally:
            del outcome  # Its traceback holds this frame, and such a cycle would keep the text.

    def close(self) -> None:
        self._closed = True
        if self._parent is not None:
            self._parent.end()

    def _inline(self, text: str, names: NameMap, catalog: Catalog) -> Compiled | None:
        """None for a short text that would grow large, which needs a parser process's limits as a long one does."""
        started = time.monotonic()
        try:
            with modest_growth:
                return compile_text(text, names, catalog)
        except Outgrown:
            return None
        finally:
            self._shares.charge(names.account.id, started)

    async def _apart(self, text: str, names: NameMap, catalog: Catalog) -> transfer.Answer:
        for number, lane in enumerate(self._lanes):
            if len(text) <= lane.longest_text:
                async with self._turns[number].take(names.account.id):
                    if answer := await self._in_lane(number, text, names, catalog):
                        return answer
        most = self._lanes[-1]
        return SqlError(
            "54000",
            "the statement is too large to analyse",
            detail=f"A statement may take {most.memory >> 20} MB of memory and {most.seconds:.0f} s of processor time.",
            hint="Split it, send the data as parameters or with COPY, or ask the operator to raise max_parser_memory.",
        ), set()

    async def _in_lane(self, lane: int, text: str, names: NameMap, catalog: Catalog) -> transfer.Answer | None:
        """None if the text is too much for the lane. To lose the parent is no fault of the text's, so it goes again."""
        for _ in range(2):
            parent = self._started()
            try:
                with suppress(EOFError, ConnectionError), closing(parent.fork(lane)) as connection:
                    return await transfer.ask(connection, text, names, catalog.known)
            except OSError as error:
                raise _unavailable(error.strerror) from None
            finally:
                parent.stop(lane)
            if not parent.is_gone():
                return None
        raise _unavailable("it ended at once")

    def _started(self) -> Parent:
        if self._closed:
            raise SqlError("57P01", "the proxy is shutting down")
        if self._parent is not None and self._parent.is_gone():
            self._parent.end()
            self._parent = None
        try:
            self._parent = self._parent or Parent(self._lanes)
        except OSError as error:
            raise _unavailable(error.strerror) from None
        return self._parent


def _unavailable(reason: str | None) -> SqlError:
    return SqlError("53000", f"could not start a parser process: {reason}")
