"""A translation in the making."""

from dataclasses import dataclass, field

from policy.objects import Catalog
from policy.sql.growth import ADDED_CHARACTERS, check_growth
from policy.sql.tree import Node
from proxy.names.namemap import NameMap
from proxy.names.quoting import quote_string
from proxy.names.rewrite.edits import Edit
from proxy.names.rewrite.source import Source, Span


@dataclass(slots=True)
class Context:
    """What a statement shares with the bodies in it. The results are those of `Translation`."""

    names: NameMap
    catalog: Catalog
    reads_literals: bool = False
    native: bool = False
    added: int = 0
    rows: str | None = None
    schemas: dict[str, tuple[str, ...]] = field(default_factory=dict)
    long_channels: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Draft:
    """The edits to one piece of SQL."""

    source: Source
    context: Context
    language: str | None = None
    """That of the body which the SQL is in."""
    dynamic: bool = False
    """That body runs dynamic SQL, for which it needs the upstream names of whatever it prints."""
    expression: bool = False
    """The outermost select list only stands in for PL/pgSQL expressions, which take no labels."""
    stored: bool = False
    """It is in the body of a function, at any depth."""
    edits: list[Edit] = field(default_factory=list)

    @property
    def names(self) -> NameMap:
        return self.context.names

    def replace(self, span: Span, text: str) -> None:
        self.context.added += len(text)
        check_growth(self.context.added, ADDED_CHARACTERS)
        self.edits.append(Edit(*span, text))

    def replace_with_literals(self, span: Span, text: str) -> None:
        """For an edit that adds, removes or changes literals."""
        self.context.reads_literals = True
        self.replace(span, text)

    def replace_string(self, constant: Node, value: str) -> None:
        """Give an A_Const another value. Even the same one makes the translation depend on the literal."""
        self.context.reads_literals = True
        written = constant["sval"].get("sval", "")
        if value != written:
            self.replace(self.source.string(constant.get("location", 0), written), quote_string(value))
