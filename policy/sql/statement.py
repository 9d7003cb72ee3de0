"""What is known of a statement from its text alone."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag, auto
from typing import NamedTuple

from policy.objects import Lookup
from policy.sql.asks import Ask


class Effect(IntFlag):
    """What a statement may do to the session, besides its work."""

    NONE = 0
    BEGIN = auto()
    COMMIT = auto()
    ROLLBACK = auto()
    SAVEPOINT = auto()
    """SAVEPOINT or RELEASE."""
    ROLLBACK_TO = auto()
    CHAIN = auto()
    SETTINGS = auto()
    """May change search_path or client_encoding."""
    RESET_ALL = auto()
    DISCARD_ALL = auto()
    DDL = auto()
    """May change the catalog or the session's temporary objects."""
    PROCEDURAL = auto()
    """Runs code that may do anything that the upstream role can."""
    COPY_IN = auto()
    PREPARE = auto()
    DEALLOCATE = auto()
    EXECUTE = auto()
    NO_SNAPSHOT = auto()
    """Takes no snapshot, so SET TRANSACTION may still follow."""
    SWEEPS = auto()
    """Visits every table of the upstream database. Its warnings name those that it skips, other tenants' too."""


UNSEEN_CODE = Effect.PROCEDURAL | Effect.SETTINGS | Effect.DDL


class Depth(IntEnum):
    """How much of a relation's code a statement can set off."""

    DEFINITION = auto()
    """What its constraints, indexes, keys and columns' types hold, and those of its parents and children."""
    QUERY = auto()
    """Also its policies, and what it reads if it is a view."""
    KEYS = auto()
    """Also the same of the tables at the other end of its foreign keys."""


class Borrowing(NamedTuple):
    """What is left to ask the catalog, about a statement whose form allows it to borrow an owner's rights."""

    places: tuple[tuple[int, Lookup], ...] = ()
    """Each relation and type that it names, after the byte at which the name starts."""
    code: tuple[Lookup, ...] = ()
    """The names that may lead to tenant code."""
    depth: Depth = Depth.DEFINITION
    maintenance: bool = False
    standalone: bool = False
    """Outside a transaction block it may commit by itself."""
    only_scans: bool = False
    """It builds an index or checks a new constraint, so an error can quote only the columns of the table named."""


@dataclass(frozen=True, slots=True)
class Statement:
    command: str
    """One of a fixed set of labels, such as `SELECT` or `CREATE TABLE`."""
    effects: Effect = Effect.NONE
    asks: tuple[Ask, ...] = ()
    opaque: str | None = None
    grows: bool = False
    reads_literals: bool = False
    """Another text of the same shape may be analysed differently."""
    prepared_name: str | None = None
    """What PREPARE, EXECUTE or DEALLOCATE names. None is ALL."""
    savepoint_name: str | None = None
    prepared_effects: Effect = Effect.NONE
    """For PREPARE, the effects of executing the statement."""
    borrowing: Borrowing | None = None
    custom_settings: bool = False
    """It sets or resets a setting with a dot in its name, or one whose name is not a plain literal."""
