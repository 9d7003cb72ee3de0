"""What the rules know of PostgreSQL's catalog.

The rules can't ask PostgreSQL. They ask a `Catalog`, which notes each question that it can't answer yet. The proxy
fetches those answers and runs the rule again, until nothing is missing.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from policy.privileges import ObjectType


@dataclass(frozen=True, slots=True)
class CatalogObject:
    """A database, a schema or something in a schema."""

    type: ObjectType
    name: str
    database: int | None
    """None for what is built in or belongs to an extension."""
    owner: int | None
    """The owning role's id."""
    schema: str | None = None
    """The client's name for the schema."""
    schema_key: int | None = None
    key: int | None = None
    """What grants refer to. Unlike the OID it survives a dump and restore. Temporary objects have none."""
    oid: int = 0
    kind: str = ""
    """pg_class.relkind, pg_proc.prokind or pg_type.typtype."""
    arguments: str | None = None
    """A function's argument types, as in `integer, text`."""
    temporary: bool = False
    parent: "CatalogObject | None" = None
    """The table of an index, or of a sequence that a column owns."""
    columns: frozenset[str] = frozenset()
    runs_as_owner: bool = False
    """A view, a function, or a table with rules or with tenant functions in its definition."""


class Space(StrEnum):
    RELATION = "relation"
    FUNCTION = "function"
    """Every overload that the name can reach."""
    SIGNATURE = "signature"
    """The one function with `Lookup.arguments`."""
    TYPE = "type"
    SCHEMA = "schema"
    """The schema called `Lookup.name`; with an empty name, the one in which an unqualified CREATE lands."""
    CONTENTS = "contents"
    """Every schema, table, view, sequence, function and type of `Lookup.database`."""


class Lookup(NamedTuple):
    """A question for the catalog.

    With `database`, schema names are the client's. Without, they are as in the text that is sent upstream, and no
    schema means the session's search path.
    """

    space: Space
    name: str = ""
    schema: str | None = None
    database: int | None = None
    arguments: tuple[str, ...] | None = None


@dataclass(slots=True)
class Catalog:
    """The answers so far. While `missing` is not empty, any result or error that came from using it is void."""

    known: dict[Lookup, tuple[CatalogObject, ...]] = field(default_factory=dict)
    missing: set[Lookup] = field(default_factory=set)
    absent: bool = False
    """Whether a known answer was "nothing", which may have changed since."""

    def find(self, lookup: Lookup) -> tuple[CatalogObject, ...]:
        found = self.known.get(lookup)
        if found is None:
            self.missing.add(lookup)
            return ()
        if not found:
            self.absent = True
        return found
