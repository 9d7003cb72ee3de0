"""Values of regclass and its kin, which PostgreSQL reads from names and prints as names.

A literal is translated here. Any other value is wrapped in a function that translates it upstream.
"""

import re
from functools import cached_property
from typing import NamedTuple

from policy.errors import SqlError
from policy.sql.tree import Node, strings, unwrap, walk
from proxy.names.quoting import quote_name
from proxy.names.rewrite import grammar
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.edits import Edit, wrapping
from proxy.names.rewrite.expressions import Expressions, Extent, column_name
from proxy.names.rewrite.reg_literals import upstream_array, upstream_literal
from proxy.names.rewrite.reg_typing import RegTyping, builtin, cast_type, is_star
from proxy.naming import CATALOG_SCHEMA

_PRINTED, _READ = range(2)
_PRINT_OPENING, _PRINT_CLOSING = f"{CATALOG_SCHEMA}.client_text(", "::text)"
_MENTION = re.compile("|".join([*grammar.REG_TYPES, *grammar.REG_FUNCTIONS, *grammar.REG_TABLE_FUNCTIONS]))
_CARRIERS = ("CopyStmt", "DeclareCursorStmt", "PrepareStmt")


class RegValues:
    def __init__(self, draft: Draft, statement: Node) -> None:
        self._draft = draft
        self._typing = RegTyping(statement)
        self._expressions = Expressions(draft.source)
        self._targets: list[Node] = []
        self._wrapped: set[int] = set()
        self._prints = draft.names.shared and not draft.dynamic

    def cast(self, cast: Node) -> None:
        name = builtin(cast["typeName"]["names"])
        if name in grammar.TEXT_TYPES and "arrayBounds" not in cast["typeName"]:
            self._print_if_reg(cast["arg"])
        elif name not in grammar.REG_TYPES:
            return
        elif "arrayBounds" in cast["typeName"]:
            self._read_array(name, cast["arg"])
        elif self._needs_wrapping(name, cast["arg"]):
            self._read(name, cast["arg"], self._expressions.operand(cast))

    def call(self, parts: list[str], call: Node) -> None:
        arguments = call.get("args")
        if not arguments or parts[:-1] not in ([], ["pg_catalog"]):
            return
        name = parts[-1]
        if name in grammar.REGCLASS_FUNCTIONS:
            if self._needs_wrapping("regclass", arguments[0]) and "NamedArgExpr" not in arguments[0]:
                self._read("regclass", arguments[0], self._expressions.argument(call))
        elif name in grammar.REG_TYPES:  # a cast, written as a call
            if constant := _string(arguments[0]):
                self._read_literal(name, constant)
        elif name in grammar.TEXT_SEARCH_FUNCTIONS:
            reg_type, count = grammar.TEXT_SEARCH_FUNCTIONS[name]
            # With three arguments, ts_headline's first may be the document.
            if len(arguments) >= count and (constant := _string(arguments[0])) and not _is_document(name, arguments):
                self._read_literal(reg_type, constant)
        elif name in grammar.PRINTING_FUNCTIONS:
            for argument in arguments:
                self._print_if_reg(argument)

    def operator(self, operator: Node) -> None:
        if operator["kind"] == "AEXPR_IN" and (reg_type := cast_type(operator["lexpr"])) in grammar.REG_TYPES:
            for item in operator["rexpr"]["List"]["items"]:
                if "A_Const" in item and (constant := _string(item)):
                    self._read_literal(reg_type, constant)
        elif operator["name"][-1]["String"]["sval"] == "||":
            for side in ("lexpr", "rexpr"):
                other = operator.get("rexpr" if side == "lexpr" else "lexpr", {})
                if side in operator and _is_text(other):
                    self._print_if_reg(operator[side])

    def variable(self, column: Node) -> None:
        if self._prints and strings(column["fields"]) == ["tg_table_schema"]:
            self._print({"ColumnRef": column})

    def target(self, target: Node) -> None:
        if "name" not in target and "val" in target and not target["val"].keys().isdisjoint(("TypeCast", "ColumnRef")):
            self._targets.append(target)

    def finish(self, statement: Node, relations: list[Node]) -> None:
        if self._prints and self._draft.language is None:
            catalogs = self._draft.names.builtins.relations
            self._print_results(statement, any(relation["relname"] in catalogs for relation in relations))
        if self._wrapped:
            unlabelled = _result_lists(statement)[0].targets if self._draft.expression else []
            skipped = {id(target) for target in unlabelled}
            for target in self._targets:
                if id(target) not in skipped:
                    self._keep_label(target)

    def _is_reg(self, node: Node) -> bool:
        return ("TypeCast" in node or "FuncCall" in node or self._mentions_reg) and self._typing.is_reg(node)

    @cached_property
    def _mentions_reg(self) -> bool:
        """Spares most statements the search for the tables of their columns."""
        return _MENTION.search(self._draft.source.text.lower()) is not None

    def _needs_wrapping(self, reg_type: str, node: Node) -> bool:
        """Translates a literal on the way."""
        if constant := _string(node):
            self._read_literal(reg_type, constant)
            return False
        if "A_Const" in node or self._is_reg(node) or cast_type(node) in ("oid", "int4", "int8"):
            return False
        return self._draft.names.shared or reg_type == "regrole"

    def _read_literal(self, reg_type: str, constant: Node, array: bool = False) -> None:
        translate = upstream_array if array else upstream_literal
        try:
            value = translate(self._draft.context, reg_type, constant["sval"].get("sval", ""))
        except SqlError as error:
            error.position = self._draft.source.position(constant.get("location", 0)) + 1
            raise
        self._draft.replace_string(constant, value)

    def _read_array(self, reg_type: str, node: Node) -> None:
        if constant := _string(node):
            self._read_literal(reg_type, constant, array=True)
        for element in node.get("A_ArrayExpr", {}).get("elements", ()):
            if constant := _string(element):
                self._read_literal(reg_type, constant)

    def _read(self, reg_type: str, node: Node, extent: Extent) -> None:
        self._wrap(node, extent, f"{CATALOG_SCHEMA}.{grammar.REG_TYPES[reg_type]}(", ")", _READ)

    def _print_if_reg(self, node: Node) -> None:
        if not self._draft.dynamic and self._is_reg(node) and (self._prints or cast_type(node) == "regrole"):
            self._print(node)

    def _print(self, node: Node) -> None:
        self._wrap(node, self._expressions.extent(node), _PRINT_OPENING, _PRINT_CLOSING, _PRINTED)

    def _wrap(self, node: Node, extent: Extent, opening: str, closing: str, layer: int) -> None:
        self._wrapped.add(id(unwrap(node)[1]))
        self._draft.edits += wrapping(*self._draft.source.span(*extent), opening, closing, layer)

    def _print_results(self, statement: Node, reads_catalog: bool) -> None:
        """A column that goes to the client as a reg type goes as text instead. All arms of a UNION must agree."""

        def is_reg(node: Node) -> bool:
            column = node.get("ColumnRef") if reads_catalog else None
            return self._is_reg(node) or (column is not None and strings(column["fields"])[-1] in grammar.REG_COLUMNS)

        arms = _result_lists(statement)
        if len(arms) == 1:
            self._spell_out_stars(arms[0].targets)
        elif any(is_star(target["val"]) for arm in arms for target in arm.targets):
            return
        for targets in zip(*(arm.targets for arm in arms), strict=False):
            if all(is_reg(target["val"]) or target["val"].get("A_Const", {}).get("isnull") for target in targets):
                for arm, target in zip(arms, targets, strict=True):
                    if is_reg(target["val"]):
                        self._print_result(target, arm.matched)

    def _print_result(self, target: Node, matched: list[Node]) -> None:
        value = target["val"]
        self._print(value)
        if "name" not in target:
            self._targets.append(target)
        for other in matched:
            if other.keys() == value.keys() and _without_locations(other) == _without_locations(value):
                self._print(other)

    def _spell_out_stars(self, targets: list[Node]) -> None:
        for star in (target["val"].get("ColumnRef") for target in targets if is_star(target["val"])):
            columns = self._typing.star(star) if star and self._mentions_reg else None
            names = {column.name for column in columns or ()} - {None}
            if columns and len(names) == len(columns) and any(column.is_reg for column in columns):
                prefix = "".join(f"{quote_name(part)}." for part in strings(star["fields"])[:-1])
                spelled = (
                    f"{_PRINT_OPENING}{prefix}{name}{_PRINT_CLOSING} AS {name}" if is_reg else prefix + name
                    for name, is_reg in ((quote_name(str(column.name)), column.is_reg) for column in columns)
                )
                first = self._draft.source.index(star["location"])
                last = first + 2 * (len(star["fields"]) - 1)
                self._draft.replace(self._draft.source.span(first, last), ", ".join(spelled))

    def _keep_label(self, target: Node) -> None:
        """A wrapping function would give the column its own name."""
        kind, fields = unwrap(target["val"])
        while kind == "TypeCast" and id(fields) not in self._wrapped:
            kind, fields = unwrap(fields["arg"])
        if id(fields) in self._wrapped:
            end = self._draft.source.token(self._expressions.end_of_target(target)).end
            if label := column_name(target["val"]):
                self._draft.edits.append(Edit(end, end, f" AS {quote_name(label)}", (0, 1)))


class _Results(NamedTuple):
    targets: list[Node]
    matched: list[Node]
    """Under DISTINCT, the expressions that PostgreSQL must be able to match with the targets."""


def _result_lists(statement: Node) -> list[_Results]:
    kind, fields = unwrap(statement)
    if kind in _CARRIERS and "query" in fields:
        kind, fields = unwrap(fields["query"])
    if kind != "SelectStmt":
        return [_Results([target["ResTarget"] for target in fields.get("returningClause", {}).get("exprs", ())], [])]
    lists = []
    pending = [fields]
    while pending:
        select = pending.pop()
        if "larg" in select:
            pending += (select["larg"], select["rarg"])
            continue
        targets = () if "intoClause" in select else select.get("targetList", ())
        matched = select.get("distinctClause", [])
        if matched:
            matched = matched + [order["SortBy"]["node"] for order in select.get("sortClause", ())]
        lists.append(_Results([target["ResTarget"] for target in targets], matched))
    return lists


def _without_locations(node: Node) -> list[tuple[str, Node]]:
    return [
        (key, {name: value for name, value in fields.items() if name != "location" and type(value) not in (dict, list)})
        for key, fields in walk(node)
    ]


def _is_text(node: Node) -> bool:
    """Tells joining strings from appending to an array, as far as the tree can."""
    while "A_Expr" in node and not _string(node["A_Expr"].get("rexpr", {})) and "lexpr" in node["A_Expr"]:
        node = node["A_Expr"]["lexpr"]
    return "A_Expr" in node or _string(node) is not None or cast_type(node) in grammar.TEXT_TYPES


def _is_document(function: str, arguments: list[Node]) -> bool:
    if function != "ts_headline" or len(arguments) != 3:
        return False
    return "A_Const" in arguments[2] and "=" in arguments[2]["A_Const"].get("sval", {}).get("sval", "")


def _string(node: Node) -> Node | None:
    """The A_Const of a string, as it is or cast to text."""
    if cast_type(node) in grammar.TEXT_TYPES:
        node = node["TypeCast"]["arg"]
    constant: Node | None = node.get("A_Const")
    return constant if constant and "sval" in constant else None
