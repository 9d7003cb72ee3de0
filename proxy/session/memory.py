"""How much of its clients' text a worker holds, and the caps on that. A byte of text takes about three of memory."""

from collections import Counter
from dataclasses import dataclass

from policy.errors import SqlError
from policy.model import Account
from proxy.monitor import Limit, Recorder

OVERHEAD_BYTES = 512
"""What a statement or a portal counts for, besides its text."""
SESSIONS_WORTH = 3
"""An account's sessions on one worker may together hold this many times what one may."""


@dataclass(slots=True, eq=False)
class Memory:
    """A session's. What begins below a cap is let through, so that one statement of any allowed size fits."""

    _account: Account
    _held: Counter[int]
    _recorder: Recorder
    _cap: int
    _prepared: int = 0

    def charge(self, size: int) -> None:
        self._prepared += size
        self._held[self._account.id] += size

    def reached(self, *, own_cap: bool = True) -> Limit | None:
        if own_cap and self._prepared >= self._cap:
            return Limit.PREPARED_STATEMENTS
        return Limit.ACCOUNT_MEMORY if self._held[self._account.id] >= SESSIONS_WORTH * self._cap else None

    def refusal(self, limit: Limit) -> SqlError:
        self._recorder.limit_reached(self._account.name, limit)
        hint = "Close or DEALLOCATE some, or ask the operator to raise max_prepared_bytes."
        if limit is Limit.PREPARED_STATEMENTS:
            message = f"the session's prepared statements and uncommitted changes have reached {self._cap} bytes"
            return SqlError("54000", message, hint=hint)
        message = f"the account's prepared and unfinished statements have reached {SESSIONS_WORTH * self._cap} bytes"
        return SqlError("53200", message, hint=f"Try again later. {hint}")


class Charge:
    """It counts for as long as anything keeps it. A portal keeps its statement even after Close."""

    def __init__(self, memory: Memory, size: int) -> None:
        self._memory, self._size = memory, size + OVERHEAD_BYTES
        memory.charge(self._size)

    def __del__(self) -> None:
        self._memory.charge(-self._size)
