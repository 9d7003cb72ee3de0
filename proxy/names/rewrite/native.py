"""Which of a statement's references go to PostgreSQL's own catalog. See `proxy.catalog.native`."""

from functools import cached_property

from policy.sql.tree import Node, strings, unwrap, walk
from proxy.catalog import native
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.qualifiers import Use
from proxy.naming import CATALOG_SCHEMA, INFORMATION_SCHEMA, NATIVE_SCHEMA

_QUERIES = frozenset(
    {"SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt", "CopyStmt", "CallStmt", "ExecuteStmt"}
)
_CARRIERS = frozenset({"ExplainStmt", "DeclareCursorStmt", "CreateTableAsStmt"})
_ORIGINAL_SCHEMAS = {CATALOG_SCHEMA: "pg_catalog", INFORMATION_SCHEMA: "information_schema"}
_FILTERED_ONLY = frozenset({"tableoid", "xmin", "_pg_truetypid", "_pg_truetypmod"})
"""The filtered views have these columns, and these functions take their rows."""


class NativeCatalog:
    def __init__(self, draft: Draft, statement: Node) -> None:
        self._draft = draft
        self._statement = statement

    def schema(self, filtered: str, name: str, use: Use) -> str:
        """The schema to write in place of `filtered`."""
        original = _ORIGINAL_SCHEMAS.get(filtered)
        if original is None or not self._draft.names.native or not self._applies:
            return filtered
        self._draft.context.native = True
        if use is Use.CALL:
            return original if name in native.FUNCTIONS else filtered
        return NATIVE_SCHEMA if use is Use.RELATION and native.has_view(original, name) else filtered

    @cached_property
    def _applies(self) -> bool:
        """What is stored may be used by any role, and PREPARE outlives the role's rights. Both stay filtered."""
        kind, fields = unwrap(self._statement)
        while kind in _CARRIERS and fields.get("objtype") != "OBJECT_MATVIEW":
            kind, fields = unwrap(fields["query"])
        if self._draft.stored or kind not in _QUERIES:
            return False
        return not any(
            strings(node["fields" if key == "ColumnRef" else "funcname"])[-1] in _FILTERED_ONLY
            for key, node in walk(self._statement)
            if key in ("ColumnRef", "FuncCall")
        )
