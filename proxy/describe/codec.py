"""Lookups and their answers, to and from the JSON that `rolegate.describe` speaks."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import orjson

from policy.objects import CatalogObject, Link, Lookup, Sealed, Space, Traits, Via
from policy.privileges import ObjectType
from policy.sql.builtins import WATCHED_FUNCTIONS

QUERY = (
    "SELECT rolegate.describe($1::pg_catalog.bytea, $2::pg_catalog.bytea,"
    " pg_catalog.current_schemas(true), pg_catalog.current_schemas(false))"
)
"""Takes the store's session key and a `request`, and returns what `answers` reads."""
QUERY_ON_PATH = "SELECT rolegate.describe($1, $2, $3::name[], array_remove($3::name[], 'pg_catalog'))"
"""The same for an administrative connection, with the schemas of a search path."""

_WATCHED = sorted(WATCHED_FUNCTIONS)


class Description(NamedTuple):
    known: dict[Lookup, tuple[CatalogObject, ...]]
    private: bool
    """The session has temporary objects, uncommitted DDL or an old snapshot, so other sessions may see otherwise."""


def request(lookups: Iterable[Lookup], account_id: int) -> bytes:
    asked = [tuple(lookup) for lookup in lookups]
    watched = _WATCHED if any(lookup[0] is Space.USES for lookup in asked) else []
    return orjson.dumps({"account": account_id, "lookups": asked, "watched": watched})


def answers(reply: bytes) -> Description:
    document = orjson.loads(reply)
    known: dict[Lookup, tuple[CatalogObject, ...]] = {}
    for answer in document["answers"]:
        space, name, schema, database, arguments = answer["lookup"]
        lookup = Lookup(Space(space), name, schema, database, None if arguments is None else tuple(arguments))
        found = tuple(_object(fields) for fields in answer["objects"] if fields is not None)
        # What goes with a CASCADE must all be the account's.
        hidden = len(found) < len(answer["objects"]) and (not found or lookup.space is Space.DEPENDENTS)
        known[lookup] = Sealed() if hidden else found
    return Description(known, document["private"])


def _object(fields: dict[str, Any]) -> CatalogObject:
    parent, link = fields.get("parent"), fields.get("link")
    return CatalogObject(
        ObjectType(fields["type"]),
        fields["name"],
        fields.get("database"),
        fields.get("owner"),
        fields.get("schema"),
        fields.get("schema_key"),
        fields.get("key"),
        fields.get("oid", 0),
        fields.get("kind", ""),
        fields.get("arguments"),
        fields.get("temporary", False),
        parent and _object(parent),
        frozenset(fields.get("columns", ())),
        fields.get("upstream_schema", ""),
        Traits(**_frozen(fields.get("traits", {}))),
        link and Link(**_frozen({**link, "via": Via(link["via"])})),
    )


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
