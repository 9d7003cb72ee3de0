"""The kinds of object, and the privileges that each one takes."""

from enum import StrEnum


class ObjectType(StrEnum):
    ACCOUNT = "ACCOUNT"
    DATABASE = "DATABASE"
    SCHEMA = "SCHEMA"
    TABLE = "TABLE"
    VIEW = "VIEW"
    SEQUENCE = "SEQUENCE"
    FUNCTION = "FUNCTION"
    TYPE = "TYPE"
    USER = "USER"
    ROLE = "ROLE"


class Privilege(StrEnum):
    CREATE_USER = "CREATE USER"
    ALTER_USER = "ALTER USER"
    DROP_USER = "DROP USER"
    CREATE_ROLE = "CREATE ROLE"
    ALTER_ROLE = "ALTER ROLE"
    DROP_ROLE = "DROP ROLE"
    CREATE_DATABASE = "CREATE DATABASE"
    DROP_DATABASE = "DROP DATABASE"
    SHOW_DATABASES = "SHOW DATABASES"
    CONNECT = "CONNECT"
    MANAGE_GRANTS = "MANAGE GRANTS"

    SHOW_TABLES = "SHOW TABLES"
    CREATE_TABLE = "CREATE TABLE"
    ALTER_TABLE = "ALTER TABLE"
    DROP_TABLE = "DROP TABLE"
    CREATE_VIEW = "CREATE VIEW"
    ALTER_VIEW = "ALTER VIEW"
    DROP_VIEW = "DROP VIEW"
    CREATE_SCHEMA = "CREATE SCHEMA"
    CREATE_FUNCTION = "CREATE FUNCTION"
    TEMPORARY = "TEMPORARY"

    SELECT = "SELECT"
    INSERT = "INSERT"
    UPDATE = "UPDATE"
    DELETE = "DELETE"
    TRUNCATE = "TRUNCATE"
    REFERENCES = "REFERENCES"
    INDEX = "INDEX"
    USAGE = "USAGE"
    EXECUTE = "EXECUTE"

    # These two are needed but never stored as grants.
    OWNERSHIP = "OWNERSHIP"
    """Met by the object's owner, a role that inherits the owner, or an admin."""
    ALL = "ALL"
    """Met by OWNERSHIP, or by ALL ON DATABASE for the object's database."""


PRIVILEGES: dict[ObjectType, tuple[Privilege, ...]] = {
    ObjectType.ACCOUNT: (
        Privilege.CREATE_USER,
        Privilege.ALTER_USER,
        Privilege.DROP_USER,
        Privilege.CREATE_ROLE,
        Privilege.ALTER_ROLE,
        Privilege.DROP_ROLE,
        Privilege.CREATE_DATABASE,
        Privilege.DROP_DATABASE,
        Privilege.SHOW_DATABASES,
        Privilege.CONNECT,
        Privilege.MANAGE_GRANTS,
    ),
    ObjectType.DATABASE: (
        Privilege.SHOW_TABLES,
        Privilege.CREATE_TABLE,
        Privilege.ALTER_TABLE,
        Privilege.DROP_TABLE,
        Privilege.CREATE_VIEW,
        Privilege.ALTER_VIEW,
        Privilege.DROP_VIEW,
        Privilege.CREATE_SCHEMA,
        Privilege.CREATE_FUNCTION,
        Privilege.TEMPORARY,
    ),
    ObjectType.TABLE: (
        Privilege.SELECT,
        Privilege.INSERT,
        Privilege.UPDATE,
        Privilege.DELETE,
        Privilege.TRUNCATE,
        Privilege.REFERENCES,
        Privilege.INDEX,
    ),
    ObjectType.VIEW: (Privilege.SELECT, Privilege.INSERT, Privilege.UPDATE, Privilege.DELETE),
    ObjectType.SEQUENCE: (Privilege.USAGE, Privilege.SELECT, Privilege.UPDATE),
    ObjectType.FUNCTION: (Privilege.EXECUTE,),
}

IN_SCHEMA = (ObjectType.TABLE, ObjectType.VIEW, ObjectType.SEQUENCE, ObjectType.FUNCTION)

ALL_ON_DATABASE: tuple[tuple[ObjectType, Privilege], ...] = tuple(
    (kind, privilege) for kind in (ObjectType.DATABASE, *IN_SCHEMA) for privilege in PRIVILEGES[kind]
)
"""The grants that ALL ON DATABASE stands for. Whoever has every one of them has full development access."""

BORROWING = frozenset({Privilege.ALTER_TABLE, Privilege.ALTER_VIEW, Privilege.INDEX})
"""PostgreSQL leaves these to owners, so using one on another role's object takes that role's rights upstream."""

OWN_SEQUENCE: dict[Privilege, tuple[Privilege, ...]] = {
    Privilege.USAGE: (Privilege.INSERT, Privilege.UPDATE),
    Privilege.SELECT: (Privilege.SELECT,),
    Privilege.UPDATE: (Privilege.UPDATE,),
}
"""For each privilege on a column's own sequence, the privileges on the table that give it."""
