"""What queries, INSERT, UPDATE, DELETE, MERGE and expressions ask for."""

from typing import Any

from policy.privileges import Privilege
from policy.sql.analysis.calls import add_call, add_fields, add_operator
from policy.sql.analysis.draft import Draft, creation, not_understood, relation
from policy.sql.analysis.qualifiers import add_qualified
from policy.sql.analysis.scope import Scope, Target, alias_of, enter_with, find_with, flatten, output_name
from policy.sql.asks import Access, Fields
from policy.sql.statement import Effect
from policy.sql.tree import Node, strings, unwrap

EVERY_COLUMN = 1 << 16

QUERY_NODES = frozenset({"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt"})

LEAF_NODES = frozenset(
    """
    A_Const ParamRef String Integer Float Boolean BitString A_Star SQLValueFunction SetToDefault CurrentOfExpr
    MergeSupportFunc
    """.split()  # noqa: SIM905
)
"""They need nothing and hold nothing."""

BRANCH_NODES = frozenset(
    """
    List ResTarget BoolExpr NullTest BooleanTest TypeCast TypeName CollateClause CaseExpr CaseWhen
    CoalesceExpr MinMaxExpr RowExpr A_ArrayExpr A_Indices NamedArgExpr SortBy WindowDef GroupingSet GroupingFunc
    XmlExpr XmlSerialize RangeFunction RangeTableFunc RangeTableFuncCol ColumnDef Constraint IndexElem DefElem
    PartitionElem StatsElem ReturnStmt
    JsonAggConstructor JsonArgument JsonArrayAgg JsonArrayConstructor JsonArrayQueryConstructor JsonBehavior JsonFormat
    JsonFuncExpr JsonIsPredicate JsonKeyValue JsonObjectAgg JsonObjectConstructor JsonOutput JsonParseExpr
    JsonScalarExpr JsonSerializeExpr JsonTable JsonTableColumn JsonTablePathSpec JsonValueExpr
    """.split()  # noqa: SIM905
)
"""They need what their parts need."""

MERGE_ACTIONS = {
    "CMD_INSERT": Privilege.INSERT,
    "CMD_UPDATE": Privilege.UPDATE,
    "CMD_DELETE": Privilege.DELETE,
    "CMD_NOTHING": Privilege.SELECT,
}

_PLAIN_CLAUSES = (
    "targetList",
    "whereClause",
    "havingClause",
    "windowClause",
    "valuesLists",
    "limitOffset",
    "limitCount",
)
_SORTING_CLAUSES = ("sortClause", "distinctClause", "groupClause")
_SCALARS = frozenset({str, int, bool, float})
_NO_SCOPE = Scope()


def add_query(draft: Draft, node: Any) -> None:
    """Add a query, an expression or a list of these."""
    walk = _Walk(draft)
    walk.expressions([node], _NO_SCOPE)
    walk.finish()


def add_filter(draft: Draft, range_var: Node, condition: Node) -> None:
    """Add a condition on the rows that go into a table."""
    walk = _Walk(draft)
    walk.expressions([condition], Scope(None, walk.target(range_var)))
    walk.finish()


class _Walk:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.queries: list[tuple[str, Node, Scope, bool]] = []
        self.targets: list[Target] = []
        self.qualified: dict[str, set[str]] = {}
        self.tables: list[Node] = []
        self.other_items: list[Node] = []

    def finish(self) -> None:
        while self.queries:
            kind, fields, scope, locked = self.queries.pop()
            if "withClause" in fields:
                scope = self.with_clause(fields, scope)
            if kind == "SelectStmt":
                self.select(fields, scope, locked)
            elif kind == "JoinExpr":
                self.from_list([{kind: {key: fields[key] for key in fields if key != "alias"}}], scope, locked)
            else:
                self.write(kind, fields, scope)
        for target in self.targets:
            if target.read or target.mentions:
                self.draft.ask(Access(target.lookup, Privilege.SELECT, () if target.read else tuple(target.mentions)))
        if self.qualified:
            add_qualified(self.draft, self.qualified, self.tables, self.other_items)

    def expressions(self, pending: list[Any], scope: Scope) -> None:
        while pending:
            value = pending.pop()
            if type(value) is list:
                pending += value
                continue
            if value is None:
                continue
            for key, child in value.items():
                if key in LEAF_NODES or type(child) in _SCALARS:
                    continue
                if key in BRANCH_NODES or key[0] >= "a":
                    pending.append(child)
                elif key == "ColumnRef":
                    if scope.target is not None or len(child["fields"]) > 1:
                        self.column(strings(child["fields"]), scope)
                elif key == "A_Expr":
                    if "BETWEEN" not in child["kind"]:
                        add_operator(self.draft, child["name"], 1 + ("lexpr" in child))
                    pending += (child.get("lexpr"), child.get("rexpr"))
                elif key == "SubLink":
                    if "operName" in child:
                        add_operator(self.draft, child["operName"], 2)
                    pending += (child.get("testexpr"), child["subselect"])
                elif key == "FuncCall":
                    add_call(self.draft, child)
                    pending.append(child)
                elif key in QUERY_NODES:
                    self.queries.append((key, child, scope, False))
                elif key == "A_Indirection":
                    if names := frozenset(strings(child["indirection"])) - {"*"}:
                        add_fields(self.draft, Fields(names, deferred=self.draft.deferred))
                    pending.append(child)
                elif key == "MultiAssignRef":
                    pending.append(child["source"] if child["colno"] == 1 else None)
                else:
                    raise not_understood(key)

    def column(self, names: list[str], scope: Scope) -> None:
        if len(names) > 1 and names[-1] != "*":
            self.qualified.setdefault(names[-2], set()).add(names[-1])
        scope.note_column(self.draft, names)

    def with_clause(self, fields: Node, scope: Scope) -> Scope:
        clause = enter_with(fields, scope.ctes)
        assert clause is not None
        for position, cte in enumerate(fields["withClause"]["ctes"]):
            self.expressions([cte["CommonTableExpr"]["ctequery"]], scope.with_ctes(clause.inside(position)))
        return scope.with_ctes(clause)

    def select(self, select: Node, scope: Scope, locked: bool) -> None:
        if "intoClause" in select:
            self.draft.ask(creation(Privilege.CREATE_TABLE, select["intoClause"]["rel"]))
            self.draft.effects |= Effect.DDL
            self.draft.grows = True
        if "larg" in select:
            self.queries += [("SelectStmt", select[side], scope, False) for side in ("larg", "rarg")]
        locks: bool | set[str] = locked
        if "lockingClause" in select and not locked:
            lists = [clause["LockingClause"].get("lockedRels") for clause in select["lockingClause"]]
            locks = not all(lists) or {name["RangeVar"]["relname"] for names in lists for name in names}
        scope = scope.with_items(self.from_list(select.get("fromClause", []), scope, locks))
        parts = [select[clause] for clause in _PLAIN_CLAUSES if clause in select]
        sorting = [entry for clause in _SORTING_CLAUSES if clause in select for entry in select[clause]]
        self.expressions(parts + (sorting if scope.target is None else _without_outputs(select, sorting)), scope)

    def from_list(self, items: list[Node], scope: Scope, locks: bool | set[str] = False) -> list[Node]:
        leaves, joins = (items, []) if len(items) == 1 and "RangeVar" in items[0] else flatten(items)
        for position, leaf in enumerate(leaves):
            kind, fields = unwrap(leaf)
            locked = locks if isinstance(locks, bool) else alias_of(leaf) in locks
            if kind == "RangeVar" and (scope.ctes is None or find_with(self.draft, fields, scope.ctes) is None):
                self.read(fields, locked)
                continue
            self.other_items.append(leaf)
            if kind == "RangeSubselect":
                inner = self.seeing(leaves, 0, position, scope) if fields.get("lateral") else scope
                self.queries.append((*unwrap(fields["subquery"]), inner, locked))
            elif kind == "JoinExpr":
                self.queries.append((kind, fields, scope, locked))
            elif kind != "RangeVar":
                self.expressions([leaf], self.seeing(leaves, 0, position, scope))
        for join, start, end in joins:
            self.expressions([join.get("quals")], self.seeing(leaves, start, end, scope))
        return leaves

    def seeing(self, leaves: list[Node], start: int, end: int, scope: Scope) -> Scope:
        if scope.target is None:
            return scope
        self.draft.spend(end - start)
        return scope.with_items(leaves[start:end])

    def read(self, range_var: Node, locked: bool) -> None:
        self.tables.append(range_var)
        self.draft.ask(Access(relation(range_var), Privilege.SELECT))
        if locked:
            self.draft.ask(Access(relation(range_var), Privilege.UPDATE, locks=True))

    def target(self, range_var: Node) -> Target:
        self.tables.append(range_var)
        # The target is a table even where a WITH query has its name.
        self.targets.append(Target(relation(range_var), {alias_of({"RangeVar": range_var})}))
        return self.targets[-1]

    def write(self, kind: str, fields: Node, scope: Scope) -> None:
        target = self.target(fields["relation"])
        outside, inside = Scope(scope.ctes), Scope(scope.ctes, target)
        if kind == "InsertStmt":
            self.insert(target, fields, outside, inside)
        elif kind == "MergeStmt":
            self.merge(target, fields, outside, inside)
        else:
            self.from_list(fields.get("fromClause") or fields.get("usingClause") or [], outside)
            if kind == "UpdateStmt":
                self.update(target, fields["targetList"])
            else:
                self.draft.ask(Access(target.lookup, Privilege.DELETE))
            self.expressions([fields.get("targetList"), fields.get("whereClause")], inside)
        if returning := fields.get("returningClause"):
            renamed = {entry["ReturningOption"]["value"] for entry in returning.get("options", ())}
            aliases = target.aliases | renamed | {"old", "new"}
            self.targets.append(Target(target.lookup, aliases - _aliases_beside(fields)))
            self.expressions([returning["exprs"]], Scope(scope.ctes, self.targets[-1]))

    def insert(self, target: Target, fields: Node, outside: Scope, inside: Scope) -> None:
        select = fields.get("selectStmt", {}).get("SelectStmt")
        while select and "larg" in select:
            select = select["larg"]
        rows = [row["List"]["items"] for row in select.get("valuesLists", ())] if select else [[]]
        if select and not rows:
            values = [entry["ResTarget"]["val"] for entry in select.get("targetList", ())]
            rows = [values] if values and not any(map(_is_star, values)) else []
        self.inserted(target, fields.get("cols"), rows)
        self.expressions([fields.get("selectStmt"), fields.get("cols")], outside)
        if conflict := fields.get("onConflictClause"):
            target.read = "infer" in conflict
            self.tables.append({**fields["relation"], "alias": {"aliasname": "excluded"}})
            if "targetList" in conflict:
                self.update(target, conflict["targetList"])
            self.expressions([conflict], inside)

    def inserted(self, target: Target, columns: list[Node] | None, rows: list[list[Node]]) -> None:
        positions = {position for row in rows for position, value in enumerate(row) if "SetToDefault" in value}
        if columns:
            names = [column["ResTarget"]["name"] for column in columns]
            defaulted = frozenset(name for position, name in enumerate(names) if position in positions)
            self.draft.ask(Access(target.lookup, Privilege.INSERT, (), frozenset(names), defaulted))
        else:
            count = len(rows[0]) if rows else EVERY_COLUMN
            self.draft.ask(Access(target.lookup, Privilege.INSERT, (), count, frozenset(positions)))
        self.draft.grows = True

    def update(self, target: Target, assignments: list[Node]) -> None:
        defaulted = [entry["ResTarget"]["name"] for entry in assignments if _is_default(entry["ResTarget"]["val"])]
        self.draft.ask(Access(target.lookup, Privilege.UPDATE, defaulted=frozenset(defaulted)))
        self.draft.grows = True

    def merge(self, target: Target, fields: Node, outside: Scope, inside: Scope) -> None:
        self.from_list([fields["sourceRelation"]], outside)
        self.expressions([fields["joinCondition"]], inside)
        for entry in fields["mergeWhenClauses"]:
            clause = entry["MergeWhenClause"]
            privilege = MERGE_ACTIONS[clause["commandType"]]
            if privilege is Privilege.INSERT:
                self.inserted(target, clause.get("targetList"), [clause.get("values", [])])
            elif privilege is Privilege.UPDATE:
                self.update(target, clause["targetList"])
            else:
                self.draft.ask(Access(target.lookup, privilege))
            self.expressions([clause], outside if clause["matchKind"] == "MERGE_WHEN_NOT_MATCHED_BY_TARGET" else inside)


def _is_star(value: Node) -> bool:
    parts = value.get("ColumnRef", {}).get("fields") or value.get("A_Indirection", {}).get("indirection")
    return parts is not None and "A_Star" in parts[-1]


def _is_default(value: Node) -> bool:
    if part := value.get("MultiAssignRef"):
        row = part["source"].get("RowExpr", {}).get("args", [])
        return any("SetToDefault" in item for item in row[part["colno"] - 1 : part["colno"]])
    return "SetToDefault" in value


def _aliases_beside(fields: Node) -> set[str]:
    """OLD and NEW give way to a FROM item that is called so."""
    items = fields.get("fromClause") or fields.get("usingClause") or []
    leaves = flatten([fields["sourceRelation"]] if "sourceRelation" in fields else items)[0]
    return {alias_of(leaf) for leaf in leaves} & {"old", "new"}


def _without_outputs(select: Node, entries: list[Node]) -> list[Node]:
    """Leave out the bare names in ORDER BY and the like that mean a column of the result."""
    results = [entry["ResTarget"] for entry in select.get("targetList", ())]
    outputs = {result.get("name") or output_name(result["val"]) for result in results}
    kept = []
    for entry in entries:
        names = strings(entry.get("SortBy", {}).get("node", entry).get("ColumnRef", {}).get("fields", []))
        if len(names) != 1 or not (names[0] in outputs or "larg" in select or "valuesLists" in select):
            kept.append(entry)
    return kept
