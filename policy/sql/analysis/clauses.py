"""Small questions about one clause of a query."""

from policy.sql.analysis.scope import alias_of, flatten, output_name
from policy.sql.tree import Node, strings


def is_star(value: Node) -> bool:
    parts = value.get("ColumnRef", {}).get("fields") or value.get("A_Indirection", {}).get("indirection")
    return parts is not None and "A_Star" in parts[-1]


def is_default(value: Node) -> bool:
    if part := value.get("MultiAssignRef"):
        row = part["source"].get("RowExpr", {}).get("args", [])
        return any("SetToDefault" in item for item in row[part["colno"] - 1 : part["colno"]])
    return "SetToDefault" in value


def aliases_beside(fields: Node) -> set[str]:
    """OLD and NEW give way to a FROM item that is called so."""
    items = fields.get("fromClause") or fields.get("usingClause") or []
    leaves = flatten([fields["sourceRelation"]] if "sourceRelation" in fields else items)[0]
    return {alias_of(leaf) for leaf in leaves} & {"old", "new"}


def without_outputs(select: Node, entries: list[Node]) -> list[Node]:
    """Leave out the bare names in ORDER BY and the like that mean a column of the result."""
    results = [entry["ResTarget"] for entry in select.get("targetList", ())]
    outputs = {result.get("name") or output_name(result["val"]) for result in results}
    kept = []
    for entry in entries:
        names = strings(entry.get("SortBy", {}).get("node", entry).get("ColumnRef", {}).get("fields", []))
        if len(names) != 1 or not (names[0] in outputs or "larg" in select or "valuesLists" in select):
            kept.append(entry)
    return kept
