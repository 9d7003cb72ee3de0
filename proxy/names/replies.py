"""Upstream names in PostgreSQL's own prose (errors, notices, plans), put back into the client's."""

import json
import re
from collections.abc import Callable, Mapping
from xml.sax.saxutils import escape

from policy.model import Database, Role, User
from proxy.names.namemap import NameMap
from proxy.names.paths import MARKER, client_path
from proxy.names.quoting import quote_name
from proxy.names.translation import Translation
from proxy.naming import upstream_schema

_UPSTREAM_NAME = re.compile(
    r"""(?<![A-Za-z0-9_$]) (?:
        (?P<schema> rg_(?P<database>[0-9]{1,19})_[0-9a-f]{16} | rolegate_information | rolegate_extensions )\b
      | rolegate_catalog\.\\?"(?P<keyword> (?:current_|session_)?user | current_role | current_catalog )\\?"\(\)
      | (?P<replacement> rolegate_catalog\. (?:(?:client_(?:text|schema)|upstream_(?:name|namespace|role))(?=\())? )
      | (?P<native> rolegate_native\.(?P<of_catalog> (?=pg_) )? )
      | (?P<catalog> rolegate_catalog )\b
      | rg_(?P<channel> [0-9]{1,19} ):
    ) | (?P<original> \n--rg:[0-9a-f]*+ )""",
    re.VERBOSE,
)
_INLINED = {
    "COALESCE(rolegate_catalog.user_name(), CURRENT_USER)": "CURRENT_USER",
    "COALESCE(rolegate_catalog.user_name(), SESSION_USER)": "SESSION_USER",
    "COALESCE(rolegate_catalog.primary_role_name(), CURRENT_USER)": "CURRENT_ROLE",
    "rolegate_catalog.client_schema(NULLIF(\"current_schema\"(), 'rolegate_extensions'::name))": "CURRENT_SCHEMA",
}
"""What the planner makes of the functions that stand in for these keywords."""
_FIXED_SCHEMAS = {"rolegate_information": "information_schema", "rolegate_extensions": "public"}


def _escape_json(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


_PLAN_ESCAPES: dict[str, Callable[[str], str]] = {"json": _escape_json, "yaml": _escape_json, "xml": escape}


def to_client(text: str, names: NameMap, translation: Translation | None, schemas: Mapping[str, str]) -> str:
    """For a field of an error or a notice. `schemas` has the client's name for each known upstream schema."""
    return _restore(text, names, translation, schemas, None)


def row_to_client(text: str, names: NameMap, translation: Translation, schemas: Mapping[str, str]) -> str:
    """For a value in the result of a statement with `Translation.rewrites_rows`."""
    if translation.rows == "search_path":
        return client_path(text) if MARKER in text else text
    return _restore(text, names, translation, schemas, translation.rows)


def _restore(
    text: str, names: NameMap, translation: Translation | None, schemas: Mapping[str, str], plan: str | None
) -> str:
    fit = _PLAN_ESCAPES.get(plan or "", str)

    def restore(match: re.Match[str]) -> str:
        if match["keyword"]:
            return match["keyword"].upper()
        if match["native"]:
            return "information_schema." if match["of_catalog"] is None else ""
        if match["catalog"]:
            return "pg_catalog"
        if match["channel"] and int(match["channel"]) not in names.account.databases:
            return match[0]
        if not match["schema"]:
            return ""
        parts = _client_schema(match, names, translation, schemas)
        quoted = text.startswith(".", match.end()) and (plan or not _is_quoted_whole(text, match.start()))
        return fit(".".join(map(quote_name, parts) if quoted else parts))

    if plan and "rolegate_" in text:
        for inlined, keyword in _INLINED.items():
            text = text.replace(fit(inlined), keyword)
    if 'vacuuming "' in text or 'analyzing table "' in text:
        text = _restore_vacuumed(text, names)
    if "rg_" in text or "rolegate_" in text or "--rg:" in text:
        text = _UPSTREAM_NAME.sub(restore, text)
    text = text.replace(
        f'database "{names.naming.upstream_database(names.database)}"', f'database "{names.database.name}"'
    )
    return _restore_principals(text, names, fit) if names.naming.prefix in text else text


def _restore_vacuumed(text: str, names: NameMap) -> str:
    """VACUUM and ANALYZE report the database before a table's schema. Another database's schema brings its own."""

    def restore(match: re.Match[str]) -> str:
        elsewhere = names.shared and match[1] and int(match[1]) != names.database.id
        return "" if elsewhere else f"{names.database.name}."

    upstream = re.escape(names.naming.upstream_database(names.database))
    return re.sub(rf'(?:(?<=vacuuming ")|(?<=analyzing table ")){upstream}\.(?=rg_([0-9]{{1,19}})_|)', restore, text)


def _is_quoted_whole(message: str, start: int) -> bool:
    """Messages write a name as it is, mostly in one pair of quotes. Types and SQL text quote each part instead."""
    unresolved = message.endswith(("does not exist", "is not unique"))
    return message.endswith(('"', "function ", "procedure ") if unresolved else '"', 0, start)


def _client_schema(
    match: re.Match[str], names: NameMap, translation: Translation | None, schemas: Mapping[str, str]
) -> tuple[str, ...]:
    upstream = match["schema"]
    if translation and upstream in translation.schemas:
        return translation.schemas[upstream]
    if not match["database"]:
        return (_FIXED_SCHEMAS[upstream],)
    database = names.account.databases.get(int(match["database"]))
    if database is None:
        return (upstream,)
    name = schemas.get(upstream) or ("public" if upstream == upstream_schema(database, "public") else upstream)
    return (name,) if database.id == names.database.id else (database.name, name)


def _restore_principals(text: str, names: NameMap, fit: Callable[[str], str]) -> str:
    account = names.account
    kinds: dict[str, Mapping[int, User | Role | Database]] = {
        "u": account.users,
        "b": account.users,
        "r": account.roles,
        "o": account.roles,
        "db": account.databases,
    }

    def restore(match: re.Match[str]) -> str:
        number = int(match[2])
        if match[1] == "d":
            database = account.databases.get(number)
            return fit(account.roles[database.owner].name) if database else match[0]
        found = kinds[match[1]].get(number)
        return fit(found.name) if found else match[0]

    return re.sub(rf"\b{re.escape(names.naming.prefix)}_(db|[ubrod])([0-9]{{1,19}})(?:_[0-9]+)?\b", restore, text)
