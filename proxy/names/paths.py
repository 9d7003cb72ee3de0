"""The search path, upstream and as the client sees it.

Upstream, each entry is followed by a marker: a schema that never exists, whose name holds the client's entry. So the
client's path can be read back from the setting alone, and PostgreSQL undoes both together on rollback.
"""

import re
from collections.abc import Iterable

from policy.errors import SqlError
from proxy.names.namemap import OWN_SCHEMAS, NameMap, is_system_schema
from proxy.names.quoting import QUOTED_NAME, quote_name, read_name, truncate
from proxy.naming import EXTENSION_SCHEMA, INFORMATION_SCHEMA, upstream_schema

DEFAULT_PATH = '"$user", public'
MARKER = "rg:"
USER_ENTRY = "$user"

_SPACE = " \t\n\r\f\v"
_ENTRY = re.compile(rf'[{_SPACE}]*+({QUOTED_NAME}|[^,"{_SPACE}][^,{_SPACE}]*+)[{_SPACE}]*+(,|\Z)')


def split_path(path: str) -> list[str]:
    """The entries of a value of search_path."""
    entries: list[str] = []
    position, more = 0, bool(path.strip(_SPACE))
    while more:
        match = _ENTRY.match(path, position)
        if match is None:
            message = f'invalid value for parameter "search_path": "{path}"'
            raise SqlError("22023", message, detail="List syntax is invalid.")
        # Quoted entries keep their length: a marker is longer than the name in it.
        entries.append(match[1][1:-1].replace('""', '"') if match[1].startswith('"') else read_name(match[1]))
        position, more = match.end(), bool(match[2])
    return entries


def upstream_entries(entries: Iterable[str], names: NameMap) -> list[str]:
    upstream = []
    has_own_schema = False
    for entry in entries:
        name = truncate(names.user.name if entry == USER_ENTRY else entry)
        if name == "information_schema":
            upstream.append(INFORMATION_SCHEMA)
        elif is_system_schema(name):
            upstream.append(name)
        elif name:
            schema = upstream_schema(names.database, name)
            # Upstream, `$user` would stand for whichever role is current.
            if schema not in OWN_SCHEMAS and schema != USER_ENTRY and not schema.startswith(MARKER):
                upstream.append(schema)
                has_own_schema = True
        upstream.append(MARKER + entry)
    # pg_dump empties the path so that every name is printed with its schema, those of extensions too.
    if has_own_schema and names.shared:
        upstream.append(EXTENSION_SCHEMA)
    return upstream


def upstream_path(client_path: str, names: NameMap) -> str:
    return ", ".join(map(quote_name, upstream_entries(split_path(client_path), names)))


def client_path(upstream: str) -> str:
    """An entry without a marker was set by dynamic SQL, and is the client's name already."""
    entries = split_path(upstream)
    client = []
    for entry, following in zip(entries, [*entries[1:], ""], strict=False):
        if entry.startswith(MARKER):
            client.append(entry.removeprefix(MARKER))
        elif not following.startswith(MARKER) and entry not in OWN_SCHEMAS:
            client.append(entry)
    return ", ".join(map(quote_name, client))
