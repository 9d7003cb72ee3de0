"""What the qualifiers of a name mean, and what stands in their place upstream."""

from enum import Enum, auto

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.model import Database
from policy.objects import Lookup, Space
from proxy.names.namemap import is_system_schema
from proxy.names.rewrite.draft import Context
from proxy.names.rewrite.grammar import ADDED_FUNCTIONS
from proxy.naming import CATALOG_SCHEMA, EXTENSION_SCHEMA, INFORMATION_SCHEMA

_ANY_MEMBER = Lookup(Space.MEMBER, "", EXTENSION_SCHEMA)


class Use(Enum):
    RELATION = auto()
    """A relation that is read or written, so that a catalog gives way to its filtered view."""
    CALL = auto()
    """A function that is called, so that a built-in gives way to its replacement."""
    REFERENCE = auto()
    NEW = auto()


def upstream_qualifier(context: Context, qualifiers: list[str], name: str, use: Use) -> str | None:
    """The schema to write in place of `qualifiers`, or None if they can stay. With none, the schema to add."""
    if len(qualifiers) > 2:
        return None  # PostgreSQL reports the improper name.
    schema = qualifiers[-1] if qualifiers else "pg_catalog"
    database = _database(context, qualifiers[0], [*qualifiers, name]) if len(qualifiers) == 2 else None
    if is_system_schema(schema):
        return _replacement(context, schema, name, use) or (schema if database else None)
    if database is None and (database := _database_in_place_of(context, schema, name)):
        schema = "public"
    upstream = context.names.schema(schema, database)
    if use is not Use.NEW and _belongs_to_extension(context, upstream, name):
        upstream = EXTENSION_SCHEMA
    if [upstream] == qualifiers:
        return None
    context.schemas.setdefault(upstream, tuple(qualifiers))
    return upstream


def upstream_schema_name(context: Context, name: str) -> str:
    """For a schema that is named by itself."""
    upstream = context.names.schema(name)
    if upstream != name:
        context.schemas.setdefault(upstream, (name,))
    return upstream


def _replacement(context: Context, schema: str, name: str, use: Use) -> str | None:
    builtins = context.names.builtins
    if schema == "information_schema" and use is Use.RELATION and name in builtins.information_relations:
        return INFORMATION_SCHEMA
    if schema == "information_schema" and use is Use.CALL and name in builtins.information_functions:
        return INFORMATION_SCHEMA
    if schema == "pg_catalog" and use is Use.RELATION and name in builtins.relations:
        return CATALOG_SCHEMA
    if schema == "pg_catalog" and use is Use.CALL and (name in builtins.functions or name in ADDED_FUNCTIONS):
        return CATALOG_SCHEMA
    return None


def _database(context: Context, name: str, written: list[str]) -> Database:
    database = context.names.account.database_named(name)
    if database is None or not context.names.reaches(database):
        raise SqlError(FEATURE_NOT_SUPPORTED, f'cross-database references are not implemented: "{".".join(written)}"')
    return database


def _database_in_place_of(context: Context, qualifier: str, name: str) -> Database | None:
    """In `a.b`, `a` is a database only if the current one has no such schema."""
    names = context.names
    if names.account.database_named(qualifier) is None:
        return None
    if context.catalog.find(Lookup(Space.SCHEMA, qualifier, database=names.database.id)):
        return None
    return _database(context, qualifier, [qualifier, name])


def _belongs_to_extension(context: Context, schema: str, name: str) -> bool:
    """Databases that share an upstream database share one copy of an extension. Their own objects come first."""
    if not context.names.shared:
        return False
    if name not in context.names.builtins.extension_members and not context.catalog.find(_ANY_MEMBER):
        return False
    own = context.catalog.find(Lookup(Space.MEMBER, name, schema))
    return bool(context.catalog.find(Lookup(Space.MEMBER, name, EXTENSION_SCHEMA))) and not own
