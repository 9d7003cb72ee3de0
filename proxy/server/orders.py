"""What the supervisor and a worker tell each other, over a socket that only they hold."""

import asyncio
import pickle
from dataclasses import dataclass
from pathlib import Path

from proxy.settings import Settings


@dataclass(frozen=True, slots=True)
class Start:
    settings: Settings
    listener: int
    audit: int | None
    cells: Path
    shared_directory: Path
    patient: bool
    """Wait for an upstream that is down. At the first start that is an error."""


@dataclass(frozen=True, slots=True)
class Reload:
    pass


@dataclass(frozen=True, slots=True)
class Drain:
    seconds: float
    linger: float = 0
    """For this much of the time, idle sessions are left alone too."""


@dataclass(frozen=True, slots=True)
class Started:
    """The worker's one reply."""

    error: str | None = None


Order = Start | Reload | Drain | Started


class Channel:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    def send(self, order: Order) -> None:
        if not self._writer.is_closing():
            body = pickle.dumps(order)
            self._writer.write(len(body).to_bytes(4) + body)

    async def receive(self) -> Order | None:
        """None when the other process has ended."""
        try:
            length = int.from_bytes(await self._reader.readexactly(4))
            order: Order = pickle.loads(await self._reader.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            return None
        return order

    def close(self) -> None:
        self._writer.close()
