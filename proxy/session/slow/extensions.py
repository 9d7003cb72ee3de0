"""CREATE, DROP and COMMENT ON EXTENSION: what takes a superuser is done first, outside the client's transaction."""

from dataclasses import dataclass

import orjson

from proxy.catalog import staging
from proxy.session.identity import Identity
from proxy.session.relay.link import Link, Own
from proxy.store import Store
from proxy.store.errors import UNREACHABLE, unavailable


@dataclass(slots=True, eq=False)
class Extensions:
    _store: Store
    _link: Link
    _identity: Identity

    async def stage(self, question: Own) -> None:
        """`question` asks the client's transaction what is missing, and fails if the client may not create that."""
        ((missing,),) = await self._link.ask(question)
        if extensions := orjson.loads(missing or b"[]"):
            try:
                async with self._store.connect(self._identity.upstream_database) as connection:
                    await staging.stage(connection, self._identity.actor.database, extensions)
            except UNREACHABLE as error:
                raise unavailable() from error

    async def entrust(self) -> None:
        if self._identity.upstream_database != self._store.naming.home:
            try:
                async with self._store.connect(self._identity.upstream_database) as connection:
                    await staging.entrust(connection, self._identity.actor.database)
            except UNREACHABLE as error:
                raise unavailable() from error
