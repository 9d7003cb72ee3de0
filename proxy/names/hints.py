"""Telling, from PostgreSQL's error, that a shared database met SQL that was not translated."""

import re

from policy.errors import INSUFFICIENT_PRIVILEGE
from proxy.names.namemap import NameMap, is_system_schema

_HINT = (
    "Dynamic SQL and extensions' code can't name a schema or read the catalog in a shared database."
    " They can in one made with CREATE DATABASE ... DEDICATED."
)
_CLOSED = re.compile(r"permission denied for (?:(?:table|view|function) (?P<object>\w+)|schema public)")
_MISSING = re.compile(
    r'(?:schema "(?P<alone>.*)"|(?:relation|table|view|type|function|procedure) "?(?P<first>[^."(]+)"?\..*)'
    r" does not exist"
)


def untranslated_hint(names: NameMap, sqlstate: str, message: str, context: str) -> str | None:
    """For an error that still has its upstream names. Without a `context`, it came from the translated text itself."""
    if not names.shared or not context:
        return None
    if sqlstate == INSUFFICIENT_PRIVILEGE and (closed := _CLOSED.fullmatch(message)):
        name, builtins = closed["object"], names.builtins
        informs = name in builtins.information_relations and "information_schema" in context.lower()
        return _HINT if name is None or informs or name in builtins.relations | builtins.functions else None
    if sqlstate.startswith(("42", "3F")) and (missing := _MISSING.fullmatch(message)):
        schema = missing["first"] or missing["alone"]
        return None if schema.startswith(("rg_", "rolegate")) or is_system_schema(schema) else _HINT
    return None
