"""Rewriting the qualifiers of names, whether or not the tree says where they are."""

import re
from typing import NamedTuple

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.sql.tree import Node, strings, walk
from proxy.catalog.views import SYSTEM_COLUMNS
from proxy.names.quoting import quote_name
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.native import NativeCatalog
from proxy.names.rewrite.qualifiers import Use, upstream_qualifier
from proxy.naming import CATALOG_SCHEMA

_OPERATOR = re.compile(r"(?:(?!--|/\*)[-+*/<>=~!@#%^&|`?])+")
# Their location is that of their first token, which may start a dotted name of another meaning.
_LOCATED = frozenset({"ColumnRef", "FuncCall", "ResTarget"})
_LOCATED_FIELDS = frozenset({"defnamespace", "names", "relname"})


class _Wanted(NamedTuple):
    qualifiers: int
    upstream: str


class QualifiedNames:
    def __init__(self, draft: Draft, statement: Node) -> None:
        self._draft = draft
        self._native = NativeCatalog(draft, statement)
        self._unlocated: dict[tuple[str, ...], _Wanted] = {}
        self._missing: set[tuple[str, ...]] = set()

    def rewrite(self, parts: list[str], use: Use, location: int = -1, trailing: int = 0) -> None:
        """`trailing` counts the parts that follow the object's own name, as a column follows its table."""
        count = len(parts) - trailing - 1
        if count < 0 or (count == 0 and location < 0):
            return
        draft = self._draft
        try:
            upstream = upstream_qualifier(draft.context, parts[:count], parts[count], use)
        except SqlError as error:
            if draft.language and error.sqlstate == FEATURE_NOT_SUPPORTED:
                return  # PostgreSQL refuses it if that part of the body ever runs.
            error.position = draft.source.position(location) + 1 if location >= 0 else None
            raise
        if upstream is None:
            return
        upstream = self._native.schema(upstream, parts[count], use)
        if count == 0:
            start = draft.source.position(location)
            draft.replace((start, start), f"{upstream}.")
        elif location >= 0 and (span := draft.source.qualifiers(location, parts[:count])):
            draft.replace(span, quote_name(upstream))
        else:
            self._unlocated[tuple(parts)] = _Wanted(count, upstream)
            # A wrong location marks a copy, such as the type of RETURNS TABLE with one column.
            if location < 0:
                self._missing.add(tuple(parts))

    def rewrite_list(self, items: list[Node], use: Use = Use.REFERENCE, trailing: int = 0) -> None:
        if len(items) > 1 and all("String" in item for item in items):
            self.rewrite(strings(items), use, trailing=trailing)

    def catalog_columns(self, table: Node) -> list[str]:
        """Those of the view that a RangeVar becomes, if it names a catalog that has a primary key."""
        original = self._draft.names.builtins.tables.get(table["relname"])
        if original is None or table.get("schemaname", "pg_catalog") != "pg_catalog":
            return []
        filtered = self._native.schema(CATALOG_SCHEMA, table["relname"], Use.RELATION) == CATALOG_SCHEMA
        return [*original.columns, *(SYSTEM_COLUMNS if filtered else ())]

    def finish(self, statement: Node) -> None:
        """Find the names that have no location. They are the dotted names that nothing else in the tree claims."""
        if not self._unlocated:
            return
        source = self._draft.source
        claimed = {
            source.position(fields.get("location", 0))
            for key, fields in walk(statement)
            if (key in _LOCATED or not _LOCATED_FIELDS.isdisjoint(fields)) and fields.get("location", 0) >= 0
        }
        missing = self._missing
        for index, token in enumerate(source.tokens):
            if source.value(index + 1) != "." or token.start in claimed or source.value(index - 1) in (".", "set"):
                continue
            parts = source.dotted(index)
            written = tuple(part.name for part in parts) + self._operator(index + 2 * len(parts))
            if wanted := self._unlocated.get(written):
                self._draft.replace((token.start, parts[wanted.qualifiers - 1].end), quote_name(wanted.upstream))
                missing.discard(written)
        if missing:
            raise SqlError(FEATURE_NOT_SUPPORTED, f'the name "{".".join(min(missing))}" can\'t be qualified here')

    def _operator(self, index: int) -> tuple[str, ...]:
        source = self._draft.source
        match = _OPERATOR.match(source.text, source.token(index).start) if source.value(index - 1) == "." else None
        return ("<>" if match[0] == "!=" else match[0],) if match else ()
