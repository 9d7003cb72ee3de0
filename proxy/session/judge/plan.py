"""An allowed text, with all that forwarding it needs worked out beforehand."""

from collections.abc import Sequence

from policy.decision import Decision
from policy.sql import Effect, Resolution
from policy.sql.shape import literals, segments
from policy.sql.stencil import MASK, Stencil
from proxy.monitor import Tally
from proxy.parsing.compiler import INVALIDATING, Sql
from proxy.session.relay.pending import EXECUTED, PARSED, QUERIED, SYNCED, Outline, Pending
from proxy.session.transaction import CONTROL
from proxy.wire import frontend

_AWAITED = (
    Effect.PREPARE | Effect.DEALLOCATE | Effect.EXECUTE | Effect.COPY_IN | Effect.DISCARD_ALL | Effect.ROLLBACK_TO
)


class Plan:
    def __init__(
        self,
        parts: Sequence[Sql],
        resolutions: Sequence[Resolution],
        decisions: Sequence[Decision],
        tallies: Sequence[Tally],
        codec: str,
        stamp: object,
        *,
        recorded: bool,
    ) -> None:
        self.parts = parts
        self.stamp = stamp
        """That of the context in which it was judged."""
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
            noted |= part.prevents_reuse or bool(part.translation.long_channels)
        self.effects = Effect(effects)
        self.outline = outline = Outline(parts, self.effects, opaque, translated)
        self.borrows = any(decision.borrows for decision in decisions)
        self.native = any(part.translation.native for part in parts)
        self.transactional = bool(effects & int(CONTROL))
        self.awaited = self.borrows or bool(effects & int(_AWAITED))
        """The session must see it through before it sends anything else."""
        self.separable = len(parts) > 1 and (self.awaited or explains or bool(before_last & int(INVALIDATING)))
        """It is a script that must be run one statement at a time."""
        self.bare = len(parts) == 1 and not (effects & int(INVALIDATING) or self.awaited or noted or recorded)
        """It is plain, or would be but for beginning or ending a transaction."""
        self.plain = self.bare and not self.transactional
        """Counting it is all that the session has to do."""
        self.text = ";".join(part.translation.text for part in parts).encode(codec) if translated else None
        """What is sent, unless that is the client's own text."""
        self.template: bytes | None = None
        """`text` with a %b for each literal, once the plan serves a whole shape."""
        self.stencils: dict[bytes, Stencil] = {}
        """By mask."""
        self.queried = Pending(QUERIED, None, outline, None, explains)
        self.executed = Pending(EXECUTED, None, outline, None, explains)
        self.parsed = Pending(PARSED, None, outline)
        self.ran = Pending(SYNCED, None, outline)
        """Stands for a Bind, an Execute and a Sync together."""

    @property
    def inert(self) -> bool:
        """It reads no cursor and sets off no code, and may have to come first in its transaction."""
        statements = [part.statement for part in self.parts if Effect.DISCARD_ALL not in part.statement.effects]
        return Effect.COMMIT not in self.effects and all(
            Effect.NO_SNAPSHOT in each.effects and each.command not in ("FETCH", "SET CONSTRAINTS")
            for each in statements
        )

    def query(self, source: bytes) -> tuple[bytes, Pending]:
        """The Query that is sent for one of the texts that the plan serves."""
        pending = Pending(QUERIED, None, self.outline, source, self.queried.reads_rows)
        return frontend.query(self.text_for(source)), pending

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
