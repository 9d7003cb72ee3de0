"""In GROUP BY, a table's primary key stands for its other columns. A catalog's view has no key, so they are added."""

from collections.abc import Iterator
from itertools import takewhile

from policy.sql.tree import Node, strings, walk
from proxy.names.quoting import quote_name
from proxy.names.rewrite.draft import Draft

_AFTER_GROUPING = ("targetList", "havingClause", "windowClause", "distinctClause", "sortClause")


def joined_tables(select: Node) -> Iterator[Node]:
    """The RangeVars whose names the select's own clauses can use."""
    pending = list(select.get("fromClause", ()))
    while pending:
        item = pending.pop()
        if "RangeVar" in item:
            yield item["RangeVar"]
        elif "JoinExpr" in item and "alias" not in item["JoinExpr"]:
            pending += (item["JoinExpr"]["larg"], item["JoinExpr"]["rarg"])


def group_by_dependents(draft: Draft, select: Node, tables: list[tuple[Node, list[str]]]) -> None:
    """`tables` are catalogs, each with its view's columns. A column that the key determines splits no group."""
    always, sometimes = _grouped(draft, select)
    if ["*"] in sometimes:
        return  # A place behind a `*` may be any column. Added to every set, that would give other rows.
    used = _ungrouped(draft, select)
    added = []
    for table, columns in tables:
        alias = table.get("alias", {}).get("aliasname", table["relname"])
        renamed = dict(zip(columns, strings(table.get("alias", {}).get("colnames", [])), strict=False))
        key = {renamed.get(column, column) for column in draft.names.builtins.tables[table["relname"]].key}
        if not key <= _columns_of(alias, always):
            continue
        wanted, grouped = _columns_of(alias, used), _columns_of(alias, always + sometimes)
        for column in (renamed.get(column, column) for column in columns):
            if column not in grouped and not wanted.isdisjoint((column, "*")):
                added.append(f"{quote_name(alias)}.{quote_name(column)}")
        if [alias] in used or [alias, "*"] in _nested(select, used):
            added.append(f"{quote_name(alias)}.*")
    if added:
        start = _start_of_list(draft, select["groupClause"])
        draft.replace((start, start), f" {', '.join(added)},")


def _ungrouped(draft: Draft, select: Node) -> list[list[str]]:
    """The references that may need a group: not those within an aggregate, nor a subquery's own `*`."""
    nodes, spared = list(walk([select.get(clause, []) for clause in _AFTER_GROUPING])), set()
    for key, fields in nodes:
        if key == "SubLink":
            inner = (each for kind, each in walk(fields["subselect"]) if kind == "ColumnRef")
            spared |= {id(each) for each in inner if strings(each["fields"]) == ["*"]}
    within = {id(each) for key, fields in nodes if key == "SubLink" for _, each in walk(fields["subselect"])}
    for key, fields in nodes:
        plain_call = key == "FuncCall" and id(fields) not in within and not {"over", "agg_within_group"} & fields.keys()
        if plain_call and strings(fields["funcname"])[-1] in draft.names.builtins.aggregates:
            spared |= {id(each) for _, each in walk(fields)}
    return [strings(fields["fields"]) for key, fields in nodes if key == "ColumnRef" and id(fields) not in spared]


def _nested(select: Node, used: list[list[str]]) -> list[list[str]]:
    """Within an expression, `t.*` is the whole row."""
    nested = list(used)
    for target in select.get("targetList", ()):
        if reference := _reference(target["ResTarget"]["val"]):
            nested.remove(reference)
    return nested


def _columns_of(alias: str, references: list[list[str]]) -> set[str]:
    return {parts[-1] for parts in references if parts and parts[-2:-1] in ([], [alias])}


def _reference(node: Node) -> list[str]:
    return strings(node.get("ColumnRef", {}).get("fields", []))


def _grouped(draft: Draft, select: Node) -> tuple[list[list[str]], list[list[str]]]:
    """The columns that are in every grouping set, and the others. A target's place or label stands for the target."""
    targets = [target["ResTarget"] for target in select.get("targetList", ())]
    values = (_reference(target["val"]) for target in targets)
    placed = dict(enumerate(takewhile(lambda parts: "*" not in parts, values), 1))
    labelled = {target.get("name"): _reference(target["val"]) for target in targets}
    found: tuple[list[list[str]], list[list[str]]] = [], []
    pending = [(item, False) for item in select["groupClause"]]
    while pending:
        item, in_set = pending.pop()
        if "GroupingSet" in item:
            pending += ((each, True) for each in item["GroupingSet"].get("content", ()))
        elif "RowExpr" in item:
            pending += ((each, in_set) for each in item["RowExpr"].get("args", ()))
        elif "A_Const" in item:
            draft.context.reads_literals = True
            found[in_set].append(placed.get(item["A_Const"].get("ival", {}).get("ival"), ["*"]))
        elif parts := _reference(item):
            found[in_set].extend((parts, labelled.get(parts[0], []) if len(parts) == 1 else []))
    return found


def _start_of_list(draft: Draft, items: list[Node]) -> int:
    source = draft.source
    index = source.index(min(fields["location"] for _, fields in walk(items) if fields.get("location", -1) > 0))
    while (source.value(index - 1), source.value(index)) != ("group", "by"):
        index -= 1
    return source.token(index + (source.value(index + 1) in ("all", "distinct"))).end
