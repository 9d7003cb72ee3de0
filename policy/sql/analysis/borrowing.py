"""The statements that may run on an owner's borrowed rights: those that are made of the parts listed here.

Such a statement has no second wall, so it must reach no tenant code. This reads its form and gathers its names. The
catalog then says whether any of them leads to code.
"""

from policy.objects import Lookup, Space
from policy.sql.analysis.draft import named, options, relation
from policy.sql.statement import Borrowing, Depth
from policy.sql.tree import Node, strings, unwrap, walk


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


INERT = _words("CommentStmt RenameStmt DropStmt")
"""They change the catalog, and load nothing of the table's that could be evaluated."""

MAINTENANCE = _words("VacuumStmt ClusterStmt ReindexStmt")
"""PostgreSQL runs them as the table's owner, and some with no event trigger."""

DEFINITIONS = _words("AlterTableStmt AlterSeqStmt IndexStmt ViewStmt RefreshMatViewStmt")

ACTIONS: dict[str, Depth] = {
    **dict.fromkeys(
        _words("""
            AT_AddColumn AT_DropColumn AT_ColumnDefault AT_DropExpression AT_SetNotNull AT_DropNotNull
            AT_AddIdentity AT_SetIdentity AT_DropIdentity AT_SetStatistics AT_SetOptions AT_ResetOptions AT_SetStorage
            AT_SetCompression AT_AddConstraint AT_DropConstraint AT_ClusterOn AT_DropCluster AT_SetLogged AT_SetUnLogged
            AT_DropOids AT_SetAccessMethod AT_SetTableSpace AT_ReplicaIdentity AT_SetRelOptions AT_ResetRelOptions
            AT_DropInherit AT_DropOf
        """),
        Depth.DEFINITION,
    ),
    **dict.fromkeys(
        _words("""
            AT_AlterColumnType AT_AlterConstraint AT_ValidateConstraint AT_DetachPartition AT_DetachPartitionFinalize
        """),
        Depth.KEYS,
    ),
}
"""The actions of ALTER TABLE, each with how far it looks.

SET EXPRESSION is not one: it could make a column, and the policies that read it, go with the borrower's own type.
"""

NODES = _words("""
    AlterTableCmd ATAlterConstraint ColumnDef Constraint DefElem IndexElem PartitionCmd RangeVar ReplicaIdentityStmt
    TypeName VacuumRelation List String Integer Float Boolean BitString
    A_ArrayExpr A_Const A_Expr A_Indices A_Indirection A_Star BooleanTest BoolExpr CaseExpr CaseWhen CoalesceExpr
    CollateClause ColumnRef FuncCall JsonIsPredicate MinMaxExpr NamedArgExpr NullTest RowExpr SQLValueFunction TypeCast
    CommonTableExpr GroupingFunc GroupingSet JoinExpr RangeFunction RangeSubselect ResTarget SelectStmt SortBy SubLink
    WindowDef
""")

_COMPARING = _words("A_Expr CaseExpr JoinExpr SubLink")
_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
"""IN, BETWEEN, CASE, USING and the like look these up by name."""
_SERIALS = {(name,) for name in _words("smallserial serial2 serial serial4 bigserial serial8")}


def borrowing(node: Node) -> Borrowing | None:
    """None for a statement that is not of these forms."""
    kind, fields = unwrap(node)
    if kind in INERT:
        return Borrowing(standalone=bool(fields.get("concurrent")))
    if kind not in MAINTENANCE and kind not in DEFINITIONS:
        return None
    parts = list(walk(fields))
    if any(key[0].isupper() and key not in NODES for key, _ in parts):
        return None
    actions = [part["subtype"] for key, part in parts if key == "AlterTableCmd"]
    if not ACTIONS.keys() >= set(actions):
        return None
    # A key's action writes as the table's owner, for whoever can change the table that it refers to.
    if any(part.get(action, "a") not in "ar" for _, part in parts for action in ("fk_del_action", "fk_upd_action")):
        return None
    # A key with a period has that table queried as this one's owner.
    if any(part.get("fk_with_period") for _, part in parts):
        return None
    # It would make a sequence in a schema that is not judged.
    if any(part.get("defname") == "sequence_name" and len(part["arg"]["List"]["items"]) > 1 for _, part in parts):
        return None
    queries = kind in ("ViewStmt", "RefreshMatViewStmt") or any(key == "pktable" for key, _ in parts)
    places = _places(parts)
    if places is None:
        return None
    code = dict.fromkeys(lookup for key, part in parts for lookup in _code_names(key, part))
    code.update(dict.fromkeys(_code("type", lookup) for _, lookup in places if lookup.space is Space.TYPE))
    # A table can be made with no event trigger, and so past the lock. A call of `_t` would cast to its array type.
    if any(lookup.name.startswith("_") for key, part in parts if key != "ColumnRef" for lookup in _calls(key, part)):
        return None
    return Borrowing(
        tuple(places),
        tuple(code),
        max([Depth.QUERY if queries else Depth.DEFINITION, *(ACTIONS[action] for action in actions)]),
        maintenance=kind in MAINTENANCE,
        standalone=kind in MAINTENANCE or any(part.get("concurrent") for part in (fields, *dict(parts).values())),
        only_scans=kind == "IndexStmt" or set(actions) == {"AT_AddConstraint"},
    )


def _places(parts: list[tuple[str, Node]]) -> list[tuple[int, Lookup]] | None:
    """None if a name could mean a WITH query as well as a table."""
    # An option's value reads as a type.
    no_types = {
        id(value.get("TypeName")) for key, part in parts if key == "DefElem" for _, value in options([{key: part}])
    }
    # Anywhere else, `serial` is a name like any other.
    added = (part["def"]["ColumnDef"]["typeName"] for _, part in parts if part.get("subtype") == "AT_AddColumn")
    no_types |= {id(each) for each in added if tuple(strings(each["names"])) in _SERIALS}
    queries = {part["ctename"] for key, part in parts if key == "CommonTableExpr"}
    places = []
    for _, part in parts:
        if "relname" in part:
            if part["relname"] in queries:
                return None
            places.append((part.get("location", 0), relation(part)))
        elif "typemod" in part and id(part) not in no_types:
            lookup = named(Space.TYPE, strings(part["names"]))
            if lookup.schema != "pg_catalog":
                places.append((part.get("location", 0), lookup))
    return places


def _code_names(key: str, part: Node) -> list[Lookup]:
    operators = [part[field] for field in ("useOp", "operName") if field in part]
    if key == "A_Expr":
        operators.append(part["name"])
    operators += [pair["List"]["items"][1]["List"]["items"] for pair in part.get("exclusions", ())]
    names = [_code("operator", named(Space.OPERATOR, strings(name))) for name in operators]
    if key in _COMPARING:
        names += [_code("operator", Lookup(Space.OPERATOR, name)) for name in _COMPARISONS]
    if key == "AlterTableCmd":
        names.append(_code("children", Lookup(Space.MEMBER, "")))
    if part.get("subtype") == "AT_AlterColumnType":
        column = part["def"]["ColumnDef"]
        built_in = (
            named(Space.TYPE, strings(column["typeName"]["names"])).schema == "pg_catalog"
            and "collClause" not in column
        )
        names.append(_code("column" if built_in else "column with a sequence", Lookup(Space.MEMBER, part["name"])))
    if "opclass" in part:
        names.append(_code("operator class", named(Space.MEMBER, strings(part["opclass"]))))
    return names + [_code("function", lookup) for lookup in _calls(key, part)]


def _calls(key: str, part: Node) -> list[Lookup]:
    """`x.f` and `(x).f` are calls where `x` has no such field."""
    if key == "FuncCall":
        return [named(Space.FUNCTION, strings(part["funcname"]))]
    fields = part["fields"][1:][-1:] if key == "ColumnRef" else part.get("indirection", ())
    return [Lookup(Space.FUNCTION, field["String"]["sval"]) for field in fields if "String" in field]


def _code(kind: str, lookup: Lookup) -> Lookup:
    return lookup._replace(space=Space.CODE_BY_NAME, arguments=(kind,))
