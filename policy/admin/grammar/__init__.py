"""The parser of administrative statements. PostgreSQL's own can't read most of them, so it works on tokens."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

from policy.admin import statements as s
from policy.admin.grammar import databases, grants, principals, session
from policy.admin.grammar.cursor import MAX_LENGTH, Cursor
from policy.admin.grammar.script import split_statements
from policy.errors import SYNTAX_ERROR, SqlError
from policy.privileges import ObjectType
from policy.sql.tokens import tokens

__all__ = ["parse_admin", "split_statements"]

Rule = Callable[[Cursor], s.AdminStatement | None]


def _no_equivalent(what: str, hint: str) -> Rule:
    def refuse(cursor: Cursor) -> None:
        raise cursor.unsupported(what, hint)

    return refuse


# Each rule starts after these words.
_RULES: dict[str, Rule] = {
    "CREATE ACCOUNT": principals.create_account,
    "ALTER ACCOUNT": principals.alter_account,
    "DROP ACCOUNT": partial(principals.drop, kind=ObjectType.ACCOUNT),
    "CREATE USER": principals.create_user,
    "ALTER USER": principals.alter_user,
    "DROP USER": partial(principals.drop, kind=ObjectType.USER),
    "CREATE ROLE": principals.create_role,
    "ALTER ROLE": principals.alter_role,
    "DROP ROLE": partial(principals.drop, kind=ObjectType.ROLE),
    "CREATE GROUP": principals.create_role,
    "ALTER GROUP": principals.alter_group,
    "DROP GROUP": partial(principals.drop, kind=ObjectType.ROLE),
    "CREATE DATABASE": databases.create_database,
    "ALTER DATABASE": databases.alter_database,
    "DROP DATABASE": databases.drop_database,
    "CREATE SCHEMA": databases.create_schema,
    "ALTER SCHEMA": databases.alter_schema,
    "CREATE EXTENSION": databases.create_extension,
    "DROP EXTENSION": databases.drop_extension,
    "COMMENT ON EXTENSION": databases.comment_on_extension,
    "GRANT": grants.grant,
    "REVOKE": grants.revoke,
    "USE": session.use,
    "SET SECONDARY": session.set_secondary_role,
    "ALTER DEFAULT": _no_equivalent(
        "ALTER DEFAULT PRIVILEGES", "A wildcard covers future objects: GRANT SELECT ON TABLE db.schema.* TO a role."
    ),
    "REASSIGN OWNED": _no_equivalent(
        "REASSIGN OWNED", "Use GRANT OWNERSHIP, or DROP ROLE, which passes everything to the role's owner."
    ),
    "DROP OWNED": _no_equivalent("DROP OWNED", "DROP ROLE needs no preparation: it removes the role's grants."),
}
_ABOUT_ROLE: dict[str, Rule] = {"SET": session.set_role, "RESET": session.reset_role, "SHOW": session.show_role}
_FIRST_WORDS = {phrase.split()[0] for phrase in (*_RULES, *_ABOUT_ROLE, "EXPLAIN")}
_OWNED_WORDS = {phrase.split()[0] for phrase in (*grants.OWNED_TYPES, *grants.UNTRANSFERABLE)}
_MAY_HOLD_PASSWORD = re.compile("(CREATE|ALTER) (ACCOUNT|USER|ROLE|GROUP)")
_PASSWORD_WORDS = re.compile("identified|password", re.IGNORECASE)
_OWNER = re.compile(r"\bowner\b", re.IGNORECASE)


def parse_admin(text: str) -> s.AdminStatement | None:
    """One administrative statement, or None for ordinary SQL, of which only the first words are read."""
    stream = tokens(text)
    first = next(stream, None)
    if first is None or first.value.upper() not in _FIRST_WORDS:
        return None
    rest = list(islice(stream, 4))
    words = [token.value.upper() for token in (first, *rest)] + [""] * 4
    if words[:2] == ["EXPLAIN", "PRIVILEGES"]:
        if len(rest) < 2 or words[2] == ";":
            raise SqlError(SYNTAX_ERROR, "syntax error: expected a statement", position=rest[0].end + 1)
        return s.ExplainPrivileges(text[rest[1].start :], rest[1].start, redacted="EXPLAIN PRIVILEGES ...")
    found = _rule(words, text)
    if found is None:
        return None

    phrase, rule = found
    cursor = Cursor(text, secret=bool(_MAY_HOLD_PASSWORD.match(phrase) or _PASSWORD_WORDS.search(text)))
    if not cursor.skip(phrase):
        return None  # Only Unicode's case folding made it look like a keyword.
    try:
        statement = rule(cursor)
        if statement is None:
            return None
        cursor.finish()
    except SqlError as error:
        if error.sqlstate == SYNTAX_ERROR:
            raise
        statement = s.Refused(phrase, error)
    return replace(statement, redacted=cursor.redacted())


def _rule(words: list[str], text: str) -> tuple[str, Rule] | None:
    verb, noun = words[:2]
    setting = words[2:4] if verb == "SET" and noun in ("LOCAL", "SESSION") else words[1:3]
    if verb in _ABOUT_ROLE and setting[0] in ("ROLE", '"ROLE"') and setting[1] != ".":
        return verb, _ABOUT_ROLE[verb]
    if words[:3] == ["RESET", "SESSION", "AUTHORIZATION"]:
        return "RESET SESSION AUTHORIZATION", lambda _: s.SetRole(None, reset=True)
    if words[:4] == ["SET", "SESSION", "AUTHORIZATION", "DEFAULT"]:  # Pools send it. Any other value is refused.
        return "SET SESSION AUTHORIZATION DEFAULT", lambda _: s.SetRole(None)
    if words[:2] == ["SET", "PASSWORD"] and words[2] != ".":  # MySQL's. PostgreSQL would refuse it, but log it too.
        return "SET PASSWORD", _no_equivalent("SET PASSWORD", "Use ALTER USER name IDENTIFIED BY 'password'.")
    if verb in ("SET", "SHOW") and words[2] in (".", "=", "TO"):
        return None  # A custom setting.
    if verb == "SHOW" and noun in session.SHOWN:
        return verb, session.show
    if noun == "USER" and words[2] == "MAPPING" and words[3] in ("FOR", "IF"):
        return None
    if verb == "ALTER" and noun in _OWNED_WORDS:
        return (verb, grants.alter_owner) if len(text) <= MAX_LENGTH and _OWNER.search(text) else None
    phrases = (" ".join(words[:length]) for length in (1, 2, 3))
    return next(((phrase, _RULES[phrase]) for phrase in phrases if phrase in _RULES), None)
