"""The connections that have not yet proved a password. Their number is bounded, in a way that a flood can't exploit."""

import asyncio


class Lobby:
    """When full, it turns out the oldest connection of the origin that has the most, and never the newcomer."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._waiting: dict[str, dict[asyncio.Task[None], None]] = {}
        self._count = 0

    def enter(self, origin: str, login: asyncio.Task[None]) -> None:
        if self._count >= self._capacity:
            crowded = max(self._waiting, key=lambda other: len(self._waiting[other]))
            oldest = next(iter(self._waiting[crowded]))
            self.leave(crowded, oldest)
            oldest.cancel()
        self._waiting.setdefault(origin, {})[login] = None
        self._count += 1

    def leave(self, origin: str, login: asyncio.Task[None]) -> None:
        logins = self._waiting.get(origin, {})
        if login in logins:
            del logins[login]
            self._count -= 1
            if not logins:
                del self._waiting[origin]
