"""The grammar of databases, schemas and extensions."""

from policy.admin import statements as s
from policy.admin.grammar.cursor import Cursor, Kind
from policy.model import Placement
from policy.privileges import ObjectType

# PostgreSQL's options for CREATE DATABASE, each with the values that describe what Rolegate makes anyway.
_OPTIONS: dict[str, tuple[str, ...]] = {
    "TEMPLATE": ("template0", "template1"),
    "ENCODING": ("utf8", "utf-8", "unicode", "6"),
    "TABLESPACE": ("pg_default",),
    "CONNECTION LIMIT": ("-1",),
    "CONNECTION_LIMIT": ("-1",),
    "ALLOW_CONNECTIONS": ("true", "on", "1"),
    "IS_TEMPLATE": ("false", "off", "0"),
    "STRATEGY": ("wal_log", "file_copy"),
    "LOCALE": (),
    "LC_COLLATE": (),
    "LC_CTYPE": (),
    "LOCALE_PROVIDER": (),
    "BUILTIN_LOCALE": (),
    "ICU_LOCALE": (),
    "ICU_RULES": (),
    "COLLATION_VERSION": (),
    "OID": (),
}


def database_name(cursor: Cursor) -> str:
    return cursor.identifier("a database name")


def create_database(cursor: Cursor) -> s.CreateDatabase:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    name = database_name(cursor)
    placement, owner = None, None
    while True:
        cursor.skip("WITH")
        if placement is None and (word := cursor.take("DEDICATED", "SHARED")):
            placement = Placement(word)
        elif cursor.take("OWNER"):
            cursor.skip("=")
            owner = None if cursor.skip("DEFAULT") else cursor.principal("a role name")
        elif option := cursor.skip(*_OPTIONS):
            cursor.skip("=")
            if not cursor.skip("DEFAULT") and cursor.value() not in _OPTIONS[option]:
                hint = "A new database is empty and in UTF8, with the server's locale. Leave the option out."
                raise cursor.unsupported(f"this {option} in CREATE DATABASE", hint)
        else:
            return s.CreateDatabase(name, placement, owner, if_not_exists)


def alter_database(cursor: Cursor) -> s.Change:
    name = database_name(cursor)
    if cursor.take("RENAME TO"):
        return s.Rename(ObjectType.DATABASE, name, database_name(cursor))
    if cursor.take("OWNER TO"):
        target = s.Target(ObjectType.DATABASE, (name,))
        return s.GrantOwnership(target, cursor.principal("a role name"), command="ALTER DATABASE")
    if word := cursor.skip("SET", "RESET", "WITH", "REFRESH", *_OPTIONS):
        raise cursor.unsupported(f"ALTER DATABASE ... {word}", "Databases have no settings of their own.")
    raise cursor.error()


def drop_database(cursor: Cursor) -> s.Drop:
    if_exists = bool(cursor.take("IF EXISTS"))
    names = cursor.separated(lambda: database_name(cursor))
    cursor.skip("WITH ( FORCE )", "( FORCE )")  # Its sessions always end.
    return s.Drop(ObjectType.DATABASE, names, if_exists)


def create_schema(cursor: Cursor) -> s.CreateSchema:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    name = None if cursor.at("AUTHORIZATION") else cursor.identifier("a schema name")
    named = cursor.principal("a role name") if cursor.take("AUTHORIZATION") else None
    owner = named if isinstance(named, str) else None
    name = name or owner
    if not name:
        raise cursor.unsupported("a schema named after the current user", "Give the schema a name.")
    if cursor.at("CREATE") or cursor.at("GRANT"):
        raise cursor.unsupported("a statement inside CREATE SCHEMA", "Create the schema first.")
    return s.CreateSchema(name, if_not_exists, owner)


def alter_schema(cursor: Cursor) -> s.RenameSchema | s.GrantOwnership:
    name = cursor.identifier("a schema name")
    if cursor.expect("RENAME TO", "OWNER TO") == "RENAME TO":
        return s.RenameSchema(name, cursor.identifier("a schema name"))
    return s.GrantOwnership(
        s.Target(ObjectType.SCHEMA, (name,)), cursor.principal("a role name"), command="ALTER SCHEMA"
    )


def create_extension(cursor: Cursor) -> s.CreateExtension:
    if_not_exists = bool(cursor.take("IF NOT EXISTS"))
    name = cursor.identifier("an extension name")
    cursor.take("WITH")
    schema, cascade = None, False
    while cursor.peek().kind is Kind.WORD:
        if cursor.skip("VERSION"):
            raise cursor.unsupported("VERSION in CREATE EXTENSION", "The server's default version is installed.")
        if cursor.expect("SCHEMA", "CASCADE") == "SCHEMA":
            schema = cursor.identifier("a schema name")
        else:
            cascade = True
    return s.CreateExtension(name, if_not_exists, schema, cascade)


def drop_extension(cursor: Cursor) -> s.DropExtension:
    if_exists = bool(cursor.take("IF EXISTS"))
    names = cursor.separated(lambda: cursor.identifier("an extension name"))
    return s.DropExtension(names, if_exists, cursor.take("CASCADE", "RESTRICT") == "CASCADE")


def comment_on_extension(cursor: Cursor) -> s.CommentOnExtension:
    name = cursor.identifier("an extension name")
    cursor.expect("IS")
    return s.CommentOnExtension(name, None if cursor.take("NULL") else cursor.string("a comment in single quotes"))
