"""Pacing for whatever is asked again until it is so."""

import asyncio
import time
from collections.abc import AsyncIterator


async def attempts(patience: float, *, longest: float = 0.05) -> AsyncIterator[float]:
    """Yield the seconds waited so far: at once, then after growing pauses, and last when `patience` has run out."""
    began = time.monotonic()
    pause = 0.001
    while True:
        waited = time.monotonic() - began
        yield waited
        if waited >= patience:
            return
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, longest)
