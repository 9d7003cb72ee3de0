"""The channels of LISTEN and NOTIFY. Databases that share an upstream database are kept apart by a prefix."""

import hashlib
import re
from collections.abc import Mapping

from policy.model import Database, Placement
from proxy.names.quoting import MAX_NAME_BYTES

_PREFIX = re.compile(r"rg_[0-9]+:")


def upstream_channel(database: Database, name: str) -> str:
    if database.placement is not Placement.SHARED:
        return name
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
