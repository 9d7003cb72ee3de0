"""An allowed text, with all that forwarding it needs worked out beforehand."""

from collections.abc import Sequence

from policy.decision import Decision
from policy.sql import Effect, Resolution
from policy.sql.shape import literals, segments
from policy.sql.stencil import MASK, Stencil
from proxy.monitor import Tally
from proxy.parsing.compiler import INVALIDATING, Sql
from proxy.session.judge.outline import Outline
from proxy.session.relay import owed
from proxy.session.relay.owed import Owed

TRANSACTION = Effect.BEGIN | Effect.COMMIT | Effect.ROLLBACK | Effect.ROLLBACK_TO | Effect.SAVEPOINT
_AWAITED = (
    Effect.PREPARE | Effect.DEALLOCATE | Effect.EXECUTE | Effect.COPY_IN | Effect.DISCARD_ALL | Effect.ROLLBACK_TO
)


class Plan:
    __slots__ = (
        "awaited",
        "bare",
        "borrows",
        "decisions",
        "effects",
        "executed",
        "outline",
        "parsed",
        "parts",
        "plain",
        "queried",
        "ran",
        "resolutions",
        "separable",
        "stencils",
        "tallies",
        "template",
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
        self.outline = outline = Outline(parts, self.effects, opaque, translated)
        self.borrows = any(decision.borrows for decision in decisions)
        self.transactional = bool(effects & int(TRANSACTION))
        self.unsettling = bool(effects & int(INVALIDATING))
        self.awaited = self.borrows or bool(effects & int(_AWAITED))
        """The session must see it through before it sends anything else."""
        self.separable = len(parts) > 1 and (self.awaited or explains or bool(before_last & int(INVALIDATING)))
        """It is a script that must be run one statement at a time."""
        self.bare = len(parts) == 1 and not (self.unsettling or self.awaited or noted or recorded)
        """It is plain, or would be but for beginning or ending a transaction."""
        self.plain = self.bare and not self.transactional
        """Counting it is all that the session has to do."""
        self.text = ";".join(part.translation.text for part in parts).encode(codec) if translated else None
        """What is sent, unless that is the client's own text."""
        self.template: bytes | None = None
        """`text` with a %b for each literal, once the plan serves a whole shape."""
        self.stencils: dict[bytes, Stencil] = {}
        """By mask."""
        self.queried = Owed(owed.QUERIED, None, None, explains, explains, outline)
        self.executed = Owed(owed.EXECUTED, None, None, explains, explains, outline)
        self.parsed = Owed(owed.PARSED, None, None, False, False, outline)
        self.ran = Owed(owed.SYNCED, None, None, False, False, outline)
        """Stands for a Bind, an Execute and a Sync together."""

    def generalise(self, source: bytes) -> bool:
        """Make the plan serve every text with the shape of `source`, if none of it rests on a literal."""
        if any(part.statement.reads_literals or part.translation.reads_literals for part in self.parts):
            return False
        if self.text is not None and (values := literals(source)):
            if literals(self.text) != values:
                return False
            self.template = b"%b".join(segment.replace(b"%", b"%%") for segment in segments(self.text))
            self.outline.other_literals = True
        return True

    def text_for(self, source: bytes) -> bytes:
        if self.template is None:
            return self.text or source
        stencil = self.stencils.get(source.translate(MASK))
        return self.template % (stencil.literals(source) if stencil else tuple(literals(source)))
