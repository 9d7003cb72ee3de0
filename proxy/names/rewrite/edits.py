"""Changes to a text, and the record that leads from a position in the result back to the original."""

import re
from array import array
from collections.abc import Iterable, Sequence
from io import StringIO
from typing import NamedTuple

_WORD_CHARACTER = re.compile(r"[A-Za-z0-9_$\x80-\U0010ffff]")


class Edit(NamedTuple):
    """Replace the characters from `start` to `end`. Edits at one place apply by `order`, lowest first."""

    start: int
    end: int
    text: str
    order: tuple[int, ...] = (2,)

    def moved(self, distance: int) -> "Edit":
        return Edit(self.start + distance, self.end + distance, self.text, self.order)


Shifts = Sequence[int]
"""Four numbers for each edit: its start and end in the result, then in the client's text.

They are flat, because a bulk INSERT may have millions.
"""


def wrapping(start: int, end: int, opening: str, closing: str, layer: int) -> tuple[Edit, Edit]:
    """Edits that nest properly with any other wrapping. Around the same span, the higher layer goes outside."""
    return Edit(start, start, opening, (1, -end, -layer)), Edit(end, end, closing, (0, -start, layer))


def in_order(edits: Iterable[Edit]) -> list[Edit]:
    # The tree repeats the source of `SET (a, b) = ...`, and so its edits.
    return sorted(set(edits), key=lambda edit: (edit.start, edit.order, edit.end))


def splice(text: str, edits: Iterable[Edit]) -> tuple[str, Shifts]:
    return splice_in_order(text, in_order(edits))


def splice_in_order(text: str, edits: Iterable[Edit]) -> tuple[str, Shifts]:
    result = StringIO()
    shifts = array("I")
    taken = length = 0
    last = ""
    for start, end, new, _ in edits:
        if start < taken:
            raise ValueError(f"edits overlap at character {start}")
        kept = text[taken:start]
        # `FROM"public".t` needs no space until the quotes go.
        if _WORD_CHARACTER.match(kept[-1:] or last) and _WORD_CHARACTER.match(new):
            kept += " "
        if _WORD_CHARACTER.match(new[-1:]) and _WORD_CHARACTER.match(text, end) and text[end] != "$":
            new += " "
        result.write(kept + new)
        length += len(kept)
        shifts.extend((length, length + len(new), start, end))
        length += len(new)
        taken, last = end, new[-1:]
    if not shifts:
        return text, ()
    result.write(text[taken:])
    return result.getvalue(), shifts
