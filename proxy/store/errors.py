"""How the store fails."""

import asyncpg

from policy.errors import SqlError


class StartupError(Exception):
    """The store can't be used. The message is one line for the operator."""


class ClaimLost(ConnectionError):
    """Another process took this one for dead, and took its lock away."""


UNREACHABLE = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.ReadOnlySQLTransactionError,
    asyncpg.LockNotAvailableError,
    asyncpg.DeadlockDetectedError,
)
"""Failures that pass: the same call may work in a moment. OSError includes timeouts."""


def reason(error: BaseException) -> str:
    """One line for a log."""
    text = str(error).strip().partition("\n")[0]
    return text or ("timed out" if isinstance(error, TimeoutError) else type(error).__name__)


def unavailable() -> SqlError:
    return SqlError("57P03", "the policy store is not available", hint="Nothing was changed. Try again shortly.")
