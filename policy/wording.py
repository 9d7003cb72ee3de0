"""How objects, levels and grants are written in messages and in SHOW results. What is written can be typed back."""

import re
from collections.abc import Iterable

from pglast.keywords import RESERVED_KEYWORDS, TYPE_FUNC_NAME_KEYWORDS

from policy.model import Account, Level
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import PRIVILEGES, ObjectType, Privilege

_PLAIN = re.compile(r"[a-z_][a-z0-9_$]*")
_KEYWORDS = RESERVED_KEYWORDS | TYPE_FUNC_NAME_KEYWORDS


def quote(name: str) -> str:
    if _PLAIN.fullmatch(name) and name not in _KEYWORDS:
        return name
    return '"' + name.replace('"', '""') + '"'


def principal_name(account: Account, principal: int) -> str:
    found = account.roles.get(principal) or account.users.get(principal)
    return found.name if found else "(dropped)"


def chain(account: Account, principals: Iterable[int]) -> list[str]:
    return [principal_name(account, principal) for principal in principals]


def object_name(account: Account, target: CatalogObject) -> str:
    """The full name, as in `shop.public.orders`."""
    if target.type in (ObjectType.ACCOUNT, ObjectType.DATABASE, ObjectType.USER, ObjectType.ROLE):
        return quote(target.name)
    database = account.databases.get(target.database or 0)
    parts = [database.name] if database and not target.temporary else []
    if target.type is not ObjectType.SCHEMA and (target.schema or target.temporary):
        parts.append("pg_temp" if target.temporary else target.schema or "")
    name = ".".join(map(quote, [*parts, target.name]))
    return f"{name}({target.arguments or ''})" if target.type is ObjectType.FUNCTION else name


def level_name(account: Account, kind: ObjectType, level: Level, inside: CatalogObject | None = None) -> str:
    """A level as GRANT takes it. For one schema or one object, `inside` is that or something in it."""
    if level.database is None:
        return "*" if kind in (ObjectType.ACCOUNT, ObjectType.DATABASE) else "*.*"
    database = quote(account.databases[level.database].name)
    if kind is ObjectType.DATABASE:
        return database
    if inside is None or level == Level(level.database):
        return f"{database}.*"
    if level.object is not None:
        return object_name(account, inside)
    return f"{database}.{quote(inside.name if inside.type is ObjectType.SCHEMA else inside.schema or '')}.*"


def granted_on(privilege: Privilege, target: CatalogObject) -> ObjectType:
    """The type under which the privilege that `target` needs is granted: DROP TABLE is granted on a DATABASE."""
    if privilege in PRIVILEGES[ObjectType.ACCOUNT]:
        return ObjectType.ACCOUNT
    if privilege in PRIVILEGES[ObjectType.DATABASE] or privilege is Privilege.ALL:
        return ObjectType.DATABASE
    return target.type


def need_text(account: Account, need: Need) -> str:
    """As in `INSERT on table shop.public.orders`."""
    target, database = need.object, account.databases.get(need.object.database or 0)
    if database and target.type is ObjectType.SCHEMA and need.privilege in PRIVILEGES[ObjectType.DATABASE]:
        return f"{need.privilege} on database {quote(database.name)}"  # Where it is granted.
    return f"{need.privilege} on {target.type.lower()} {object_name(account, target)}"


def grant_clause(account: Account, need: Need) -> str:
    """The narrowest `privilege ON type level` that meets a need."""
    target = need.object
    if target.kind in ("i", "I") and target.parent:
        target = target.parent
    privilege = need.privilege
    kind = granted_on(privilege, target)
    if privilege is Privilege.OWNERSHIP:
        return f"OWNERSHIP ON {kind} {object_name(account, target)}"
    if kind is ObjectType.ACCOUNT:
        return f"{privilege} ON ACCOUNT *"
    if privilege not in PRIVILEGES.get(kind, ()):
        privilege, kind = Privilege.ALL, ObjectType.DATABASE
    if kind is ObjectType.DATABASE:
        return f"{privilege} ON DATABASE {level_name(account, kind, Level(target.database))}"
    return f"{privilege} ON {kind} {object_name(account, target)}"
