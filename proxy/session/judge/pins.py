"""What the names of a borrowed statement meant when it was judged. proxy/wall/sql/borrowing.sql holds it to them."""

from policy.model import Actor
from policy.objects import Space
from policy.rights import borrowed_databases
from proxy.session.judge.cache import Known

_WITH_ROWS = ("r", "p", "m")

Pins = list[tuple[str | None, str, int, bool]]


def pins(known: Known, actor: Actor) -> Pins:
    """For each name its schema if written, its relation's OID or 0, and whether to lock that."""
    borrowed = borrowed_databases(actor.account, actor.user)
    return [
        (
            lookup.schema,
            lookup.name,
            found[0].oid if found else 0,
            any(each.kind in _WITH_ROWS and each.database in borrowed for each in found),
        )
        for lookup, found in known.items()
        if lookup.space is Space.RELATION and lookup.database is None and lookup.schema != ""
    ]
