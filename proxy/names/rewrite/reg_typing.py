"""Which expressions have the type regclass or one of its kin, as far as the tree alone can tell.

An answer of "no" only leaves an upstream name in sight. A wrong "yes" would turn a value into text, so none is guessed.
"""

import re
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

from policy.sql.tree import Node, strings, unwrap, walk
from proxy.names.rewrite import grammar

_MENTION = re.compile("|".join([*grammar.REG_TYPES, *grammar.REG_FUNCTIONS, *grammar.REG_TABLE_FUNCTIONS]))
_MAX_DEPTH = 12
"""Subqueries and conditionals nested deeper than this count as having another type."""
MAX_COLUMNS = 1664
"""PostgreSQL refuses a query with more. Stars within stars would otherwise multiply without end."""


class Column(NamedTuple):
    name: str | None
    is_reg: bool


class Table(NamedTuple):
    """A subquery, a WITH query or a built-in function in FROM."""

    alias: str | None
    columns: list[Column]


class RegTyping:
    def __init__(self, text: str, statement: Node, *, only_roles: bool) -> None:
        """Where schemas have their own names upstream, only regrole counts."""
        self.only_roles = only_roles
        self._types = {"regrole"} if only_roles else grammar.REG_TYPES.keys()
        self._functions = {"to_regrole"} if only_roles else grammar.REG_FUNCTIONS
        self._text = text
        self._statement = statement
        self._tables: dict[int, list[Table | None]] = {}

    def is_reg(self, node: Node, depth: int = 0) -> bool:
        kind, fields = unwrap(node)
        if kind == "FuncCall":
            return builtin(fields["funcname"]) in self._functions
        if kind == "TypeCast":
            return cast_type(node) in self._types
        if depth > _MAX_DEPTH:
            return False
        if kind == "ColumnRef":
            return self._column_is_reg(fields, depth)
        if kind == "CoalesceExpr":
            return self.all_reg(fields["args"], depth + 1)
        if kind == "CaseExpr":
            results = [arm["CaseWhen"]["result"] for arm in fields["args"]]
            return self.all_reg(results + ([fields["defresult"]] if "defresult" in fields else []), depth + 1)
        if kind == "SubLink" and fields["subLinkType"] == "EXPR_SUBLINK":
            return [column.is_reg for column in self._results(fields["subselect"], depth + 1) or ()] == [True]
        return False

    def all_reg(self, alternatives: list[Node], depth: int = 0) -> bool:
        """NULL and string literals take their type from the others."""
        typed = [node for node in alternatives if node.get("A_Const", {}).keys().isdisjoint(("isnull", "sval"))]
        return bool(typed) and all(self.is_reg(node, depth) for node in typed)

    def star(self, column: Node, depth: int = 0) -> list[Column] | None:
        """The columns that `*` or `t.*` stands for, if they are those of one known table."""
        *qualifiers, _ = strings(column["fields"])
        tables = self._tables_for(column, depth)
        if qualifiers:
            tables = [table for table in tables if table and [table.alias] == qualifiers]
        return tables[0].columns if len(tables) == 1 and tables[0] else None

    @cached_property
    def _selects(self) -> dict[int, Node]:
        # Most statements are spared the walk.
        return _selects_of_columns(self._statement) if _MENTION.search(self._text.lower()) else {}

    @cached_property
    def _queries(self) -> dict[str, Node]:
        return _with_queries(self._statement)

    def _column_is_reg(self, column: Node, depth: int) -> bool:
        *qualifiers, name = strings(column["fields"])
        # An unknown table beside a known one doesn't matter: if it had the column too, the name would be ambiguous.
        return any(
            Column(name, True) in table.columns
            for table in self._tables_for(column, depth)
            if table and qualifiers in ([], [table.alias])
        )

    def _tables_for(self, column: Node, depth: int) -> list[Table | None]:
        select = self._selects.get(id(column))
        if select is None:
            return []
        if id(select) not in self._tables:
            self._tables[id(select)] = []  # A recursive query meets itself.
            self._tables[id(select)] = [self._table(item, depth + 1) for item in _from_items(select)]
        return self._tables[id(select)]

    def _table(self, item: Node, depth: int) -> Table | None:
        kind, fields = unwrap(item)
        name = columns = None
        if kind == "RangeSubselect":
            columns = self._results(fields["subquery"], depth)
        elif kind == "RangeVar" and "schemaname" not in fields and (query := self._queries.get(fields["relname"])):
            name = fields["relname"]
            columns = _renamed(self._results(query["ctequery"], depth), query.get("aliascolnames", []))
        elif kind == "RangeFunction" and len(fields["functions"]) == 1 and not fields.get("ordinality"):
            call = fields["functions"][0]["List"]["items"][0].get("FuncCall")
            name = builtin(call["funcname"]) if call and not self.only_roles else ""
            columns = [Column(*column) for column in grammar.REG_TABLE_FUNCTIONS.get(name, {}).items()] or None
        alias = fields.get("alias", {})
        columns = _renamed(columns, alias.get("colnames", []))
        return None if columns is None else Table(alias.get("aliasname", name), columns)

    def _results(self, query: Node, depth: int) -> list[Column] | None:
        targets = query.get("SelectStmt", {}).get("targetList")
        if targets is None or depth > _MAX_DEPTH:
            return None
        columns: list[Column] = []
        for target in (target["ResTarget"] for target in targets):
            value = target["val"]
            if is_star(value):
                expanded = self.star(value["ColumnRef"], depth) if "ColumnRef" in value else None
                if expanded is None or len(columns) + len(expanded) > MAX_COLUMNS:
                    return None
                columns += expanded
            else:
                columns.append(Column(target.get("name") or _certain_name(value), self.is_reg(value, depth)))
        return columns


def builtin(names: list[Node]) -> str:
    *qualifiers, name = strings(names)
    return name if qualifiers in ([], ["pg_catalog"]) else ""


def cast_type(node: Node) -> str:
    cast = node.get("TypeCast")
    return builtin(cast["typeName"]["names"]) if cast and "arrayBounds" not in cast["typeName"] else ""


def is_star(node: Node) -> bool:
    kind, fields = unwrap(node)
    parts = fields.get("fields" if kind == "ColumnRef" else "indirection")
    return parts is not None and "A_Star" in parts[-1]


def _certain_name(node: Node) -> str | None:
    while "TypeCast" in node:
        node = node["TypeCast"]["arg"]
    kind, fields = unwrap(node)
    if kind not in ("ColumnRef", "FuncCall"):
        return None
    return strings(fields["fields" if kind == "ColumnRef" else "funcname"])[-1]


def _renamed(columns: list[Column] | None, names: list[Node]) -> list[Column] | None:
    if columns is None:
        return None
    renamed = [Column(name, column.is_reg) for name, column in zip(strings(names), columns, strict=False)]
    return renamed + columns[len(renamed) :]


def _from_items(select: Node) -> list[Node]:
    """A join that merges or renames columns stays one item, of which nothing is known."""
    items = []
    pending = list(select.get("fromClause", ()))
    while pending:
        item = pending.pop()
        join = item.get("JoinExpr")
        if join and join.keys().isdisjoint(("alias", "isNatural", "usingClause")):
            pending += (join["larg"], join["rarg"])
        else:
            items.append(item)
    return items


def _selects_of_columns(statement: Node) -> dict[int, Node]:
    """By the `id` of a ColumnRef, the SELECT whose tables are all in its sight."""
    found = {}
    pending: list[tuple[str, Any, Node | None]] = [("", statement, None)]
    while pending:
        key, value, select = pending.pop()
        if type(value) is list:
            pending.extend((key, item, select) for item in value)
        elif key == "ColumnRef" and select:
            found[id(value)] = select
        elif type(value) is dict:
            if key in ("SelectStmt", "larg", "rarg") and "targetList" in value:
                select = value
            elif key in ("SelectStmt", "fromClause", "withClause"):
                select = None
            pending.extend((name, child, select) for name, child in value.items())
    return found


def _with_queries(statement: Node) -> dict[str, Node]:
    """Those of the outermost WITH whose name means them wherever it stands in the statement."""
    outermost = unwrap(statement)[1].get("withClause", {}).get("ctes", ())
    defined = Counter(fields["ctename"] for key, fields in walk(statement) if key == "CommonTableExpr")
    queries, read_before = {}, set[str]()
    for query in (query["CommonTableExpr"] for query in outermost):
        read_before.update(fields["relname"] for key, fields in walk(query) if key == "RangeVar")
        if defined[query["ctename"]] == 1 and query["ctename"] not in read_before:
            queries[query["ctename"]] = query
    return queries
