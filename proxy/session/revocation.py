"""Making a change of policy hold for what a session already has open.

PostgreSQL checks rights against caches that it updates only when it takes a new lock, has checked a cursor's only when
that was opened, and keeps plans that were made on the old ones.
"""

from typing import TYPE_CHECKING

from policy.errors import SqlError
from policy.model import Account
from policy.privileges import IN_SCHEMA, ObjectType, Privilege
from policy.revocation import narrows, takes_away
from policy.rights import held_roles
from proxy.session.parts import Part
from proxy.session.relay.link import OWN_NAME, Own

if TYPE_CHECKING:
    from proxy.session.session import Session

_CURSORS = Own(rb"SELECT pg_catalog.replace(name, '\', '\\')::pg_catalog.bytea, is_holdable FROM pg_catalog.pg_cursors")
"""A name may have been cut within a character. Opening a relation also makes the backend update its caches."""
_LOCKS = Own(b"SELECT * FROM rolegate_catalog.own_locks()")
_MOST_VERSIONS = 8


class Revocation(Part):
    def __init__(self, session: "Session") -> None:
        super().__init__(session)
        self.closed: set[str] = set()
        """The cursors and portals that the last revocation closed."""
        self._earlier: set[Account | int] = {self._identity.actor.account}
        """The versions on whose rights something may have been opened. Past a few, only their numbers are kept."""

    def note(self, account: Account) -> None:
        """A statement may be using this version's rights already."""
        self._earlier.add(account if len(self._earlier - {account}) < _MOST_VERSIONS else account.version)

    def wider(self) -> list[Account | int]:
        return [each for each in self._earlier if isinstance(each, int) or narrows(each, self._identity.actor.account)]

    async def catch_up(self, *, to_commit: bool = False) -> None:
        """The identity must be fresh."""
        account, user, in_force = self._identity.actor.account, self._identity.actor.user, self._identity.in_force
        earlier, wider = set(self._earlier), self.wider()
        lost = (isinstance(each, int) or held_roles(each, user) - held_roles(account, user) for each in wider)
        if self._transaction.implicit and not to_commit and any(lost):
            # Before PostgreSQL 18, a ROLLBACK in DO or CALL would bring back the role with which the pipeline began.
            raise SqlError("40001", "one of your roles was revoked during this pipeline", hint="Run it again.")
        with self._transaction.catching_up():
            if wider or self._transaction.open:
                rows = await self._link.ask(_CURSORS, *[Own(b"DISCARD PLANS")] * bool(wider))
                cursors = {
                    (name or b"").decode(errors="replace"): held == b"\1" for name, held in rows if name != OWN_NAME
                }
                if wider and cursors and await self._concerns_cursors(wider, account, any(cursors.values())):
                    self.closed = set(cursors)
                    await self._link.ask(Own(b"CLOSE ALL"))
                if wider and (reports := await self._session.statements.close_reports()):
                    self.closed = self.closed & cursors.keys() | {name.decode(errors="replace") for name in reports}
        self._earlier = {account, *(self._earlier - earlier if in_force else self._earlier)}

    async def _concerns_cursors(self, wider: list[Account | int], account: Account, held: bool) -> bool:
        """Unless it is held, a cursor keeps a lock on all that it reads, even through a view or a function."""
        locks = {int.from_bytes(oid or b""): rows == b"\1" for oid, rows in await self._link.ask(_LOCKS)}
        contents = await self._session.lookups.committed(self._identity.reachable_databases())
        used = []
        for each in contents:
            if each.type is ObjectType.FUNCTION:
                used.append((Privilege.EXECUTE, each))
            elif each.type in IN_SCHEMA and (held or each.oid in locks):
                used += [(Privilege.SELECT, each), *[(Privilege.UPDATE, each)] * locks.get(each.oid, False)]
        user = self._identity.actor.user
        return any(isinstance(before, int) or takes_away(before, account, user, used) for before in wider)
