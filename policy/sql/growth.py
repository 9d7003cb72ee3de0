"""A bound on how far a short text may grow while it is compiled, for a caller that can't afford a large one.

The tree repeats the source of `SET (a, b) = ...`, and translation may copy an expression for each reference to it.
These may hide in a body that is an escaped string, so no look at the text beforehand could tell.
"""

from contextvars import ContextVar

REPEATED_TOKENS = 10_000
ADDED_CHARACTERS = 64 * 1024

_modest = ContextVar("modest", default=False)


class Outgrown(Exception):
    """No fault of the statement's: it must be compiled where there is more room."""


class _ModestGrowth:
    def __enter__(self) -> None:
        _modest.set(True)

    def __exit__(self, *_: object) -> None:
        _modest.set(False)


modest_growth = _ModestGrowth()
"""Within it, `check_growth` raises."""


def check_growth(amount: int, modest: int) -> None:
    if amount > modest and _modest.get():
        raise Outgrown
