"""One statement, translated."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from policy.objects import Catalog
from policy.sql.tree import Node
from proxy.names.namemap import NameMap
from proxy.names.paths import upstream_path
from proxy.names.rewrite import grammar
from proxy.names.rewrite.bodies import rewrite_with_bodies
from proxy.names.rewrite.draft import Context, Draft
from proxy.names.rewrite.edits import Edit, Shifts, splice
from proxy.names.rewrite.settings import SETTINGS
from proxy.names.rewrite.source import Source

_PLAIN_STATEMENTS = frozenset({"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt", "TransactionStmt"})
_QUALIFIED_OR_ESCAPED = re.compile(r'\.(?![0-9])|&"')
_WORD = re.compile(r"[a-z_][a-z_0-9]*")


@dataclass(frozen=True, slots=True)
class Translation:
    text: str
    reads_literals: bool = False
    """Another value of a literal could give another translation. If not, every literal is kept and none is added."""
    rows: str | None = None
    """If the result holds upstream names: the format of a plan, `text`, or `search_path`."""
    schemas: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """How the client wrote each upstream schema, which need not exist."""
    long_channels: Mapping[str, str] = field(default_factory=dict)
    """For `client_channel`."""
    shifts: Shifts = ()
    native: bool = False
    """It may read PostgreSQL's own catalog, and so holds only while the session has SHOW TABLES."""

    @property
    def rewrites_rows(self) -> bool:
        return self.rows is not None

    def client_position(self, position: int) -> int:
        """An error's position in the client's text. Both count characters from 1."""
        after = 4 * bisect_right(range(0, len(self.shifts), 4), position - 1, key=self.shifts.__getitem__)
        if not after:
            return position
        _, end, client_start, client_end = self.shifts[after - 4 : after]
        return client_start + 1 if position <= end else position - end + client_end

    def edits(self) -> Iterator[Edit]:
        """What made `text` of the client's, in order."""
        for at in range(0, len(self.shifts), 4):
            start, end, client_start, client_end = self.shifts[at : at + 4]
            yield Edit(client_start, client_end, self.text[start:end])


def translate(text: str, node: Node, names: NameMap, catalog: Catalog) -> Translation:
    """Translate the one statement in `text`, whose tree is `node`."""
    if _nothing_to_translate(text, node, names):
        return Translation(text)
    context = Context(names, catalog)
    draft = Draft(Source(text), context)
    rewrite_with_bodies(draft, node)
    translated, shifts = splice(text, draft.edits)
    return Translation(
        translated, context.reads_literals, context.rows, context.schemas, context.long_channels, shifts, context.native
    )


def upstream_setting(name: str, value: str, names: NameMap) -> str:
    """The value of a startup option. `name` is in lower case."""
    if name == "search_path":
        return upstream_path(value, names)
    return SETTINGS[name](Context(names, Catalog()), value) if name in SETTINGS else value


def _nothing_to_translate(text: str, node: Node, names: NameMap) -> bool:
    """Spares most short statements the walk over their tree."""
    if _PLAIN_STATEMENTS.isdisjoint(node) or _QUALIFIED_OR_ESCAPED.search(text):
        return False
    return _notable_words(names.builtins.relations, names.builtins.functions).isdisjoint(_WORD.findall(text.lower()))


@lru_cache(maxsize=8)
def _notable_words(relations: frozenset[str], functions: frozenset[str]) -> frozenset[str]:
    return grammar.NOTABLE_WORDS | relations | functions
