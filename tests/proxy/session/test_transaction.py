"""The transaction's state machine, driven without a socket: an event in any order raises, or keeps the invariants."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from policy.sql import Effect
from proxy.session.transaction import Block, Event, Illegal, Phase, Pipeline, Transaction
from tests.support import wire as w

SENT = [Event.PREPARE, Event.WORK, Event.QUERY, Event.SYNC, Event.RECOVER]
EFFECTS = [Effect.NONE, Effect.SETTINGS, Effect.DDL, Effect.PROCEDURAL, Effect.BEGIN, Effect.COMMIT, Effect.ROLLBACK]
EFFECTS += [Effect.COMMIT | Effect.CHAIN, Effect.SAVEPOINT, Effect.ROLLBACK_TO]
ENDING = Effect.COMMIT | Effect.ROLLBACK | Effect.ROLLBACK_TO


def context():
    return SimpleNamespace(stamp=object())


def plan(judged_in, effects=Effect.NONE, inert=False):
    return SimpleNamespace(stamp=judged_in.stamp, effects=effects, inert=inert)


class Session(RuleBasedStateMachine):
    """Beside the transaction it keeps what a careful reader of the same events would know."""

    def __init__(self):
        super().__init__()
        self.transaction = Transaction(lambda effects: None)
        self.plans, self.phase = [], ExitStack()
        self.trusted = None
        """The stamp of the last refresh, until something may have outdated it."""
        self.unheard = self.changed_settings = False
        self.lent_to = None

    def attempt(self, action, *arguments, **options):
        """A refused event changes nothing."""
        before = dict(vars(self.transaction))
        try:
            action(*arguments, **options)
        except Illegal:
            assert vars(self.transaction) == before
            return False
        return True

    def may_commit(self):
        return self.transaction.phase is Phase.COMMITTING or not (
            self.transaction.changes or self.transaction.phase is Phase.BORROWED
        )

    @rule(event=st.sampled_from(SENT))
    def send(self, event):
        transaction = self.transaction
        skipping, may_commit = transaction.pipeline is Pipeline.SKIPPING, self.may_commit()
        commits = event not in SENT[:2] and transaction.pipeline is Pipeline.WORKING and not transaction.in_block
        if self.attempt(transaction.sent, event):
            assert not commits or (may_commit and event is not Event.RECOVER)
            assert not skipping or event in (Event.SYNC, Event.RECOVER)
            if commits and self.changed_settings:
                self.trusted = None

    @rule(event=st.sampled_from([each for each in Event if each not in SENT]))
    def move(self, event):
        in_block = self.transaction.in_block
        if self.attempt(self.transaction.move, event) and event is Event.IDLE:
            assert self.transaction.changes is None
            if in_block and self.changed_settings:
                self.trusted = None

    @rule(effects=st.sampled_from(EFFECTS))
    def run(self, effects):
        commits, may_commit = Effect.COMMIT in effects and self.transaction.can_commit, self.may_commit()
        if self.attempt(self.transaction.runs, effects):
            assert may_commit or not commits
            changes = bool(effects & (Effect.SETTINGS | Effect.DDL | Effect.PROCEDURAL))
            self.changed_settings |= changes
            if changes or (effects & ENDING and self.changed_settings):
                self.trusted = None

    @rule()
    def skip(self):
        self.transaction.skip()

    @rule(read=st.booleans(), inert=st.booleans())
    def refresh(self, read, inert):
        if read:
            self.transaction.settings_read()
        if self.attempt(self.transaction.refreshed, fresh := context()):
            self.trusted = fresh.stamp
            self.plans = [*self.plans[-2:], plan(fresh, inert=inert)]
            self.changed_settings = self.transaction.failed or (self.changed_settings and self.transaction.open)

    @rule(policy=st.booleans())
    def hear_news(self, policy):
        self.transaction.forget(policy=policy)
        self.trusted, self.unheard = None, self.unheard or policy

    @precondition(lambda self: self.transaction.phase is Phase.NORMAL)
    @rule(outcome=st.sampled_from(["done", "failed", "overtaken"]))
    def catch_up(self, outcome):
        try:
            with self.transaction.catching_up():
                if outcome == "failed":
                    raise TimeoutError
                self.unheard = False
                if outcome == "overtaken":
                    self.hear_news(policy=True)
        except TimeoutError:
            self.unheard = True

    @rule()
    def change_policy(self):
        self.attempt(self.transaction.journal, object())

    @precondition(lambda self: self.plans)
    @rule(alone=st.booleans())
    def borrow(self, alone):
        if self.attempt(self.phase.enter_context, self.transaction.borrowed(self.plans[-1], alone=alone)):
            self.lent_to = self.plans[-1]
            assert self.lent_to.stamp is self.trusted
            assert not (alone and self.transaction.open)

    @rule()
    def begin_commit(self):
        self.attempt(self.phase.enter_context, self.transaction.during(Phase.COMMITTING))

    @rule()
    def leave_phase(self):
        self.phase.close()
        self.lent_to = None
        assert self.transaction.phase is Phase.NORMAL

    @invariant()
    def only_a_current_verdict_is_admitted(self):
        transaction = self.transaction
        for each in self.plans:
            for frame in (w.query(""), w.parse(""), w.bind(), w.execute(), w.describe(b"S", "")):
                slow, fast = (transaction.admits(frame, each, slow=slow) for slow in (True, False))
                if self.lent_to:
                    assert slow == (each is self.lent_to)
                elif slow or fast:
                    assert each.stamp is self.trusted
                    assert not self.unheard or transaction.failed or (each.inert and not fast)
                    assert not (fast and transaction.changes)

    @invariant()
    def the_fast_path_is_open_only_when_nothing_must_come_first(self):
        transaction = self.transaction
        if transaction.fast is not None:
            assert transaction.fast.stamp is self.trusted
            assert (transaction.changes, self.unheard, transaction.phase) == (None, False, Phase.NORMAL)
        if transaction.changes or (self.unheard and transaction.pipeline is Pipeline.WORKING):
            assert not transaction.admits(w.SYNC, None, slow=False)


TestSession = Session.TestCase
TestSession.settings = settings(
    derandomize=True, max_examples=150, stateful_step_count=40, deadline=None, database=None
)


def test_a_hidden_block_cannot_end_behind_the_proxys_back():
    transaction = Transaction(None)
    transaction.move(Event.HIDE)
    with pytest.raises(Illegal):
        transaction.move(Event.IDLE)
    transaction.runs(Effect.COMMIT)
    transaction.move(Event.IDLE)
    assert transaction.block is Block.NONE


def test_nothing_commits_on_borrowed_rights():
    transaction = Transaction(None)
    transaction.refreshed(fresh := context())
    transaction.sent(Event.WORK)
    with transaction.borrowed(plan(fresh), alone=False):
        for event in (Event.SYNC, Event.QUERY):
            with pytest.raises(Illegal):
                transaction.sent(event)
        with pytest.raises(Illegal):
            transaction.runs(Effect.COMMIT)
    transaction.sent(Event.SYNC)
    assert not transaction.open
