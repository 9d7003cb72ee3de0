"""Values of regclass and its kin, which PostgreSQL reads from names and prints as names.

A literal is translated here. Any other value is wrapped in a function that translates it upstream.
"""

from policy.errors import SqlError
from policy.sql.tree import Node, strings, unwrap
from proxy.names.quoting import quote_name
from proxy.names.rewrite import grammar
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.edits import Edit, wrapping
from proxy.names.rewrite.expressions import Expressions, Extent, column_name
from proxy.names.rewrite.reg_literals import upstream_array, upstream_literal
from proxy.names.rewrite.reg_results import PRINT_CLOSING, PRINT_OPENING, RegResults, result_arms, targets_of
from proxy.names.rewrite.reg_typing import RegTyping, builtin, cast_type
from proxy.naming import CATALOG_SCHEMA

_PRINTED, _READ = range(2)
_NO_NAME = [{"String": {"sval": ""}}]


class RegValues:
    def __init__(self, draft: Draft, statement: Node) -> None:
        self._draft = draft
        self._typing = RegTyping(draft.source.text, statement, only_roles=not draft.names.shared)
        self._expressions = Expressions(draft.source)
        self._targets: list[Node] = []
        self._wrapped: set[int] = set()
        self._prints = not draft.dynamic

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
            if len(arguments) >= count and (constant := _string(arguments[0])):
                self._draft.context.reads_literals = True
                if not _is_document(name, arguments):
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
        if self._prints and self._draft.names.shared and strings(column["fields"]) == ["tg_table_schema"]:
            node = {"ColumnRef": column}
            self._wrap(node, self._expressions.extent(node), f"{CATALOG_SCHEMA}.client_schema(", ")", _PRINTED)

    def target(self, target: Node) -> None:
        if "name" not in target and "val" in target and not target["val"].keys().isdisjoint(("TypeCast", "ColumnRef")):
            self._targets.append(target)

    def finish(self, statement: Node, relations: list[Node]) -> None:
        arms = result_arms(statement)
        outermost = {id(target) for arm in arms for target in targets_of(arm)}
        # Printing may copy a subquery, so the labels inside it come first.
        for target in self._targets:
            if self._wrapped and id(target) not in outermost:
                self._keep_label(target)
        targets = [target for target in self._targets if id(target) in outermost]
        if self._prints and self._draft.language is None:
            catalogs = self._draft.names.builtins.relations
            reads_catalog = self._draft.names.shared and any(relation["relname"] in catalogs for relation in relations)
            printed = RegResults(self._draft, self._typing, self._print).print(arms, reads_catalog)
            targets += (target for target in printed if "name" not in target)
        if self._wrapped and not self._draft.expression:
            for target in targets:
                self._keep_label(target)

    def _needs_wrapping(self, reg_type: str, node: Node) -> bool:
        """Translates a literal on the way."""
        if constant := _string(node):
            self._read_literal(reg_type, constant)
            return False
        if "A_Const" in node or self._typing.is_reg(node) or cast_type(node) in ("oid", "int4", "int8"):
            return False
        if self._draft.names.shared or reg_type == "regrole":
            return True
        # Here only the database has another name upstream, and it comes in a name that the statement puts together.
        joined = (
            "A_Expr" in node
            or builtin(node.get("FuncCall", {}).get("funcname", _NO_NAME)) in grammar.PRINTING_FUNCTIONS
        )
        return joined and reg_type != "regnamespace"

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
        if self._prints and self._typing.is_reg(node):
            self._print(node)

    def _print(self, node: Node) -> None:
        self._wrap(node, self._expressions.extent(node), PRINT_OPENING, PRINT_CLOSING, _PRINTED)

    def _wrap(self, node: Node, extent: Extent, opening: str, closing: str, layer: int) -> None:
        self._wrapped.add(id(unwrap(node)[1]))
        self._draft.edits += wrapping(*self._draft.source.span(*extent), opening, closing, layer)

    def _keep_label(self, target: Node) -> None:
        """A wrapping function would give the column its own name."""
        kind, fields = unwrap(target["val"])
        while kind == "TypeCast" and id(fields) not in self._wrapped:
            kind, fields = unwrap(fields["arg"])
        if id(fields) in self._wrapped:
            end = self._draft.source.token(self._expressions.end_of_target(target)).end
            if label := column_name(target["val"]):
                self._draft.edits.append(Edit(end, end, f" AS {quote_name(label)}", (0, 1)))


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
