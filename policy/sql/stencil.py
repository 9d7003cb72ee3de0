"""A quicker way to a text's shape, for texts that differ only in the digits of their literals.

Lexing treats all digits alike. So two texts with one `mask` have their literals in the same places, and if their other
digits agree too, as those of `t1` or `$2` may not, they have one shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

from policy.sql.shape import literals, segments

MASK = bytes.maketrans(b"123456789", b"000000000")
"""`text.translate(MASK)` is a text's mask."""


@dataclass(frozen=True, slots=True)
class Stencil:
    """Both functions take a text with the mask that the stencil was cut from."""

    other_digits: Callable[[bytes], object] | None
    expected: object
    """What `other_digits`, if there are any, gives for a text of the same shape."""
    literals: Callable[[bytes], bytes | tuple[bytes, ...]]


def cut(text: bytes) -> Stencil:
    """`text` must have a literal."""
    spans: list[slice] = []
    digits: list[int] = []
    at = 0
    for segment, literal in zip(segments(text), [*literals(text), b""], strict=True):
        digits += (at + place for place, byte in enumerate(segment) if 0x30 <= byte <= 0x39)
        at += len(segment) + len(literal)
        if literal:
            spans.append(slice(at - len(literal), at))
    other_digits = itemgetter(*digits) if digits else None
    return Stencil(other_digits, other_digits and other_digits(text), itemgetter(*spans))
