"""Which roles are at work, and which grants they hold. Answers are remembered for each version of an account."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from policy.model import Account, Actor, Database, Grant, Level, Placement
from policy.objects import CatalogObject
from policy.privileges import ALL_ON_DATABASE, BORROWING, ObjectType, Privilege

_Place = tuple[int | None, int | None, int | None]


@dataclass(slots=True)
class _Index:
    grants: dict[tuple[Privilege, ObjectType, _Place], dict[int, Grant]] = field(default_factory=dict)
    borrowing: list[Grant] = field(default_factory=list)
    inherited: dict[int, frozenset[int]] = field(default_factory=dict)
    held: dict[int, frozenset[int]] = field(default_factory=dict)
    full_access: dict[tuple[int, int], bool] = field(default_factory=dict)


_indexes: WeakKeyDictionary[Account, _Index] = WeakKeyDictionary()


def _index(account: Account) -> _Index:
    index = _indexes.get(account)
    if index is None:
        index = _Index()
        for grant in account.grants:
            level = grant.level
            key = (grant.privilege, grant.type, (level.database, level.schema, level.object))
            holders = index.grants.setdefault(key, {})
            if grant.grant_option or grant.role not in holders:
                holders[grant.role] = grant
            if grant.privilege in BORROWING:
                index.borrowing.append(grant)
        _indexes[account] = index
    return index


def inherited(account: Account, role: int) -> frozenset[int]:
    """The role itself, every role that it inherits, and PUBLIC."""
    known = _index(account).inherited
    if role not in known:
        found, waiting = {role, account.public_role}, [role]
        while waiting:
            fresh = set(account.roles_of(waiting.pop())) - found
            found |= fresh
            waiting.extend(fresh)
        known[role] = frozenset(found)
    return known[role]


def held_roles(account: Account, user: int) -> frozenset[int]:
    """Every role whose rights the user can take up."""
    known = _index(account).held
    if user not in known:
        known[user] = inherited(account, user) - {user}
    return known[user]


def active_roles(actor: Actor) -> frozenset[int]:
    """The roles whose rights count now, with what they inherit."""
    if actor.secondary:
        return held_roles(actor.account, actor.user)
    return inherited(actor.account, actor.primary)


def is_admin(actor: Actor) -> bool:
    return actor.account.admin_role in active_roles(actor)


def level_of(target: CatalogObject) -> Level:
    """The narrowest place that holds `target`, with its schema, for comparing with the levels of grants."""
    if target.type is ObjectType.SCHEMA:
        return Level(target.database, target.key)
    if target.type is ObjectType.DATABASE:
        return Level(target.database)
    return Level(target.database, target.schema_key, target.key)


def covering_grants(
    account: Account, roles: frozenset[int], privilege: Privilege, kind: ObjectType, level: Level
) -> Iterator[Grant]:
    """The grants to `roles` at `level` or a wider one, narrowest first."""
    places: list[_Place] = []
    if level.object is not None:
        places.append((level.database, None, level.object))
    if level.schema is not None:
        places.append((level.database, level.schema, None))
    if level.database is not None:
        places.append((level.database, None, None))
    places.append((None, None, None))
    grants = _index(account).grants
    for place in places:
        if holders := grants.get((privilege, kind, place)):
            for role in sorted(holders.keys() & roles if len(holders) < len(roles) else filter(holders.get, roles)):
                yield holders[role]


def has_all_on_database(account: Account, roles: Iterable[int], database_id: int) -> bool:
    """Whether one of the roles, with what it inherits, is an admin, owns the database or holds all of ALL."""
    known = _index(account).full_access
    for role in roles:
        if (role, database_id) not in known:
            known[role, database_id] = _has_all(account, inherited(account, role), database_id)
        if known[role, database_id]:
            return True
    return False


def _has_all(account: Account, roles: frozenset[int], database_id: int) -> bool:
    database = account.databases.get(database_id)
    if database is None:
        return False
    if account.admin_role in roles or database.owner in roles:
        return True
    level = Level(database_id)
    return all(any(covering_grants(account, roles, privilege, kind, level)) for kind, privilege in ALL_ON_DATABASE)


def is_own(database: Database) -> bool:
    """Whether the account was given all of an upstream database."""
    return database.placement is Placement.DEDICATED or database.whole


def shows_tables(actor: Actor) -> bool:
    """Whether an active role has SHOW TABLES on the current database. In OBSERVE mode a user has every right."""
    account = actor.account
    return account.users[actor.user].observed or shows_tables_of(account, active_roles(actor), actor.database)


def shows_tables_of(account: Account, roles: frozenset[int], database: int) -> bool:
    grants = covering_grants(account, roles, Privilege.SHOW_TABLES, ObjectType.DATABASE, Level(database))
    return any(grants) or has_all_on_database(account, roles, database)


def borrowed_databases(account: Account, user_id: int) -> frozenset[int]:
    """Where some role of the user has ALTER TABLE, ALTER VIEW or INDEX without ALL ON DATABASE."""
    borrowing = _index(account).borrowing
    if not borrowing:
        return frozenset()
    found: set[int] = set()
    for role in (*account.roles_of(user_id), account.public_role):
        roles = inherited(account, role)
        for database in {grant.level.database for grant in borrowing if grant.role in roles}:
            covered = account.databases if database is None else (database,)
            found.update(each for each in covered if not has_all_on_database(account, (role,), each))
    return frozenset(found)


def path(account: Account, starts: Iterable[int], role: int) -> tuple[int, ...]:
    """A shortest chain of inheritance from one of `starts` to `role`. PUBLIC is its own chain."""
    chains: dict[int, tuple[int, ...]] = {start: (start,) for start in starts}
    waiting = list(chains)
    for member in waiting:
        for granted in account.roles_of(member):
            if granted not in chains:
                chains[granted] = (*chains[member], granted)
                waiting.append(granted)
    return chains.get(role, (role,))
