"""What the proxy remembers of its own work, for the SHOW statements that report it."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import ObjectType, Privilege


@dataclass(frozen=True, slots=True)
class SessionRecord:
    """An open session. `started` is in seconds since the epoch, so that the record travels between workers as JSON."""

    pid: int
    user: str
    role: str
    secondary: bool
    database: str
    address: str
    started: float
    state: str


@dataclass(frozen=True, slots=True)
class DenialRecord:
    """A recent denial. `time` is in seconds since the epoch, and `statement` has no literals."""

    time: float
    decision: str
    """`deny`, or `would_deny` for a user in OBSERVE mode."""
    user: str
    role: str
    database: str
    address: str
    command: str
    missing: str
    statement: str


@dataclass(frozen=True, slots=True)
class Observation:
    """One thing that a user in OBSERVE mode did: it had a need, or it ran code that can't be seen into."""

    need: Need | None
    opaque: str | None
    count: int
    last_seen: datetime
    primary: int | None = None
    """The session's primary role at the time."""
    secondary: bool = False


def dump_need(need: Need) -> dict[str, Any]:
    """A need as JSON, with only what identifies it, so that equal needs give equal text."""
    target = need.object
    return {
        "privilege": need.privilege.value,
        "alternatives": [privilege.value for privilege in need.alternatives],
        "primary_only": need.primary_only,
        "of_role": need.of_role,
        "type": target.type.value,
        "name": target.name,
        "database": target.database,
        "owner": target.owner,
        "schema": target.schema,
        "arguments": target.arguments,
        "key": target.key,
        "kind": target.kind,
        "temporary": target.temporary,
        "parent": target.parent and [target.parent.type.value, target.parent.name, target.parent.key],
        "overloads": [[overload.key, overload.arguments] for overload in need.overloads],
    }


def load_need(data: dict[str, Any]) -> Need:
    """The inverse of `dump_need`. The object is enough to look up the present one, not to decide on."""
    parent = None
    if data["parent"] is not None:
        kind, name, key = data["parent"]
        parent = CatalogObject(ObjectType(kind), name, data["database"], data["owner"], data["schema"], key=key)
    target = CatalogObject(
        ObjectType(data["type"]),
        data["name"],
        data["database"],
        data["owner"],
        schema=data["schema"],
        arguments=data["arguments"],
        key=data["key"],
        kind=data["kind"],
        temporary=data["temporary"],
        parent=parent,
    )
    alternatives = tuple(map(Privilege, data["alternatives"]))
    overloads = tuple(replace(target, key=key, arguments=arguments) for key, arguments in data["overloads"])
    return Need(Privilege(data["privilege"]), target, alternatives, data["primary_only"], data["of_role"], overloads)
