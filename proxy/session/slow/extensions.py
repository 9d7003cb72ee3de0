"""CREATE, DROP and COMMENT ON EXTENSION: what takes a superuser is done first, outside the client's transaction."""

from collections.abc import Awaitable, Callable

import orjson

from proxy.catalog import staging
from proxy.session.relay.link import Own
from proxy.session.slow.stage import Stage
from proxy.store.errors import UNREACHABLE, unavailable


class Extensions(Stage):
    async def stage(self, question: Own) -> None:
        """`question` asks the client's transaction what is missing, and fails if the client may not create that."""
        ((missing,),) = await self._link.ask(question)
        if extensions := orjson.loads(missing or b"[]"):
            await self._apart(staging.stage, extensions)

    async def entrust(self) -> None:
        if self._identity.upstream_database != self._services.store.naming.home:
            await self._apart(staging.entrust)

    async def _apart(self, work: Callable[..., Awaitable[None]], *arguments: object) -> None:
        try:
            async with self._services.store.connect(self._identity.upstream_database) as connection:
                await work(connection, self._identity.actor.database, *arguments)
        except UNREACHABLE as error:
            raise unavailable() from error
