"""Holding the names of a borrowed statement to the relations and types that they meant when it was judged.

The account's DDL lock does most of that. But EXPLAIN ANALYZE makes a table with no event trigger, and so past the lock,
and maintenance runs on another search path. So each name gets its schema, and one that means nothing is an error here.
"""

from dataclasses import dataclass, field

from policy.objects import Known
from policy.sql.resolution.ledger import does_not_exist
from policy.wording import quote
from proxy.names import Translation
from proxy.names.rewrite.edits import Edit, splice
from proxy.parsing.compiler import Sql


@dataclass(frozen=True, slots=True)
class _Qualified(Translation):
    before: Translation = field(kw_only=True)

    def client_position(self, position: int) -> int:
        return self.before.client_position(Translation.client_position(self, position))


def qualified(part: Sql, known: Known) -> Translation:
    """`known` holds the answers on which the statement was judged."""
    before, form = part.translation, part.statement.borrowing
    encoded, edits = before.text.encode(), []
    for location, lookup in form.places if form else ():
        if not (found := known[lookup]):
            raise does_not_exist(lookup._replace(schema=".".join(before.schemas.get(lookup.schema or "", ())) or None))
        if lookup.schema is None:
            at = len(encoded[:location].decode())
            edits.append(Edit(at, at, f"{quote(found[0].upstream_schema)}."))
    text, shifts = splice(before.text, edits)
    return _Qualified(text, schemas=before.schemas, shifts=shifts, before=before)
