"""The state of a session's transaction, and of what the proxy knows within it. It does no I/O.

Only this class changes that state. An event that the tables below don't allow raises, which ends the session.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum, auto
from typing import TYPE_CHECKING

from policy.sql import Effect
from proxy.parsing.compiler import INVALIDATING
from proxy.wire import backend, frontend

if TYPE_CHECKING:
    from proxy.session.judge.cache import Context
    from proxy.session.judge.plan import Plan
    from proxy.session.slow.journal import Changes

ENDS = Effect.COMMIT | Effect.ROLLBACK
CONTROL = ENDS | Effect.BEGIN | Effect.ROLLBACK_TO | Effect.SAVEPOINT
SETTINGS = Effect.SETTINGS | Effect.RESET_ALL | Effect.DISCARD_ALL | Effect.PROCEDURAL
CATALOG = Effect.DDL | Effect.DISCARD_ALL | Effect.PROCEDURAL


class Block(StrEnum):
    """The transaction block, as of PostgreSQL's last reply."""

    NONE = auto()
    OPEN = auto()
    FAILED = auto()
    HIDDEN = auto()
    """The proxy began it, in place of the implicit transaction of one Query."""
    HIDDEN_FAILED = auto()


class Pipeline(StrEnum):
    """What has been sent since the last Sync."""

    SYNCED = auto()
    WORKING = auto()
    """Something was bound, so outside a block the next Sync commits the client's work."""
    SKIPPING = auto()
    """An error has no Sync behind it yet, so the client's messages count for nothing."""


class Phase(StrEnum):
    NORMAL = auto()
    BORROWED = auto()
    BORROWED_ALONE = auto()
    """For a statement that commits by itself, such as VACUUM."""
    COMMITTING = auto()
    """Policy changes are going with a commit."""


class Event(StrEnum):
    # Sent
    PREPARE = auto()
    """Parse, Describe or Close."""
    WORK = auto()
    QUERY = auto()
    SYNC = auto()
    RECOVER = auto()
    """A Sync that is not meant to commit anything."""
    # Received
    IDLE = auto()
    IN_BLOCK = auto()
    IN_FAILED_BLOCK = auto()
    ERROR = auto()
    # The proxy's own doing
    HIDE = auto()
    REVEAL = auto()


class Illegal(Exception):
    """A fault of the proxy's own."""


_E, _B, _P = Event, Block, Pipeline
_READY = {_E.IDLE: _B.NONE, _E.IN_BLOCK: _B.OPEN, _E.IN_FAILED_BLOCK: _B.FAILED}
BLOCKS = {
    _B.NONE: _READY | {_E.ERROR: _B.NONE, _E.HIDE: _B.HIDDEN},
    _B.OPEN: _READY | {_E.ERROR: _B.FAILED},
    _B.FAILED: _READY | {_E.ERROR: _B.FAILED},
    _B.HIDDEN: {_E.IN_BLOCK: _B.HIDDEN, _E.ERROR: _B.HIDDEN_FAILED, _E.REVEAL: _B.OPEN},
    _B.HIDDEN_FAILED: {_E.IDLE: _B.NONE, _E.IN_FAILED_BLOCK: _B.HIDDEN_FAILED, _E.ERROR: _B.HIDDEN_FAILED},
}
_RUNNING = {_E.WORK: _P.WORKING, _E.QUERY: _P.SYNCED, _E.SYNC: _P.SYNCED}
PIPELINES = {
    _P.SYNCED: _RUNNING | {_E.PREPARE: _P.SYNCED, _E.RECOVER: _P.SYNCED},
    _P.WORKING: _RUNNING | {_E.PREPARE: _P.WORKING},
    _P.SKIPPING: {_E.SYNC: _P.SYNCED, _E.RECOVER: _P.SYNCED},
}
# Looking a member up on its class is too slow for the fast path.
SYNCED, SKIPPING, _NORMAL, _PREPARE, _IDLE = _P.SYNCED, _P.SKIPPING, Phase.NORMAL, _E.PREPARE, _E.IDLE


class Transaction:
    def __init__(self, invalidated: Callable[[Effect], None]) -> None:
        self.block = Block.NONE
        self.pipeline = Pipeline.SYNCED
        self.phase = Phase.NORMAL
        self.syncs = 0
        self.changes: Changes | None = None
        """Policy changes that wait for the commit."""
        self.context: Context | None = None
        """What verdicts rest on. Set only while all of it is known to be current."""
        self.fast: Context | None = None
        """The same, unless something must be done before the next statement or commit."""
        self.stale = Effect.NONE
        """What may have changed since it was last read from PostgreSQL."""
        self.dirty = Effect.NONE
        """What the transaction may have changed, and its end may change back."""
        self.behind = False
        """The policy has changed, and the backend may not have noticed."""
        self._lent_to: Plan | None = None
        self._invalidated = invalidated

    @property
    def in_block(self) -> bool:
        return self.block is not Block.NONE

    @property
    def failed(self) -> bool:
        return self.block in (Block.FAILED, Block.HIDDEN_FAILED)

    @property
    def hidden(self) -> bool:
        return self.block in (Block.HIDDEN, Block.HIDDEN_FAILED)

    @property
    def open(self) -> bool:
        return self.in_block or self.pipeline is Pipeline.WORKING

    @property
    def implicit(self) -> bool:
        """A pipeline has work that no BEGIN covers. PostgreSQL 18 would leave it in limbo after a Query."""
        return self.pipeline is Pipeline.WORKING and not self.in_block

    @property
    def status(self) -> int:
        """As ReadyForQuery gives it."""
        return backend.FAILED if self.failed else backend.IN_BLOCK if self.in_block else backend.IDLE

    @property
    def can_commit(self) -> bool:
        return self.open and not self.failed and self.pipeline is not SKIPPING

    def admits(self, frame: bytes, plan: "Plan | None", *, slow: bool) -> bool:
        """Whether a client's message may go upstream now. Without `slow`, replies may still be pending."""
        if self.phase is Phase.COMMITTING:
            return plan is not None and Effect.COMMIT in plan.effects
        if self.phase is not _NORMAL:
            return plan is self._lent_to
        kind = frame[0]
        if kind == frontend.CLOSE:
            return True
        if kind == frontend.SYNC:
            return not (self.changes or (self.behind and self.pipeline is Pipeline.WORKING))
        context = self.context if slow else self.fast
        if context is None or (plan is not None and plan.stamp is not context.stamp):
            return False
        if not self.behind or self.failed:
            return True
        # Catching up takes a snapshot, which would be too early for a SET TRANSACTION.
        return self.open and plan is not None and plan.inert and not frontend.binds_parameters(frame)

    def takes_whole(self, plan: "Plan") -> bool:
        """Whether a Query can be sent as it is, with nothing for the proxy to do between or after its statements."""
        if plan.awaited or plan.separable or self.changes or (self.pipeline is not SYNCED and self.implicit):
            return False
        return len(plan.parts) < 2 or not (self.failed or self.behind or (plan.transactional and self.dirty))

    def sent(self, event: Event) -> None:
        pipeline = PIPELINES[self.pipeline].get(event)
        if pipeline is None or (self.pipeline is not SYNCED and event is Event.QUERY and self.implicit):
            raise Illegal(f"{event} while {self.pipeline}")
        if pipeline is SYNCED and event is not _PREPARE:
            if (self.dirty or self.changes or self.phase is not _NORMAL) and not self.in_block:
                self._end(commits=self.can_commit)
            self.syncs += 1
        self.pipeline = pipeline

    def runs(self, effects: Effect) -> None:
        """A statement with these effects is about to be sent."""
        if effects & CONTROL:
            self._end(commits=Effect.COMMIT in effects and self.can_commit)
            if self.block is Block.HIDDEN:
                self.move(Event.REVEAL)
        self.invalidate(effects & INVALIDATING)

    def ran(self, effects: Effect, *, last: bool) -> None:
        """A statement has succeeded, and no ReadyForQuery says what it did. `last` if no work was sent after it."""
        if effects & (ENDS | Effect.DISCARD_ALL):
            self.pipeline = SYNCED if last and Effect.CHAIN not in effects else self.pipeline
            self.move(Event.IDLE)
        if effects & (Effect.BEGIN | Effect.ROLLBACK_TO | Effect.CHAIN):
            self.move(Event.IN_BLOCK)

    def move(self, event: Event) -> None:
        block = BLOCKS[self.block].get(event)
        if block is None:
            raise Illegal(f"{event} while the block is {self.block}")
        if event is _IDLE:
            self.changes = None
            if self.dirty and self.in_block:
                self.invalidate(self.dirty)
        self.block = block

    def skip(self) -> None:
        self.pipeline = SKIPPING

    def journal(self, changes: "Changes | None") -> None:
        if changes and not self.can_commit:
            raise Illegal("a policy change outside a transaction")
        self.changes, self.fast = changes, None

    @contextmanager
    def borrowed(self, plan: "Plan", *, alone: bool) -> Iterator[None]:
        """Meanwhile no other statement is admitted, and nothing of the client's commits."""
        if not self.admits(frontend.execute(b""), plan, slow=True) or alone == self.open:
            raise Illegal("borrowing for a statement that can't run now")
        with self.during(Phase.BORROWED_ALONE if alone else Phase.BORROWED):
            self._lent_to = plan
            yield

    def forget(self, *, policy: bool = False) -> None:
        """Something outside the session has changed."""
        self.context = self.fast = None
        self.behind |= policy

    @contextmanager
    def catching_up(self) -> Iterator[None]:
        """A change that arrives meanwhile needs another round."""
        self.behind = False
        try:
            yield
        except BaseException:
            self.forget(policy=True)
            raise
        self._know(self.context)

    def invalidate(self, effects: Effect) -> None:
        if effects:
            self.context = self.fast = None
            self.stale |= effects
            self.dirty |= effects
            self._invalidated(effects)

    def settings_read(self) -> None:
        self.stale &= ~SETTINGS

    def refreshed(self, context: "Context") -> None:
        if self.phase is not _NORMAL or (self.stale & SETTINGS and not self.failed):
            raise Illegal(f"a refresh while {self.phase}, with {self.stale!r} stale")
        if self.failed:
            self.dirty |= Effect.SETTINGS  # They could be neither read nor put right.
        else:
            self.stale = Effect.NONE
            self.dirty = self.dirty if self.open else Effect.NONE
        self._know(context)

    def _know(self, context: "Context | None") -> None:
        self.context, self.fast = context, None if self.changes or self.behind else context

    def _end(self, *, commits: bool) -> None:
        """What is being sent may end the transaction, or undo a part of it."""
        if commits and (self.phase is Phase.BORROWED or (self.changes and self.phase is not Phase.COMMITTING)):
            raise Illegal(f"a commit while {self.phase}" + " with policy changes waiting" * bool(self.changes))
        self.invalidate(self.dirty)

    @contextmanager
    def during(self, phase: Phase) -> Iterator[None]:
        if self.phase is not _NORMAL:
            raise Illegal(f"{phase} while {self.phase}")
        self.phase, self.fast = phase, None
        try:
            yield
        finally:
            self.phase, self._lent_to = _NORMAL, None
