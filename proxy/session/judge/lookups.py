"""Answering the rules' catalog questions, as the session's own transaction sees the catalog."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from asyncpg import PostgresError

from policy.errors import SqlError
from policy.objects import Catalog, CatalogObject, Known, Lookup, Space
from proxy import describe
from proxy.names import split_path
from proxy.session.judge.cache import ENTRY_BYTES
from proxy.session.parts import Part
from proxy.session.relay.link import Own
from proxy.store.errors import UNREACHABLE, unavailable

T = TypeVar("T")

_QUERY = describe.QUERY.encode()


class Lookups(Part):
    async def consult(self, rule: Callable[[Catalog], T | Awaitable[T]], known: Known, *, early: bool = False) -> T:
        """Run a rule until `known` has all of its answers. If `early`, the transaction should take no snapshot yet."""
        while True:
            catalog = Catalog(known)
            try:
                outcome = rule(catalog)
                result: T = await outcome if isinstance(outcome, Awaitable) else outcome
                if not catalog.missing:
                    return result
            except SqlError as error:
                if not catalog.missing:
                    raise
                error.let_go()
            answers = await self._fetch(catalog.missing, early=early and not self._identity.has_made_objects)
            known.update({lookup: answers[lookup] for lookup in catalog.missing})

    async def committed(self, databases: set[int]) -> list[CatalogObject]:
        """Everything in these databases as it stands now, whatever the session's transaction sees."""
        answers = await self._fetch({Lookup(Space.CONTENTS, database=each) for each in databases}, outside=True)
        return [each for found in answers.values() for each in found]

    async def are_current(self, known: Known) -> bool:
        """Whether the catalog as it stands now gives the same answers."""
        return await self._fetch(set(known), outside=True) == known

    async def _fetch(self, lookups: set[Lookup], *, outside: bool = False, early: bool = False) -> Known:
        store, actor = self._services.store, self._identity.actor
        answers: Known = {}
        places: dict[str, list[Lookup]] = {}
        for lookup in lookups:
            if database := actor.account.databases.get(lookup.database or actor.database):
                places.setdefault(store.naming.upstream_database(database), []).append(lookup)
            else:
                answers[lookup] = ()  # made in this transaction, so still empty
        for place, asked in places.items():
            request = describe.request(asked, actor.account.id)
            if place == self._identity.upstream_database and not outside:
                answers |= await self._describe_here(request, early)
            else:
                answers |= (await self._describe_apart(place, request)).known
        return answers

    async def _describe_apart(self, place: str, request: bytes) -> describe.Description:
        """On another connection. The session's path never becomes that one's own."""
        store, path = self._services.store, split_path(self._identity.path)
        path = path if "pg_catalog" in path else ["pg_catalog", *path]
        try:
            async with store.connect(place) as connection:
                found = await connection.fetchval(describe.QUERY_ON_PATH, store.session_key, request, path)
        except (*UNREACHABLE, PostgresError) as error:
            raise unavailable() from error
        return describe.answers(found)

    async def _describe_here(self, request: bytes, early: bool) -> Known:
        identity, caches = self._identity, self._services.caches
        account = identity.actor.account.id
        shared = caches.of(account)
        if early:
            description = await self._describe_apart(identity.upstream_database, request)
        else:
            rows = await self._link.ask(Own(_QUERY, (self._services.store.session_key, request)))
            description = describe.answers(rows[0][0] or b"")
            identity.see_privately(description.private)
        if caches.of(account) is shared:
            known = identity.cache().known(identity.actor.database, identity.path)
            changed = any(known.get(lookup, answer) != answer for lookup, answer in description.known.items())
            known.update(description.known)
            if changed:
                caches.drop(account)
            else:
                caches.charge(account, ENTRY_BYTES * len(description.known))
        return description.known
