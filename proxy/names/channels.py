"""The channels of LISTEN and NOTIFY. Databases that share an upstream database are kept apart by a prefix."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping

from policy.model import Account
from proxy.names.namemap import NameMap
from proxy.names.quoting import MAX_NAME_BYTES

_PREFIX = re.compile(r"rg_[0-9]+:")


def crowded_upstreams(accounts: Iterable[Account]) -> frozenset[str]:
    """The upstream databases from which several databases were adopted."""
    adopted = Counter(database.adopted_from for account in accounts for database in account.databases.values())
    return frozenset(name for name, count in adopted.items() if name is not None and count > 1)


def upstream_channel(names: NameMap, name: str) -> str:
    if not (names.shared or names.crowded):
        return name
    database = names.database
    prefixed = f"rg_{database.id}:{name}"
    if len(prefixed.encode()) <= MAX_NAME_BYTES:
        return prefixed
    return f"rg_{database.id}#{hashlib.sha256(name.encode()).hexdigest()[:32]}"


def client_channel(name: str, long_names: Mapping[str, str] | None = None) -> str:
    """A name that left no room for the prefix can't be read back: the session keeps `Translation.long_channels`."""
    if long_names and name in long_names:
        return long_names[name]
    prefix = _PREFIX.match(name)
    return name[prefix.end() :] if prefix else name
