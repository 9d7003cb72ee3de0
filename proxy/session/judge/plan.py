"""An allowed text, with all that forwarding it needs worked out beforehand."""

from collections.abc import Sequence

from policy.decision import Decision
from policy.sql import Effect, Resolution
from policy.sql.shape import literals, segments
from proxy.monitor import Tally
from proxy.session.judge.compiler import UNSETTLING, Sql
from proxy.session.relay import owed
from proxy.session.relay.owed import Owed

TRANSACTION = Effect.BEGIN | Effect.COMMIT | Effect.ROLLBACK | Effect.ROLLBACK_TO | Effect.SAVEPOINT
_AWAITED = Effect.PREPARE | Effect.DEALLOCATE | Effect.EXECUTE | Effect.COPY_IN | Effect.DISCARD_ALL


class Plan:
    __slots__ = (
        "awaited",
        "borrows",
        "bound",
        "decisions",
        "effects",
        "executed",
        "parts",
        "plain",
        "procedural",
        "queried",
        "resolutions",
        "segments",
        "separable",
        "tallies",
        "text",
        "transactional",
        "unsettling",
    )

    def __init__(
        self,
        parts: Sequence[Sql],
        resolutions: Sequence[Resolution],
        decisions: Sequence[Decision],
        tallies: Sequence[Tally],
        codec: str,
        *,
        recorded: bool,
    ) -> None:
        self.parts = parts
        self.decisions = decisions
        self.tallies = tallies
        self.resolutions = resolutions
        effects = before_last = 0
        translated = explains = opaque = noted = False
        for part, resolution in zip(parts, resolutions, strict=True):
            before_last = effects
            effects |= int(part.statement.effects) | int(resolution.effects)
            translated |= part.translation.text != part.source.text
            explains |= part.translation.rewrites_rows
            opaque |= resolution.demands.opaque is not None
            noted |= part.lingers or bool(part.translation.long_channels)
        self.effects = Effect(effects)
        self.procedural = opaque
        self.borrows = any(decision.borrows for decision in decisions)
        self.transactional = bool(effects & int(TRANSACTION))
        self.unsettling = bool(effects & int(UNSETTLING))
        self.awaited = self.borrows or bool(effects & int(_AWAITED))
        """The session must see it through before it sends anything else."""
        self.separable = len(parts) > 1 and (self.awaited or explains or bool(before_last & int(UNSETTLING)))
        """It is a script that must be run one statement at a time."""
        self.plain = len(parts) == 1 and not (
            self.transactional or self.unsettling or self.awaited or noted or recorded
        )
        """Counting it is all that the session has to do."""
        self.text = ";".join(part.translation.text for part in parts).encode(codec) if translated else None
        """What is sent, unless that is the client's own text."""
        self.segments: list[bytes] | None = None
        """`text` without its literals, once the plan serves a whole shape."""
        self.queried = Owed(owed.QUERIED, None, None, explains, explains, self)
        self.executed = Owed(owed.EXECUTED, None, None, explains, explains, self)
        self.bound = Owed(owed.BOUND, None, None, False, False, self)

    def generalise(self, source: bytes) -> bool:
        """Make the plan serve every text with the shape of `source`, if none of it rests on a literal."""
        if any(part.statement.reads_literals or part.translation.reads_literals for part in self.parts):
            return False
        if self.text is not None and (values := literals(source)):
            if literals(self.text) != values:
                return False
            self.segments = segments(self.text)
        return True

    def text_for(self, source: bytes) -> bytes:
        if self.segments is None:
            return self.text or source
        pieces = [b""] * (2 * len(self.segments) - 1)
        pieces[::2] = self.segments
        pieces[1::2] = literals(source)
        return b"".join(pieces)
