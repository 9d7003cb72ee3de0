"""From the translation of a thinned INSERT to that of the whole: each copy of a value gets its original's edits."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from heapq import merge
from operator import itemgetter

from policy.sql.bulk import Thinned, literal_spans
from proxy.names import Translation, prepare_text
from proxy.names.rewrite.edits import Edit, splice_in_order


def whole_translation(thinned: Thinned, translation: Translation) -> Translation:
    edits = [edit.moved(thinned.position(edit.start) - edit.start) for edit in translation.edits()]
    # What `prepare_text` blanks is not among the edits.
    whole = thinned.whole if prepare_text(thinned.text) == thinned.text else prepare_text(thinned.whole)
    text, shifts = splice_in_order(whole, merge(edits, _copied(thinned, edits), key=itemgetter(0)))
    return replace(translation, text=text, shifts=shifts)


def _copied(thinned: Thinned, edits: list[Edit]) -> Iterator[Edit]:
    within: dict[int, list[Edit]] = {}
    for edit in edits:
        index = bisect_right(thinned.originals, edit.start, key=itemgetter(0)) - 1
        if index >= 0 and edit.end <= thinned.originals[index][1]:
            within.setdefault(index, []).append(edit.moved(-thinned.originals[index][0]))
    originals = {index: _Original(thinned.whole[slice(*thinned.originals[index])], within[index]) for index in within}
    for start, end, index in thinned.copies() if originals else ():
        if index in originals:
            yield from originals[index].edits_for(thinned.whole[start:end], start)


class _Original:
    def __init__(self, value: str, edits: list[Edit]) -> None:
        self._value = value
        self._edits = edits
        self._ends = [end for _, end in literal_spans(value)]

    def edits_for(self, copy: str, offset: int) -> list[Edit]:
        if copy == self._value:
            return [edit.moved(offset) for edit in self._edits]
        # No edit touches a literal, so each place moves as the end of the last literal before it does.
        ends = self._ends
        moves = [offset, *(offset + end - was for (_, end), was in zip(literal_spans(copy), ends, strict=True))]
        return [
            Edit(start + moves[bisect_right(ends, start)], end + moves[bisect_right(ends, end)], text)
            for start, end, text, _ in self._edits
        ]
