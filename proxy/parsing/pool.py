"""Where a text is compiled. The parser holds the GIL, so a long text in a thread would stall every session."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql.growth import Outgrown, modest_growth
from proxy.monitor import Limit, Recorder
from proxy.names import NameMap
from proxy.parsing import transfer
from proxy.parsing.compiler import Compiled, compile_text
from proxy.parsing.lanes import Lane, lanes_within
from proxy.parsing.turns import LoopShares, Turns
from proxy.settings import Settings

INLINE_BYTES = 16 * 1024


class ParserPool:
    def __init__(self, settings: Settings, recorder: Recorder) -> None:
        self._recorder = recorder
        self._memory = settings.max_parser_memory
        self._lanes = lanes_within(self._memory)
        self._turns = [Turns() for _ in self._lanes]
        self._shares = LoopShares()
        self._parent: _Parent | None = None
        self._closed = False

    def compile_at_once(self, text: str, names: NameMap, catalog: Catalog) -> Compiled | None:
        """None if the text must wait: for a parser process, or for its account's turn."""
        if len(text) > INLINE_BYTES or not self._shares.has_time(names.account.id):
            return None
        return self._inline(text, names, catalog)

    async def compile(self, text: str, names: NameMap, catalog: Catalog) -> Compiled:
        """To cancel it stops the work."""
        if len(text) <= INLINE_BYTES:
            await self._shares.wait(names.account.id)
            if compiled := self._inline(text, names, catalog):
                return compiled
        self._shares.seen(names.account.id)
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
        started = time.perf_counter()
        try:
            with modest_growth:
                return compile_text(text, names, catalog)
        except Outgrown:
            return None
        finally:
            self._shares.charge(names.account.id, time.perf_counter() - started)

    async def _apart(self, text: str, names: NameMap, catalog: Catalog) -> transfer.Answer:
        for number, lane in enumerate(self._lanes):
            if len(text) <= lane.longest_text:
                async with self._turns[number].take(names.account.id):
                    with self._child(number) as connection, suppress(EOFError, ConnectionError):
                        return await transfer.ask(connection, text, names, catalog.known)
        return SqlError(
            "54000",
            "the statement is too large to analyse",
            detail=f"The parser has {self._memory >> 20} MB of memory, and {self._lanes[-1].seconds:.0f} s for each.",
            hint="Split it, send the data as parameters or with COPY, or ask the operator to raise max_parser_memory.",
        ), set()

    @contextmanager
    def _child(self, lane: int) -> Iterator[socket.socket]:
        if self._closed:
            raise SqlError("57P01", "the proxy is shutting down")
        try:
            parent, connection = self._fork(lane)
        except OSError as error:
            raise SqlError("53000", f"could not start a parser process: {error.strerror}") from None
        try:
            yield connection
        finally:
            connection.close()
            parent.stop(lane)

    def _fork(self, lane: int) -> tuple["_Parent", socket.socket]:
        if self._parent is not None:
            try:
                return self._parent, self._parent.fork(lane)
            except (ConnectionError, BlockingIOError):
                self._parent.end()
                self._parent = None
        self._parent = _Parent(self._lanes)
        return self._parent, self._parent.fork(lane)


class _Parent:
    """The process that forks the parser processes. It ends them, and itself, when the worker goes."""

    def __init__(self, lanes: Sequence[Lane]) -> None:
        self._control, theirs = socket.socketpair()
        self._control.setblocking(False)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "proxy.parsing.process", str(theirs.fileno()), json.dumps(lanes)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # out of reach of the terminal's signals
            )

    def fork(self, lane: int) -> socket.socket:
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._control, [bytes([lane])], [theirs.fileno()])
            except OSError:
                ours.close()
                raise
        ours.setblocking(False)
        return ours

    def stop(self, lane: int) -> None:
        with suppress(OSError):
            self._control.send(bytes([lane]))

    def end(self) -> None:
        self._control.close()
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
