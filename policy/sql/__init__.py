"""SQL analysis: from a statement's text to what it needs."""

from policy.sql.redact import redact
from policy.sql.statement import Effect, Statement

__all__ = ["Effect", "Statement", "redact"]
