"""Which names are in sight where.

Two things hang on it: whether a name in FROM is a table or a WITH query, and whether a column belongs to the table that
the statement writes, which then needs SELECT as well.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from policy.objects import Lookup, Space
from policy.sql.analysis.draft import Draft, named, relation
from policy.sql.asks import Columns, Mention
from policy.sql.tree import Node, strings, unwrap

_FREE_STEPS = 4
_STEPS_PER_ITEM = 20


class With(NamedTuple):
    """A WITH clause, of whose queries the first `visible` can be named from here."""

    queries: dict[str, tuple[int, Node]]
    visible: int
    recursive: bool
    outer: "With | None"

    def inside(self, position: int) -> "With":
        return self if self.recursive else self._replace(visible=position)


def enter_with(select: Node, outer: With | None) -> With | None:
    clause = select.get("withClause")
    if clause is None:
        return outer
    queries = [cte["CommonTableExpr"] for cte in clause["ctes"]]
    # Of two queries with one name PostgreSQL makes an error, so it doesn't matter which is kept.
    by_name = {query["ctename"]: (position, query) for position, query in enumerate(queries)}
    return With(by_name, len(queries), clause.get("recursive", False), outer)


def find_with(draft: Draft, range_var: Node, clause: With | None) -> tuple[Node, With] | None:
    """The WITH query that a name in FROM means, and the WITH queries that it can see itself."""
    if "schemaname" in range_var:
        return None
    steps = 0
    while clause is not None:
        found = clause.queries.get(range_var["relname"])
        if found is not None and found[0] < clause.visible:
            return found[1], clause.inside(found[0])
        clause = clause.outer
        steps += 1
        if steps > _FREE_STEPS:
            draft.spend(1)
    return None


@dataclass(slots=True)
class Target:
    """The table that a statement writes, and what has been seen of reading it."""

    lookup: Lookup
    aliases: set[str]
    read: bool = False
    mentions: dict[Mention, None] = field(default_factory=dict)


class Scope:
    """`items` are the FROM items of one subquery level between an expression and the target."""

    __slots__ = ("_nearer", "ctes", "items", "outer", "target")

    def __init__(
        self,
        ctes: With | None = None,
        target: Target | None = None,
        items: list[Node] | None = None,
        outer: "Scope | None" = None,
    ) -> None:
        self.ctes = ctes
        self.target = target
        self.items = items
        self.outer = outer
        self._nearer: tuple[Columns, dict[str, str | None]] | None = None

    def with_ctes(self, ctes: With | None) -> "Scope":
        return Scope(ctes, self.target, None, self)

    def with_items(self, items: list[Node]) -> "Scope":
        return self if self.target is None else Scope(self.ctes, self.target, items, self)

    def note_column(self, draft: Draft, names: list[str]) -> None:
        target = self.target
        if target is None or target.read:
            return
        if names == ["*"]:
            target.read = self.outer is None
            return
        columns, aliases = self._nearer = self._nearer or self._look_around(draft)
        if len(names) == 1:
            if names[0] not in columns.names:
                whole_row = names[0] in target.aliases and names[0] not in aliases
                target.mentions[Mention(names[0], columns, whole_row)] = None
        elif names[-2] in target.aliases:
            hidden = names[-2] in aliases and (len(names) == 2 or aliases[names[-2]] == names[-3])
            target.read = not hidden

    def _look_around(self, draft: Draft) -> tuple[Columns, dict[str, str | None]]:
        """The columns that hide the target's, and the aliases that hide its own, each with its table's schema."""
        pending: list[tuple[Node, With | None]] = []
        scope: Scope | None = self
        steps = -_FREE_STEPS
        while scope is not None:
            pending += [(item, scope.ctes) for item in scope.items or ()]
            scope = scope.outer
            steps += 1
        draft.spend(max(steps, 0))
        aliases = {alias_of(item): item.get("RangeVar", {}).get("schemaname") for item, _ in pending}
        return _columns_of(draft, pending), aliases


def alias_of(item: Node) -> str:
    kind, fields = unwrap(item)
    if "alias" in fields:
        return str(fields["alias"]["aliasname"])
    if kind == "RangeFunction":
        return output_name(fields["functions"][0]["List"]["items"][0])
    return str(fields.get("relname", ""))


def output_name(expression: Node) -> str:
    """The name that PostgreSQL gives a result column, in the cases where it may be a column's name."""
    while "TypeCast" in expression:
        expression = expression["TypeCast"]["arg"]
    if "ColumnRef" in expression:
        return strings(expression["ColumnRef"]["fields"])[-1]
    if "FuncCall" in expression:
        return strings(expression["FuncCall"]["funcname"])[-1]
    return ""


def flatten(items: list[Node]) -> tuple[list[Node], list[tuple[Node, int, int]]]:
    """The items of a FROM list as its query sees them, and each join among them with the range of items it spans."""
    leaves: list[Node] = []
    joins: list[tuple[Node, int, int]] = []
    pending: list[tuple[Node, int | None]] = [(item, None) for item in reversed(items)]
    while pending:
        item, start = pending.pop()
        if start is not None:
            joins.append((item, start, len(leaves)))
        elif (join := item.get("JoinExpr")) and "alias" not in join:
            pending += ((join, len(leaves)), (join["rarg"], None), (join["larg"], None))
        elif sample := item.get("RangeTableSample"):
            leaves.append(sample["relation"])
            joins.append(({"quals": [sample.get("args"), sample.get("repeatable")]}, 0, 0))
        else:
            leaves.append(item)
    return leaves, joins


def _columns_of(draft: Draft, pending: list[tuple[Node, With | None]]) -> Columns:
    """A column that can't be worked out is left out, which errs towards asking for SELECT."""
    names: set[str] = set()
    sources: set[Lookup] = set()
    seen: set[int] = set()
    while pending:
        item, ctes = pending.pop()
        kind, fields = unwrap(item)
        if id(fields) in seen:
            continue
        seen.add(id(fields))
        draft.spend(_STEPS_PER_ITEM)
        if renamed := fields.get("alias", {}).get("colnames") or fields.get("aliascolnames"):
            names.update(strings(renamed))
        elif kind == "RangeVar":
            if found := find_with(draft, fields, ctes):
                pending.append(({"CommonTableExpr": found[0]}, found[1]))
            else:
                sources.add(relation(fields))
        elif kind in ("CommonTableExpr", "RangeSubselect"):
            pending.append((fields.get("ctequery") or fields["subquery"], ctes))
        elif kind == "JoinExpr":
            pending += [(leaf, ctes) for leaf in flatten([fields["larg"], fields["rarg"]])[0]]
        elif kind == "RangeFunction":
            names.update(column["ColumnDef"]["colname"] for column in fields.get("coldeflist", ()))
            calls = [function["List"]["items"][0].get("FuncCall") for function in fields["functions"]]
            sources.update(named(Space.FUNCTION, strings(call["funcname"])) for call in calls if call)
            names.add(alias_of(item))
        elif kind == "SelectStmt":
            ctes = enter_with(fields, ctes)
            if "larg" in fields:
                pending.append(({"SelectStmt": fields["larg"]}, ctes))
            elif "valuesLists" in fields:
                names.update(f"column{n + 1}" for n in range(len(fields["valuesLists"][0]["List"]["items"])))
            else:
                pending += [(leaf, ctes) for leaf in _outputs(draft, fields, names)]
    return Columns(frozenset(names), frozenset(sources))


def _outputs(draft: Draft, select: Node, names: set[str]) -> list[Node]:
    """Add the names in a select list to `names`, and return the FROM items that its stars stand for."""
    starred: set[str] = set()
    draft.spend(len(select.get("targetList", ())))
    for entry in select.get("targetList", ()):
        value = entry["ResTarget"]["val"]
        parts = strings(value["ColumnRef"]["fields"]) if "ColumnRef" in value else [""]
        if parts[-1] == "*":
            starred.add(parts[-2] if len(parts) > 1 else "*")
        else:
            names.add(entry["ResTarget"].get("name") or output_name(value))
    leaves = flatten(select.get("fromClause", []))[0] if starred else []
    return [leaf for leaf in leaves if "*" in starred or alias_of(leaf) in starred]
