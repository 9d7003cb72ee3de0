"""CREATE, DROP and COMMENT ON EXTENSION: what takes a superuser is done first, outside the client's transaction."""

import orjson

from proxy.catalog import staging
from proxy.session.relay.link import Link, Own
from proxy.session.state import State
from proxy.store import Store
from proxy.store.errors import UNREACHABLE, unavailable


class Extensions:
    def __init__(self, store: Store, link: Link, state: State) -> None:
        self._store = store
        self._link = link
        self._state = state

    async def stage(self, question: Own) -> None:
        """`question` asks the client's transaction what is missing, and fails if the client may not create that."""
        ((missing,),) = await self._link.ask(question)
        if extensions := orjson.loads(missing or b"[]"):
            try:
                async with self._store.connect(self._state.upstream_database) as connection:
                    await staging.stage(connection, self._state.actor.database, extensions)
            except UNREACHABLE as error:
                raise unavailable() from error

    async def entrust(self) -> None:
        if self._state.upstream_database != self._store.naming.home:
            try:
                async with self._store.connect(self._state.upstream_database) as connection:
                    await staging.entrust(connection, self._state.actor.database)
            except UNREACHABLE as error:
                raise unavailable() from error
