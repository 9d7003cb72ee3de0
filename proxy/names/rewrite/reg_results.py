"""A column that would go to the client as a reg type goes as text instead, in the client's names."""

from collections.abc import Callable, Iterator

from policy.sql.tree import Node, strings, unwrap, walk
from proxy.names.quoting import quote_name
from proxy.names.rewrite import grammar
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.edits import splice
from proxy.names.rewrite.expressions import Expressions, column_name
from proxy.names.rewrite.reg_typing import MAX_COLUMNS, RegTyping, is_star
from proxy.naming import CATALOG_SCHEMA

PRINT_OPENING, PRINT_CLOSING = f"{CATALOG_SCHEMA}.client_text(", "::text)"

_CARRIERS = ("CopyStmt", "DeclareCursorStmt", "PrepareStmt")


class RegResults:
    def __init__(self, draft: Draft, typing: RegTyping, print_value: Callable[[Node], None]) -> None:
        self._draft = draft
        self._typing = typing
        self._print = print_value

    def print(self, arms: list[Node], reads_catalog: bool) -> list[Node]:
        """Returns the targets that it changed. All arms of a UNION must agree."""

        def is_reg(node: Node) -> bool:
            column = node.get("ColumnRef") if reads_catalog else None
            return self._typing.is_reg(node) or bool(column and strings(column["fields"])[-1] in grammar.REG_COLUMNS)

        stars = [target["val"] for arm in arms for target in targets_of(arm) if is_star(target["val"])]
        if len(arms) == 1 and arms[0].keys().isdisjoint(("distinctClause", "groupClause")):
            spelled = 0
            for star in stars:
                if spelled <= MAX_COLUMNS:
                    spelled += self._spell_out(star.get("ColumnRef"))
        elif len(arms) > 1 and stars:
            return []
        printed = []
        for place, targets in enumerate(zip(*map(targets_of, arms), strict=False), 1):
            if all(is_reg(target["val"]) or target["val"].get("A_Const", {}).get("isnull") for target in targets):
                for arm, target in zip(arms, targets, strict=True):
                    if is_reg(target["val"]):
                        self._keep_clauses(arm, target, None if stars else place)
                        self._print(target["val"])
                        printed.append(target)
        return printed

    def _keep_clauses(self, select: Node, target: Node, place: int | None) -> None:
        """The clauses that refer to the target must go on meaning the value, and not its text."""
        value = target["val"]
        orders = [order["SortBy"]["node"] for order in select.get("sortClause", ())]
        references = [(item, "{}") for item in _grouped(select) if self._is_place(item, place)]
        if "distinctClause" in select:
            # PostgreSQL must be able to match these with the target, so here the order is that of the text.
            for item in (*select["distinctClause"], *orders):
                if item.keys() == value.keys() and _without_locations(item) == _without_locations(value):
                    self._print(item)
        elif self._typing.is_reg(value):
            label = _label(target)
            unique = [_label(other) for other in targets_of(select)].count(label) == 1 if orders else False
            references += [
                (item, "({})::pg_catalog.oid")
                for item in orders
                if self._is_place(item, place)
                or (unique and strings(item.get("ColumnRef", {}).get("fields", [])) == [label])
            ]
        source = self._draft.source
        for item, form in references:
            index = source.index(unwrap(item)[1]["location"])
            self._draft.replace_with_literals(source.span(index, index), form.format(self._upstream_text(value)))

    def _is_place(self, item: Node, place: int | None) -> bool:
        number = item.get("A_Const", {}).get("ival")
        self._draft.context.reads_literals |= number is not None
        return number is not None and number.get("ival", 0) == place

    def _upstream_text(self, value: Node) -> str:
        source = self._draft.source
        start, end = source.span(*Expressions(source).extent(value))
        edits = (edit.moved(-start) for edit in self._draft.edits if start <= edit.start and edit.end <= end)
        return splice(source.text[start:end], edits)[0]

    def _spell_out(self, star: Node | None) -> int:
        """Returns how many columns the star is known to have."""
        # The star of `TABLE t` is nowhere in the text.
        if star is None or star.get("location", 0) < 0:
            return 0
        columns = self._typing.star(star) or []
        names = [quote_name(column.name) for column in columns if column.name]
        if len(set(names)) == len(columns) and any(column.is_reg for column in columns):
            prefix = "".join(f"{quote_name(part)}." for part in strings(star["fields"])[:-1])
            spelled = (
                f"{PRINT_OPENING}{prefix}{name}{PRINT_CLOSING} AS {name}" if column.is_reg else prefix + name
                for name, column in zip(names, columns, strict=True)
            )
            source = self._draft.source
            first = source.index(star["location"])
            self._draft.replace(source.span(first, first + 2 * (len(star["fields"]) - 1)), ", ".join(spelled))
        return len(columns)


def result_arms(statement: Node) -> list[Node]:
    """The SELECTs, or the one other statement, whose rows go to the client."""
    kind, fields = unwrap(statement)
    if kind in _CARRIERS and "query" in fields:
        kind, fields = unwrap(fields["query"])
    if kind != "SelectStmt":
        return [{"targetList": fields.get("returningClause", {}).get("exprs", [])}]
    arms = []
    pending = [fields]
    while pending:
        select = pending.pop()
        if "larg" in select:
            pending += (select["larg"], select["rarg"])
        else:
            arms.append({} if "intoClause" in select else select)
    return arms


def targets_of(arm: Node) -> list[Node]:
    return [target["ResTarget"] for target in arm.get("targetList", ())]


def _label(target: Node) -> str | None:
    return target.get("name") or column_name(target["val"])


def _grouped(select: Node) -> Iterator[Node]:
    pending = list(select.get("groupClause", ()))
    while pending:
        item = pending.pop()
        if "GroupingSet" in item:
            pending += item["GroupingSet"].get("content", ())
        elif "RowExpr" in item:
            pending += item["RowExpr"].get("args", ())
        else:
            yield item


def _without_locations(node: Node) -> list[tuple[str, Node]]:
    return [
        (key, {name: value for name, value in fields.items() if name != "location" and type(value) not in (dict, list)})
        for key, fields in walk(node)
    ]
