"""How a worker's memory for parsing is divided. A lane runs one statement at a time, within limits of its own."""

from typing import NamedTuple

_MB = 1024 * 1024
_PARENT_MEMORY = 48 * _MB
"""For the process that forks the others."""


class Lane(NamedTuple):
    longest_text: int
    memory: int
    seconds: float
    """Of processor time."""
    niceness: int
    answer_bytes: int
    """How much text may go back to the worker."""


def lanes_within(memory: int) -> tuple[Lane, Lane]:
    """The first is never busy for long. What is too much for it starts again in the second."""
    quick = max(80 * _MB, memory // 8)
    return (
        Lane(_MB, quick, 0.3, 0, quick // 8),
        Lane(1024 * _MB, memory - quick - _PARENT_MEMORY, 120 * max(1, memory / (1024 * _MB)), 5, memory // 8),
    )
