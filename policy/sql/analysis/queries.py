"""What queries, INSERT, UPDATE, DELETE, MERGE and expressions ask for."""

from typing import Any

from policy.privileges import Privilege
from policy.sql.analysis.calls import add_call, add_fields, add_operator
from policy.sql.analysis.clauses import aliases_beside, is_default, is_star, without_outputs
from policy.sql.analysis.draft import Draft, creation, not_understood, relation
from policy.sql.analysis.qualifiers import add_qualified
from policy.sql.analysis.scope import Scope, Target, alias_of, enter_with, find_with, flatten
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

_SORTING_CLAUSES = frozenset({"sortClause", "distinctClause", "groupClause"})
_OTHER_CLAUSES = frozenset({"fromClause", "withClause", "intoClause", "lockingClause", "larg", "rarg"})
"""Every other part of a SELECT is read as expressions, also one that a later grammar adds."""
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
        self.queries: list[tuple[str, Node, Scope, bool | set[str]]] = []
        self.targets: list[Target] = []
        self.unused: dict[int, tuple[Node, Scope]] = {}
        """The WITH queries that nothing has named so far, by `id`."""
        self.qualified: dict[str, set[str]] = {}
        self.tables: list[Node] = []
        self.other_items: list[Node] = []

    def finish(self) -> None:
        self.run()
        if self.unused:
            # PostgreSQL asks nothing for these, except SELECT on the table being written if they name its columns.
            asks, self.draft.asks = self.draft.asks, {}
            while self.unused:
                query, scope = self.unused.popitem()[1]
                self.expressions([query], scope)
                self.run()
            self.draft.asks = asks
        for target in self.targets:
            if target.read or target.mentions:
                self.draft.ask(Access(target.lookup, Privilege.SELECT, () if target.read else tuple(target.mentions)))
        if self.qualified:
            add_qualified(self.draft, self.qualified, self.tables, self.other_items)

    def run(self) -> None:
        while self.queries:
            kind, fields, scope, locked = self.queries.pop()
            if "withClause" in fields:
                scope = self.with_clause(fields, scope)
            if kind == "SelectStmt":
                self.select(fields, scope, bool(locked))
            elif kind == "JoinExpr":
                self.from_list([{kind: {key: fields[key] for key in fields if key != "alias"}}], scope, locked)
            else:
                self.write(kind, fields, scope)

    def expressions(self, pending: list[Any], scope: Scope) -> None:
        while pending:
            value = pending.pop()
            if type(value) is list:
                pending += value
                continue
            if value is None:
                continue
            for key, child in value.items():
                if type(child) in _SCALARS or key in LEAF_NODES:
                    continue
                if key >= "a" or key in BRANCH_NODES:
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
            query, inside = cte["CommonTableExpr"]["ctequery"], scope.with_ctes(clause.inside(position))
            # A write runs whether or not it is named, and a definition answers for all that it stores.
            if "SelectStmt" in query and not self.draft.effects & Effect.DDL:
                self.unused[id(query)] = query, inside
            else:
                self.expressions([query], inside)
        return scope.with_ctes(clause)

    def names_with(self, range_var: Node, scope: Scope) -> bool:
        """Whether a name in FROM means a WITH query, which is then in use."""
        found = find_with(self.draft, range_var, scope.ctes)
        if found and (unused := self.unused.pop(id(found[0]["ctequery"]), None)):
            self.expressions([unused[0]], unused[1])
        return found is not None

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
        parts = []
        for clause, value in select.items():
            if clause in _SORTING_CLAUSES:
                parts.append(value if scope.target is None else without_outputs(select, value))
            elif clause not in _OTHER_CLAUSES and type(value) not in _SCALARS:
                parts.append(value)
        self.expressions(parts, scope)

    def from_list(self, items: list[Node], scope: Scope, locks: bool | set[str] = False) -> list[Node]:
        leaves, joins = (items, []) if len(items) == 1 and "RangeVar" in items[0] else flatten(items)
        for position, leaf in enumerate(leaves):
            kind, fields = unwrap(leaf)
            locked = locks if isinstance(locks, bool) else alias_of(leaf) in locks
            if kind == "RangeVar" and (scope.ctes is None or not self.names_with(fields, scope)):
                self.read(fields, locked)
                continue
            self.other_items.append(leaf)
            if kind == "RangeSubselect":
                inner = self.seeing(leaves, 0, position, scope) if fields.get("lateral") else scope
                self.queries.append((*unwrap(fields["subquery"]), inner, locked))
            elif kind == "JoinExpr":
                # FOR UPDATE OF sees the names that the join's alias hides.
                self.queries.append((kind, fields, scope, locks))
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
            self.targets.append(Target(target.lookup, aliases - aliases_beside(fields)))
            self.expressions([returning["exprs"]], Scope(scope.ctes, self.targets[-1]))

    def insert(self, target: Target, fields: Node, outside: Scope, inside: Scope) -> None:
        select = fields.get("selectStmt", {}).get("SelectStmt")
        while select and "larg" in select:
            select = select["larg"]
        rows = [row["List"]["items"] for row in select.get("valuesLists", ())] if select else [[]]
        if select and not rows:
            values = [entry["ResTarget"]["val"] for entry in select.get("targetList", ())]
            rows = [values] if values and not any(map(is_star, values)) else []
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
        defaulted = [entry["ResTarget"]["name"] for entry in assignments if is_default(entry["ResTarget"]["val"])]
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
