"""Telling, from PostgreSQL's error, that a shared database met SQL that was not translated."""

import re

from policy.errors import INSUFFICIENT_PRIVILEGE
from proxy.catalog import native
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
_NOT_DROPPED = re.compile(r'[a-z ]+ "(?P<name>.+)" does not exist|could not find a \w+ named "public\.(?P<routine>.+)"')
"""DROP leaves the schema out of its message. Of the client's schemas, only `public` has a namesake upstream."""


def untranslated_hint(names: NameMap, sqlstate: str, message: str, context: str, query: str) -> str | None:
    """For an error that still has its upstream names. With no `context` or `query`, it is of translated text."""
    context += query
    if not names.shared or not context:
        return None
    if sqlstate == INSUFFICIENT_PRIVILEGE and (closed := _CLOSED.fullmatch(message)):
        name = closed["object"]
        informs = name in names.builtins.information_relations and "information_schema" in context.lower()
        return _HINT if name is None or informs or native.is_open(name) else None
    if sqlstate.startswith(("42", "3F")) and (missing := _MISSING.fullmatch(message)):
        schema = missing["first"] or missing["alone"]
        return None if schema.startswith(("rg_", "rolegate")) or is_system_schema(schema) else _HINT
    if sqlstate.startswith("42") and (missing := _NOT_DROPPED.fullmatch(message)):
        written = rf'\bpublic"?\s*\.\s*"?{re.escape(missing["name"] or missing["routine"])}(?!\w)'
        return _HINT if re.search(written, context, re.IGNORECASE) else None
    return None
