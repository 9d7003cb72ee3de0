"""The parts of a change that a policy document can't hold, because PostgreSQL's catalog records them."""

from dataclasses import asdict, dataclass
from typing import Any

from policy.privileges import ObjectType


@dataclass(frozen=True, slots=True)
class SetOwner:
    """Hand a schema, or something in one, to `role`. A type has no key, and is found by its OID."""

    account: int
    database: int
    type: ObjectType
    key: int | None
    role: int
    oid: int = 0
    trusted: bool = True
    """If not, the giver doesn't hold `role`: skip the task if the object has since come to run as its owner."""


@dataclass(frozen=True, slots=True)
class Reassign:
    """Hand everything that a dropped role owned to `heir`."""

    account: int
    role: int
    heir: int
    keeper: int | None = None
    """Set if the dropper doesn't hold `heir`. It takes whatever has since come to run with its owner's rights."""


Task = SetOwner | Reassign


def dump(task: Task) -> dict[str, Any]:
    if isinstance(task, SetOwner):
        return asdict(task) | {"task": "set_owner", "type": task.type.value}
    return asdict(task) | {"task": "reassign"}


def load(data: dict[str, Any]) -> Task:
    values = {name: value for name, value in data.items() if name != "task"}
    if data["task"] == "set_owner":
        values["type"] = ObjectType(values["type"])
        return SetOwner(**values)
    if data["task"] == "reassign":
        return Reassign(**values)
    raise ValueError(f"unknown task {data['task']!r}")
