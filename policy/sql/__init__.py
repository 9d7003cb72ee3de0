"""SQL analysis: `analyse` says what a statement asks for by name, and `resolve` what it needs of which objects."""

from policy.sql.analysis import analyse
from policy.sql.redact import redact
from policy.sql.resolution import Resolution, resolve
from policy.sql.statement import Effect, Statement

__all__ = ["Effect", "Resolution", "Statement", "analyse", "redact", "resolve"]
