"""What a statement asks for, by name. `resolve` turns each of these into needs on objects."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from policy.objects import Lookup
from policy.privileges import Privilege


class Columns(NamedTuple):
    """The columns that some FROM items offer: these names, and all the columns of these relations and functions."""

    names: frozenset[str] = frozenset()
    sources: frozenset[Lookup] = frozenset()


class Mention(NamedTuple):
    """An unqualified name, which reads the table being written unless a nearer FROM item has such a column."""

    name: str
    nearer: Columns
    whole_row: bool
    """It is also the table's alias."""


class Access(NamedTuple):
    """Reading or writing the rows of a relation."""

    relation: Lookup
    privilege: Privilege
    mentions: tuple[Mention, ...] = ()
    """If there are any, the privilege is needed only if one of them turns out to mean this relation."""
    given: frozenset[str] | int = 0
    """The columns for which an INSERT has values: by name, or how many from the left."""
    defaulted: frozenset[str | int] = frozenset()
    """The columns set to DEFAULT, by name or position."""
    locks: bool = False
    """UPDATE is asked only to lock rows."""
    copies: bool = False
    """The rows come from COPY, which sets off no rule."""


@dataclass(frozen=True, slots=True)
class AnyOf:
    """One of several privileges on a relation, for LOCK or a sequence function."""

    relation: Lookup
    privileges: tuple[Privilege, ...]


@dataclass(frozen=True, slots=True)
class Call:
    function: Lookup
    arguments: int | None
    deferred: bool = False
    """The call is only stored. PostgreSQL asks for EXECUTE when it runs."""


@dataclass(frozen=True, slots=True)
class Fields:
    """The names that follow one qualifier. Where `x` has no column `f`, `x.f` is a call of `f(x)`."""

    names: frozenset[str]
    tables: frozenset[Lookup] = frozenset()
    """The relations that the qualifier may mean. Empty if it may also mean something else."""
    row: bool = False
    """The qualifier is known to mean a row."""
    deferred: bool = False


@dataclass(frozen=True, slots=True)
class Code:
    """The body of a DO block."""

    language: str
    source: str


@dataclass(frozen=True, slots=True)
class Create:
    privilege: Privilege
    schema: str | None
    temporary: bool = False


class Action(Enum):
    """What is done to an existing object. The privilege depends on what kind of object the name turns out to be."""

    ALTER = auto()
    DROP = auto()
    INDEX = auto()
    CONTROL = auto()
    """What only the owner or a holder of ALL ON DATABASE may do."""
    INSPECT = auto()
    """Run an expression over every row, or let an error quote one."""
    DETACH = auto()
    SET_OPTIONS = auto()
    COPY_DEFINITION = auto()
    REFERENCE = auto()
    REFRESH = auto()
    TRUNCATE = auto()
    TRUNCATE_CASCADE = auto()
    RESTART_IDENTITY = auto()
    RESTART_IDENTITY_CASCADE = auto()


@dataclass(frozen=True, slots=True)
class Act:
    action: Action
    target: Lookup | None
    """None is the current database."""


@dataclass(frozen=True, slots=True)
class Replace:
    """CREATE OR REPLACE of a view or a function: which it is depends on what exists where it would be created."""

    target: Lookup
    create: Create
    reads: tuple[Lookup, ...] = ()
    passes_writes: bool = False
    """PostgreSQL may pass a write to the new view on to the relation under it."""


@dataclass(frozen=True, slots=True)
class Move:
    """SET SCHEMA."""

    target: Lookup
    schema: str


@dataclass(frozen=True, slots=True)
class Retype:
    """A column of `table` gets this type, whose checks and casts then see its values."""

    table: Lookup
    type: Lookup


@dataclass(frozen=True, slots=True)
class Cascade:
    """What depends on these goes with them."""

    targets: tuple[Lookup, ...]
    part: tuple[str, ...] = ()
    """`column` or `constraint` and its name, if only that is dropped."""


Ask = Access | AnyOf | Call | Fields | Code | Create | Act | Replace | Move | Retype | Cascade
