"""The grammar of GRANT, REVOKE and ALTER ... OWNER TO."""

from policy.admin import statements as s
from policy.admin.grammar.cursor import Cursor, Kind
from policy.admin.grammar.targets import OTHER_SPELLINGS, TYPES, one_target, target, targets
from policy.errors import INVALID_GRANT_OPERATION, SYNTAX_ERROR, SqlError
from policy.privileges import ObjectType, Privilege

_PRIVILEGES = {
    "ALL PRIVILEGES": Privilege.ALL,
    **{privilege.value: privilege for privilege in Privilege},
    "REFERENCE": Privilege.REFERENCES,
    "TEMP": Privilege.TEMPORARY,
}
_NO_EQUIVALENT = {
    "TRIGGER": "Creating a trigger takes ownership of the table, or ALL ON DATABASE.",
    "MAINTAIN": "Maintenance takes ownership of the table, or ALL ON DATABASE.",
    "ALTER SYSTEM": None,
    "SET": None,
}
OWNED_TYPES = {
    **{word: TYPES[word] for word in ("TABLE", "VIEW", "SEQUENCE", "FUNCTION", "TYPE")},
    **OTHER_SPELLINGS,
}
UNTRANSFERABLE = (
    "COLLATION",
    "CONVERSION",
    "LARGE OBJECT",
    "OPERATOR",
    "STATISTICS",
    "TEXT SEARCH CONFIGURATION",
    "TEXT SEARCH DICTIONARY",
)
"""These keep their first owner until it is dropped. pg_dump writes OWNER TO for them all the same."""


def grant(cursor: Cursor) -> s.Change:
    if not cursor.comes_first("on", "to"):
        roles, members = _roles(cursor), _grantees(cursor, "TO")
        return s.GrantRoles(roles, members, _role_options(cursor))
    if cursor.skip("OWNERSHIP ON"):
        what = one_target(cursor)
        cursor.expect("TO")
        role = cursor.principal("a role name")
        choice = cursor.take("COPY CURRENT GRANTS", "REVOKE CURRENT GRANTS")
        return s.GrantOwnership(what, role, choice == "REVOKE CURRENT GRANTS")
    privileges, where = _privileges_on(cursor)
    statement = s.GrantPrivileges(privileges, where, _grantees(cursor, "TO"), bool(cursor.take("WITH GRANT OPTION")))
    _no_grantor(cursor)
    return statement


def revoke(cursor: Cursor) -> s.Change:
    if_exists = bool(cursor.take("IF EXISTS"))
    option_only = bool(cursor.take("GRANT OPTION FOR") or cursor.skip("ADMIN OPTION FOR"))
    if phrase := cursor.skip("INHERIT OPTION FOR", "SET OPTION FOR"):
        raise cursor.unsupported(f"REVOKE {phrase}")
    if not cursor.comes_first("on", "from"):
        roles, members = _roles(cursor), _grantees(cursor, "FROM")
        return s.RevokeRoles(roles, members, option_only, _cascade(cursor), if_exists)
    if cursor.skip("OWNERSHIP ON"):
        hint = "Use GRANT OWNERSHIP to give it to another role."
        raise SqlError(INVALID_GRANT_OPERATION, "ownership can't be revoked", hint=hint)
    privileges, where = _privileges_on(cursor)
    return s.RevokePrivileges(privileges, where, _grantees(cursor, "FROM"), option_only, _cascade(cursor), if_exists)


def alter_owner(cursor: Cursor) -> s.GrantOwnership | s.ConfirmOwner | None:
    """None for any other ALTER, which is PostgreSQL's to read."""
    if kind := cursor.skip(*UNTRANSFERABLE):
        return _confirm_owner(cursor, kind)
    try:
        word = cursor.expect(*OWNED_TYPES)
        if_exists = bool(cursor.skip("IF EXISTS"))
        cursor.skip("ONLY")
        what = target(cursor, OWNED_TYPES[word])
    except SqlError:
        return None
    if not cursor.skip("OWNER TO"):
        return None
    role = cursor.principal("a role name")
    if cursor.at(","):
        raise cursor.unsupported("OWNER TO among other changes", "Give it a statement of its own.")
    return s.GrantOwnership(what, role, if_exists=if_exists, command=f"ALTER {word}")


def _confirm_owner(cursor: Cursor, kind: str) -> s.ConfirmOwner | None:
    try:
        schema = None
        if cursor.at(".", 1):
            schema = cursor.identifier("a schema name")
            cursor.advance()
        if kind == "OPERATOR" and cursor.peek().kind is Kind.SYMBOL:
            name = cursor.advance().key
            cursor.expect("(")
            depth = 1
            while depth and not cursor.at_end():
                depth += {"(": 1, ")": -1}.get(cursor.advance().key, 0)
        else:
            name = cursor.value() if kind == "LARGE OBJECT" else cursor.identifier("a name", keywords=bool(schema))
    except SqlError:
        return None
    return s.ConfirmOwner(kind, schema, name, cursor.principal("a role name")) if cursor.skip("OWNER TO") else None


def _privileges_on(cursor: Cursor) -> tuple[tuple[Privilege, ...], tuple[s.Target, ...]]:
    written = cursor.separated(lambda: _privilege(cursor))
    cursor.expect("ON")
    where = targets(cursor)
    if None in written and where[0].type is not ObjectType.DATABASE:
        raise cursor.unsupported(
            f"CREATE ON {where[0].type}", "Grant CREATE TABLE, CREATE VIEW or CREATE FUNCTION on the database."
        )
    return tuple(dict.fromkeys(privilege or Privilege.CREATE_SCHEMA for privilege in written)), where


def _privilege(cursor: Cursor) -> Privilege | None:
    """None is PostgreSQL's bare CREATE, which on a database means CREATE SCHEMA."""
    if word := cursor.skip(*_NO_EQUIVALENT):
        raise cursor.unsupported(f"the {word} privilege", _NO_EQUIVALENT[word])
    if cursor.at("OWNERSHIP"):
        raise SqlError(SYNTAX_ERROR, "syntax error: expected OWNERSHIP on its own", position=cursor.peek().start + 1)
    word = cursor.skip(*_PRIVILEGES)
    if word is None:
        if cursor.at("CREATE ON") or cursor.at("CREATE ,"):
            cursor.advance()
            return None
        raise cursor.error("a privilege, such as SELECT, CREATE TABLE or ALL")
    if cursor.at("("):
        raise cursor.unsupported("a privilege on columns", "Create a view of those columns, and grant on the view.")
    return _PRIVILEGES[word]


def _roles(cursor: Cursor) -> tuple[s.Name, ...]:
    if cursor.peek().reserved and (cursor.skip(*_PRIVILEGES)):
        raise cursor.error("ON")
    return cursor.separated(lambda: cursor.principal("a privilege or a role name"))


def _grantees(cursor: Cursor, word: str) -> tuple[s.Name, ...]:
    def grantee() -> s.Name:
        cursor.skip("GROUP")
        return cursor.principal("a user or role name")

    cursor.expect(word)
    return cursor.separated(grantee)


def _role_options(cursor: Cursor) -> bool:
    def option() -> bool:
        word = cursor.take("GRANT", "ADMIN") or cursor.skip("INHERIT", "SET") or cursor.expect("GRANT")
        wanted = cursor.skip("TRUE", "FALSE") or cursor.expect("OPTION")
        if word in ("INHERIT", "SET") and wanted == "FALSE":
            raise cursor.unsupported(f"WITH {word} FALSE")
        return word in ("GRANT", "ADMIN") and wanted != "FALSE"

    grant_option = bool(cursor.take("WITH")) and any(cursor.separated(option))
    _no_grantor(cursor)
    return grant_option


def _cascade(cursor: Cursor) -> bool:
    _no_grantor(cursor)
    if cursor.skip("RESTRICT"):
        return False
    return bool(cursor.take("CASCADE"))


def _no_grantor(cursor: Cursor) -> None:
    if cursor.skip("GRANTED BY"):
        raise cursor.unsupported("GRANTED BY", "The grantor is the role whose right allows the grant.")
