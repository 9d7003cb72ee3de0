"""Where an expression starts and ends, as indexes of tokens."""

from policy.sql.tree import Node, strings, unwrap
from proxy.names.rewrite.source import Source

Extent = tuple[int, int]

_POSTFIX = frozenset({"A_Indirection", "BooleanTest", "CollateClause", "NullTest", "TypeCast"})
_AFTER_TARGET = frozenset(
    """
    , ) ; except fetch for from group having intersect into limit offset on order returning union where window with
    """.split()  # noqa: SIM905
)


class Expressions:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._anchors: dict[int, int] = {}

    def extent(self, node: Node) -> Extent:
        """Of a column, a call, CASE, a scalar subquery or a cast to a type with a one-word name."""
        source = self._source
        kind, fields = unwrap(node)
        if kind == "TypeCast":
            return self._cast(fields)
        first = source.index(fields.get("location", 0))
        if kind == "SubLink":
            return first, source.closing(first)
        if kind == "CaseExpr":
            return first, self._end_of_case(first)
        last = self._end_of_name(first)
        return first, last if kind == "ColumnRef" else source.closing(last + 1)

    def operand(self, cast: Node) -> Extent:
        source = self._source
        marker = source.index(cast.get("location", 0))
        if source.value(marker) == "cast":
            return marker + 2, source.index(cast["typeName"]["location"]) - 2
        return self._outward(self._anchor(cast["arg"]), marker), marker - 1

    def argument(self, call: Node) -> Extent:
        """Of a call's first argument."""
        source = self._source
        first = last = self._end_of_name(source.index(call.get("location", 0))) + 2
        while source.value(last) not in (",", ")", ";"):
            last = source.closing(last) + 1 if source.value(last) in ("(", "[") else last + 1
        return first, last - 1

    def end_of_target(self, target: Node) -> int:
        """The last token of a select list's entry that is a cast, or has an `extent`, and has no label."""
        source = self._source
        first = source.index(target["location"])
        cast = target["val"].get("TypeCast")
        index = source.index(cast["typeName"]["location"]) if cast else self.extent(target["val"])[1]
        index = self._outward(index, first)
        while True:
            index = source.closing(index) + 1 if source.value(index) in ("(", "[") else index + 1
            ends = source.value(index) in _AFTER_TARGET and source.value(index - 1) != "."
            if ends and (source.value(index), source.value(index + 1)) != ("with", "time"):
                return index - 1

    def _cast(self, cast: Node) -> Extent:
        source = self._source
        type_first = source.index(cast["typeName"].get("location", 0))
        if cast.get("location", 0) < 0:
            return type_first, source.index(cast["arg"]["A_Const"]["location"])
        marker = source.index(cast.get("location", 0))
        if source.value(marker) == "cast":
            return marker, source.closing(marker + 1)
        return self.operand(cast)[0], self._end_of_name(type_first)

    def _end_of_case(self, index: int) -> int:
        source = self._source
        unclosed = 1
        while unclosed and index < len(source.tokens):
            index = source.closing(index) + 1 if source.value(index) in ("(", "[") else index + 1
            if source.value(index - 1) != ".":
                unclosed += (source.value(index) == "case") - (source.value(index) == "end")
        return index

    def _end_of_name(self, first: int) -> int:
        return first + 2 * (len(self._source.dotted(first)) - 1)

    def _anchor(self, node: Node) -> int:
        """An expression's first token, or else a token in the brackets that the expression starts with."""
        source = self._source
        passed = []
        kind, fields = unwrap(node)
        while id(fields) not in self._anchors:
            passed.append(id(fields))
            location = fields.get("location", 0)
            if kind == "TypeCast" and location < 0:
                self._anchors[id(fields)] = source.index(max(fields["typeName"].get("location", 0), 0))
            elif kind in _POSTFIX and not (kind == "TypeCast" and source.value(source.index(location)) == "cast"):
                kind, fields = unwrap(fields["arg"])
            else:
                self._anchors[id(fields)] = source.index(location if location >= 0 else _any_location(fields))
        anchor = self._anchors[id(fields)]
        self._anchors.update(dict.fromkeys(passed, anchor))
        return anchor

    def _outward(self, index: int, peer: int) -> int:
        """The token itself, or the bracket around it that is at the level of `peer`."""
        source = self._source
        while source.enclosing(index) not in (source.enclosing(peer), -1):
            index = source.enclosing(index)
        return index


def _any_location(fields: Node) -> int:
    """The constructors and aggregates of SQL/JSON keep theirs one level down."""
    return next((child["location"] for child in fields.values() if type(child) is dict and "location" in child), 0)


def column_name(node: Node) -> str | None:
    """The name that PostgreSQL gives a result column, if `node` is a cast or has an `extent`. None if it's unclear."""
    kind, fields = unwrap(node)
    fallback = _weak_name(node)
    while True:
        if kind == "ColumnRef":
            return strings(fields["fields"])[-1]
        if kind == "FuncCall":
            return strings(fields["funcname"])[-1]
        if kind == "SQLValueFunction":
            return str(fields["op"]).removeprefix("SVFOP_").lower()
        if kind in ("CoalesceExpr", "A_ArrayExpr"):
            return "coalesce" if kind == "CoalesceExpr" else "array"
        if kind == "A_Indirection" and (named := [part for part in fields["indirection"] if "String" in part]):
            return strings(named)[-1]
        if kind == "SubLink" and fields["subLinkType"] == "EXPR_SUBLINK":
            target = fields["subselect"]["SelectStmt"].get("targetList", [{}])[0].get("ResTarget")
            if target is None or "name" in target:
                return target and str(target["name"])
            kind, fields = unwrap(target["val"])
            fallback = _weak_name(target["val"])
        elif kind == "CaseExpr" and "defresult" in fields:
            kind, fields = unwrap(fields["defresult"])
        elif kind in ("A_Indirection", "CollateClause", "TypeCast"):
            kind, fields = unwrap(fields["arg"])
        else:
            return fallback


def _weak_name(node: Node) -> str | None:
    """The name that an expression gets if nothing inside it has one."""
    if "TypeCast" in node:
        return strings(node["TypeCast"]["typeName"]["names"])[-1]
    return "case" if "CaseExpr" in node else None
