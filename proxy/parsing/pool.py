"""Compiling large statements in other processes. The parser holds the GIL, so a thread would stall every session."""

import asyncio
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from policy.errors import SqlError
from policy.objects import Catalog
from proxy.monitor import Recorder
from proxy.names import NameMap
from proxy.parsing.compiler import Compiled, compile_apart, compile_text
from proxy.settings import Settings

INLINE_BYTES = 16 * 1024
_PROCESSES = 2


class ParserPool:
    def __init__(self, settings: Settings, recorder: Recorder) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def compile_at_once(self, text: str, names: NameMap, catalog: Catalog) -> Compiled | None:
        """None if the text must wait for a parser process."""
        return compile_text(text, names, catalog) if len(text) <= INLINE_BYTES else None

    async def compile(self, text: str, names: NameMap, catalog: Catalog) -> Compiled:
        if len(text) <= INLINE_BYTES:
            return compile_text(text, names, catalog)
        if self._pool is None:
            self._pool = ProcessPoolExecutor(_PROCESSES, multiprocessing.get_context("spawn"), _start_process)
        pool = self._pool
        try:
            result, missing = await asyncio.wrap_future(pool.submit(compile_apart, text, names, catalog.known))
        except (BrokenProcessPool, MemoryError):
            if pool is self._pool:
                self.close()
            raise SqlError("54000", "the statement is too large to analyse") from None
        catalog.missing |= missing
        if isinstance(result, SqlError):
            raise result
        return result

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)


def _start_process() -> None:
    """Yield to the worker's small statements, leave signals to the worker, and end with it."""
    os.nice(5)
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
