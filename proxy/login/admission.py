"""What the front door hands to a session, and what it needs back."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from policy.model import Actor
from proxy.upstream.connection import UpstreamConnection


@dataclass(frozen=True, slots=True)
class Admission:
    """A client that has been sent its first ReadyForQuery. Both transports are open, reading, and need a protocol."""

    actor: Actor
    client: asyncio.Transport
    pending: bytes
    """What the client has already sent beyond its login."""
    address: str
    upstream: UpstreamConnection
    client_path: str
    """The search path at login, in the client's names."""
    finished: Callable[[], None]
    """The session calls this when it ends, which frees its seat and voids its cancel key."""


class Cancellable(Protocol):
    async def cancel(self) -> None:
        """Cancel the statement that is running, if there is one."""
