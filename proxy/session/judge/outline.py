"""As much of a plan as the wording of PostgreSQL's replies needs.

A pending reply refers to this and not to the plan, which holds it. A cycle would keep a huge text alive until the next
garbage collection.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from policy.sql import Effect
from proxy.parsing.compiler import Sql


@dataclass(slots=True)
class Outline:
    parts: Sequence[Sql]
    effects: Effect
    procedural: bool
    translated: bool
    other_literals: bool = False
    """The text that was sent may have had other literals than `parts`."""
