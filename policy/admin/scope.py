"""What an administrative statement is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from policy.admin.tasks import Task
from policy.errors import Notice
from policy.model import Account, Actor, Placement
from policy.objects import Catalog
from policy.records import DenialRecord, Observation, SessionRecord


@dataclass(frozen=True, slots=True)
class Scope:
    actor: Actor
    catalog: Catalog = field(default_factory=Catalog)
    accounts: Mapping[str, Account] = field(default_factory=dict)
    """By folded name: at least those in `Change.accounts_named` that exist, and all of them for SHOW ACCOUNTS."""
    ids: Sequence[int] = ()
    """`Change.ids_needed` fresh ids."""
    verifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    """One for each of `Change.passwords`."""
    pending: Sequence[Task] = ()
    """The tasks of the transaction's earlier statements, which the catalog doesn't show yet."""
    meanings: dict[str, int] = field(default_factory=dict)
    """The id that each name meant when the statement was typed. Its first run fills this in, for the later ones."""
    placement: Placement = Placement.SHARED
    """Where a new database goes, unless its statement says."""
    may_share: bool = True


@dataclass(frozen=True, slots=True)
class Outcome:
    accounts: Mapping[int, Account | None]
    """The accounts that changed, by id. None is a dropped one."""
    tasks: tuple[Task, ...] = ()
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, slots=True)
class Extras:
    """The account's records, for the one SHOW statement that reports each."""

    sessions: Sequence[SessionRecord] = ()
    denials: Sequence[DenialRecord] = ()
    observations: Sequence[Observation] = ()
