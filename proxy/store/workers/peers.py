"""Questions to every worker of every proxy. They travel through a table; the notification only names the row."""

import asyncio
import logging
import uuid
from collections.abc import Awaitable, Callable
from typing import Any

import orjson

from proxy.store.errors import UNREACHABLE, reason
from proxy.store.pauses import attempts
from proxy.store.server.pool import Pool

log = logging.getLogger(__name__)

Payload = dict[str, Any]
Handler = Callable[[Payload], Awaitable[Payload | None]]

_PATIENCE = 2.0
_HINT = "ask "
_AT_ONCE = 4

_ASK = """
    WITH others AS (
        SELECT count(*) FROM rolegate.worker
        WHERE name <> $3 AND expires_at > now() AND EXISTS (SELECT FROM rolegate.backends_of(name))
    ), asked AS (
        INSERT INTO rolegate.message SELECT $1, '', $2 FROM others WHERE count > 0
        RETURNING pg_notify(rolegate.channel(), $4)
    )
    SELECT count, set_config('synchronous_commit', 'off', true) FROM others
"""
_QUESTION = "SELECT body FROM rolegate.message WHERE question = $1 AND answerer = ''"
_ANSWER = """
    INSERT INTO rolegate.message VALUES ($1, $2, $3) ON CONFLICT DO NOTHING
    RETURNING set_config('synchronous_commit', 'off', true)
"""
_COUNT = "SELECT count(*) FROM rolegate.message WHERE question = $1 AND answerer <> ''"
_COLLECT = """
    DELETE FROM rolegate.message WHERE question = $1
    RETURNING answerer, body, set_config('synchronous_commit', 'off', true)
"""


class Peers:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._handlers: dict[str, Handler] = {}
        self._asked: set[uuid.UUID] = set()
        self._answering: set[asyncio.Task[None]] = set()
        self._lane = asyncio.Semaphore(_AT_ONCE)

    def handle(self, kind: str, handler: Handler) -> None:
        self._handlers[kind] = handler

    async def ask(self, kind: str, payload: Payload) -> list[Payload]:
        """The answers other than None, this worker's first. A worker that is slow or out of reach is left out."""
        own, others = await asyncio.gather(self._answer(kind, payload), self._ask_others(kind, payload))
        return [answer for answer in (own, *others) if answer is not None]

    def hear(self, hint: str) -> None:
        if hint.startswith(_HINT) and (question := uuid.UUID(hint.removeprefix(_HINT))) not in self._asked:
            task = asyncio.create_task(self._reply(question))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)

    def close(self) -> None:
        for task in self._answering:
            task.cancel()

    async def _ask_others(self, kind: str, payload: Payload) -> list[Payload | None]:
        question = uuid.uuid4()
        body = orjson.dumps([kind, payload]).decode()
        self._asked.add(question)
        try:
            # The lane keeps a flood of questions, such as cancel requests, from crowding out policy changes.
            async with asyncio.timeout(2 * _PATIENCE), self._lane:
                expected = await self._pool.value(_ASK, question, body, self._pool.primary.name, f"{_HINT}{question}")
                if not expected:
                    return []
                async for _ in attempts(_PATIENCE):
                    if await self._pool.value(_COUNT, question) >= expected:
                        break
                rows = await self._pool.fetch(_COLLECT, question)
            return [orjson.loads(row["body"]) for row in rows if row["answerer"]]
        except UNREACHABLE as error:
            log.warning("could not ask the other workers: %s", reason(error))
            return []
        finally:
            self._asked.discard(question)

    async def _reply(self, question: uuid.UUID) -> None:
        try:
            if body := await self._pool.value(_QUESTION, question):
                answer = await self._answer(*orjson.loads(body))
                await self._pool.fetch(_ANSWER, question, self._pool.primary.name, orjson.dumps(answer).decode())
        except UNREACHABLE as error:
            log.warning("could not answer another worker: %s", reason(error))

    async def _answer(self, kind: str, payload: Payload) -> Payload | None:
        handler = self._handlers.get(kind)
        try:
            return await handler(payload) if handler else None
        except Exception:
            log.exception("could not answer the question %r", kind)
            return None
