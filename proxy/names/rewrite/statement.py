"""One pass over a statement's tree, which hands each node to whatever translates it."""

from collections.abc import Callable

from policy.sql.tree import Node, strings, walk
from proxy.names.rewrite import grammar
from proxy.names.rewrite.commands import COMMANDS, rewrite_schema_names
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.grouping import group_by_dependents, joined_tables
from proxy.names.rewrite.qualified import QualifiedNames
from proxy.names.rewrite.qualifiers import Use
from proxy.names.rewrite.regtypes import RegValues
from proxy.names.rewrite.scopes import references_to_ctes
from proxy.naming import CATALOG_SCHEMA

_LEAVES = frozenset({"A_Const", "String", "Integer", "ParamRef", "ival", "sval", "fval", "boolval", "alias", "List"})


def rewrite_statement(draft: Draft, statement: Node) -> None:
    """Everything but the bodies of functions."""
    _Pass(draft, statement).run(statement)


class _Pass:
    def __init__(self, draft: Draft, statement: Node) -> None:
        self._draft = draft
        self._qualified = QualifiedNames(draft, statement)
        self._reg = RegValues(draft, statement)
        self._relations: list[Node] = []
        self._columns: list[Node] = []
        self._grouping: list[Node] = []
        self._ctes: set[str] = set()
        self._new: set[int] = set()
        self._aliases: set[int] = set()

    def run(self, statement: Node) -> None:
        for key, fields in walk(statement):
            if key in _LEAVES:
                continue
            if visit := _VISITORS.get(key):
                visit(self, fields)
            elif "relname" in fields:
                self._relations.append(fields)
            elif "names" in fields:
                self._type(fields)
            else:
                self._other(key, fields)
        self._rewrite_relations(statement)
        self._complete_groups()
        self._qualified.finish(statement)
        self._reg.finish(statement, self._relations)

    def _other(self, key: str, fields: Node) -> None:
        if (created := grammar.NEW_NAMES.get(key)) in fields:
            self._new.add(id(fields[created]))
        for name in grammar.NAME_LISTS.intersection(fields):
            if type(fields[name]) is list:
                self._qualified.rewrite_list(fields[name], Use.NEW if name == created else Use.REFERENCE)
        if key in grammar.OBJECT_KINDS:
            self._objects(fields.get(grammar.OBJECT_KINDS[key], ""), fields)
        if "groupClause" in fields:
            self._grouping.append(fields)
        if command := COMMANDS.get(key):
            command(self._draft, fields)

    def _objects(self, kind: str, fields: Node) -> None:
        objects = fields.get("objects") or ([fields["object"]] if "object" in fields else [])
        if kind == "OBJECT_SCHEMA" or fields.get("targtype") == "ACL_TARGET_ALL_IN_SCHEMA":
            rewrite_schema_names(self._draft, strings(objects) or [fields["subname"]])
            return
        for items in (item["List"]["items"] for item in objects if "List" in item):
            if kind in grammar.ON_RELATIONS:
                self._qualified.rewrite_list(items[:-1])
            elif kind in grammar.USING_METHODS:
                self._qualified.rewrite_list(items[1:])
            else:
                self._qualified.rewrite_list(items, trailing=kind in grammar.PARTS_OF_RELATIONS)

    def _type(self, fields: Node) -> None:
        if len(fields["names"]) > 1:
            parts = strings(fields["names"])
            self._qualified.rewrite(parts, Use.REFERENCE, fields.get("location", 0), fields.get("pct_type", False))

    def _rewrite_relations(self, statement: Node) -> None:
        shadowed = self._draft.names.builtins.relations & self._ctes
        if shadowed:
            self._aliases |= references_to_ctes(statement, shadowed)
        for fields in self._relations:
            if id(fields) not in self._aliases:
                parts = [fields[part] for part in ("catalogname", "schemaname", "relname") if part in fields]
                use = Use.NEW if id(fields) in self._new else Use.RELATION
                self._qualified.rewrite(parts, use, fields.get("location", 0))
        # In a body, `a.b.c` may also be a field of a variable. As a column, it needs its table in the statement.
        tables = {fields["relname"] for fields in self._relations}
        for fields in self._columns:
            parts = strings(fields["fields"])
            if parts[-2] in tables:
                self._qualified.rewrite(parts, Use.RELATION, fields.get("location", 0), trailing=1)

    def _complete_groups(self) -> None:
        for select in self._grouping:
            tables = (table for table in joined_tables(select) if id(table) not in self._aliases)
            if catalogs := [
                (table, columns) for table in tables if (columns := self._qualified.catalog_columns(table))
            ]:
                group_by_dependents(self._draft, select, catalogs)

    def column(self, fields: Node) -> None:
        if len(fields["fields"]) > 2:
            self._columns.append(fields)
        elif self._draft.language == "plpgsql":
            self._reg.variable(fields)

    def call(self, fields: Node) -> None:
        parts = strings(fields["funcname"])
        if fields.get("funcformat") != "COERCE_SQL_SYNTAX":
            self._qualified.rewrite(parts, Use.CALL, fields.get("location", 0))
            self._reg.call(parts, fields)
        elif parts[-1] == "system_user" and "system_user" in self._draft.names.builtins.functions:
            self._replace_keyword("system_user", fields)

    def session_value(self, fields: Node) -> None:
        if keyword := grammar.SESSION_VALUES.get(fields["op"]):
            self._replace_keyword(keyword, fields)

    def _replace_keyword(self, keyword: str, fields: Node) -> None:
        start = self._draft.source.position(fields.get("location", 0))
        # In a body, the brackets of `current_role()` were hidden from the parser only.
        source = self._draft.source
        called = self._draft.language and source.value(source.index(fields.get("location", 0)) + 1) == "("
        self._draft.replace((start, start + len(keyword)), f'{CATALOG_SCHEMA}."{keyword}"{"" if called else "()"}')

    def operator(self, fields: Node) -> None:
        self._qualified.rewrite_list(fields["name"])
        self._reg.operator(fields)

    def cast(self, fields: Node) -> None:
        self._reg.cast(fields)

    def target(self, fields: Node) -> None:
        self._reg.target(fields)

    def option(self, fields: Node) -> None:
        if items := fields.get("arg", {}).get("List", {}).get("items"):
            name = fields["defname"]
            if name == "schemas":
                rewrite_schema_names(self._draft, strings(items))
            elif name != "as":
                use = Use.NEW if name == "sequence_name" else Use.REFERENCE
                self._qualified.rewrite_list(items, use, trailing=name == "owned_by")

    def constraint(self, fields: Node) -> None:
        for exclusion in fields.get("exclusions", ()):
            self._qualified.rewrite_list(exclusion["List"]["items"][1]["List"]["items"])

    def text_search_mapping(self, fields: Node) -> None:
        self._qualified.rewrite_list(fields["cfgname"])
        for dictionary in fields.get("dicts", ()):
            self._qualified.rewrite_list(dictionary["List"]["items"])

    def cte(self, fields: Node) -> None:
        self._ctes.add(fields["ctename"])

    def locking(self, fields: Node) -> None:
        self._aliases.update(id(relation["RangeVar"]) for relation in fields.get("lockedRels", ()))


_VISITORS: dict[str, Callable[[_Pass, Node], None]] = {
    "A_Expr": _Pass.operator,
    "AlterTSConfigurationStmt": _Pass.text_search_mapping,
    "ColumnRef": _Pass.column,
    "CommonTableExpr": _Pass.cte,
    "Constraint": _Pass.constraint,
    "DefElem": _Pass.option,
    "FuncCall": _Pass.call,
    "funccall": _Pass.call,
    "LockingClause": _Pass.locking,
    "ResTarget": _Pass.target,
    "SQLValueFunction": _Pass.session_value,
    "TypeCast": _Pass.cast,
}
