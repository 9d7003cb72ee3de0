"""Finding what a statement names, among the account's users, roles and databases and in the catalog."""

from dataclasses import dataclass, replace

from policy.admin.scope import Scope
from policy.admin.statements import Name, Own, Target
from policy.admin.tasks import SetOwner, Task
from policy.errors import INVALID_GRANT_OPERATION, UNDEFINED_OBJECT, WRONG_OBJECT_TYPE, SqlError
from policy.login import eviction, find_database, holds
from policy.model import Account, Actor, Database, Grant, Level, Role, User, fold
from policy.objects import CatalogObject, Lookup, Space
from policy.privileges import IN_SCHEMA, ObjectType
from policy.rights import level_of
from policy.wording import level_name, object_name

UNDEFINED = frozenset({UNDEFINED_OBJECT, "3D000", "3F000", "42P01", "42883"})

_ABSENT = {
    Space.RELATION: ("42P01", "relation"),
    Space.FUNCTION: ("42883", "function"),
    Space.TYPE: (UNDEFINED_OBJECT, "type"),
}
_SPACES = {ObjectType.FUNCTION: Space.FUNCTION, ObjectType.TYPE: Space.TYPE}


@dataclass(frozen=True, slots=True)
class Place:
    """A level, found. `object` is the one object or schema that it names, if it names one."""

    type: ObjectType
    level: Level
    object: CatalogObject | None = None

    @property
    def single(self) -> CatalogObject | None:
        return self.object if self.object and self.object.type is self.type else None

    @property
    def position(self) -> Level:
        """The level with its schema filled in, for finding the wider grants that cover it."""
        return level_of(self.object) if self.object else self.level

    def covered_by(self, level: Level) -> bool:
        at = self.position
        pairs = (level.database, at.database), (level.schema, at.schema), (level.object, at.object)
        return all(wide in (None, narrow) for wide, narrow in pairs)

    def name(self, account: Account) -> str:
        return (
            object_name(account, self.single)
            if self.single
            else level_name(account, self.type, self.level, self.object)
        )


def as_object(thing: Account | Database | User | Role) -> CatalogObject:
    if isinstance(thing, Account):
        return CatalogObject(ObjectType.ACCOUNT, thing.name, None, None)
    if isinstance(thing, Database):
        return CatalogObject(ObjectType.DATABASE, thing.name, thing.id, thing.owner)
    return CatalogObject(ObjectType.USER if isinstance(thing, User) else ObjectType.ROLE, thing.name, None, thing.owner)


def present_actor(scope: Scope) -> Actor:
    """The actor in the latest version of the account. At COMMIT that may be newer than the one the session knows."""
    actor = scope.actor
    account = scope.accounts.get(fold(actor.account.name), actor.account)
    if error := eviction(account if account.id == actor.account.id else None, actor.user, actor.database):
        raise SqlError("42501", error.message.replace("terminating connection", "permission denied"))
    primary = actor.primary if holds(account, actor.user, actor.primary) else account.public_role
    return replace(actor, account=account, primary=primary)


class Directory:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.actor = present_actor(scope)
        self.account = self.actor.account
        self.tasks: list[Task] = []
        self._contents: dict[int, list[CatalogObject]] = {}
        self._keyed: dict[int, dict[int | None, CatalogObject]] = {}

    def principal(self, name: Name, what: str = "user or role") -> User | Role:
        account = self.account
        if name is Own.USER:
            return account.users[self.actor.user]
        if name is Own.ROLE:
            return self.actor.account.roles[self.actor.primary]
        found = account.user_named(name) or account.role_named(name)
        if found is None:
            raise SqlError(UNDEFINED_OBJECT, f'{what} "{name}" does not exist')
        self.pin("user or role", fold(name), found.id)
        return found

    def database(self, name: str) -> Database:
        found = find_database(self.account, name)
        self.pin("database", name, found.id)
        return found

    def pin(self, what: str, name: str, meaning: int) -> None:
        """Whoever can rename a user must not be able to catch a role that an open transaction is granting."""
        if self.scope.meanings.setdefault(f"{what} {name}", meaning) != meaning:
            raise SqlError(
                "40001",
                f'could not serialize access: another {what} has taken the name "{name}"',
                hint="Check that you mean the new one, and run the transaction again.",
            )

    def user(self, name: Name) -> User:
        found = self.principal(Own.USER if isinstance(name, Own) else name, "user")
        if isinstance(found, Role):
            raise SqlError(WRONG_OBJECT_TYPE, f'"{found.name}" is a role, not a user')
        return found

    def role(self, name: Name) -> Role:
        found = self.principal(Own.ROLE if isinstance(name, Own) else name, "role")
        if isinstance(found, User):
            hint = "Roles hold privileges and own objects. Name a role, and grant that role to the user."
            raise SqlError(WRONG_OBJECT_TYPE, f'"{found.name}" is a user, not a role', hint=hint)
        return found

    def contents(self, database: int) -> list[CatalogObject]:
        if database not in self._contents or self.tasks:
            self._contents[database] = self._find(Lookup(Space.CONTENTS, database=database))
        return self._contents[database]

    def keyed(self, database: int) -> dict[int | None, CatalogObject]:
        if database not in self._keyed:
            self._keyed[database] = {each.key: each for each in self.contents(database) if each.key is not None}
        return self._keyed[database]

    def place_of(self, grant: Grant) -> Place | None:
        """None if what it was granted on has been dropped."""
        level = grant.level
        if level.database is None or level == Level(level.database):
            return Place(grant.type, level)
        found = self.keyed(level.database).get(level.object or level.schema)
        return Place(grant.type, level, found) if found else None

    def schema(self, parts: tuple[str | None, ...]) -> CatalogObject:
        database = self.database(parts[0] or "").id if len(parts) == 2 else self.actor.database
        for found in self._find(Lookup(Space.SCHEMA, parts[-1] or "", database=database)):
            return found
        raise SqlError("3F000", f'schema "{parts[-1]}" does not exist')

    def place(self, target: Target) -> Place:
        kind, parts = target.type, target.parts
        if target.schema_wide:
            return self._in_schema(kind, self.schema(parts))
        if parts[-1] is None:
            return self._wildcard(kind, parts[:-1])
        found = self._object(target)
        if found.type is ObjectType.DATABASE:
            return Place(found.type, Level(found.database), found)
        if found.type is ObjectType.SCHEMA:
            return Place(found.type, Level(found.database, found.key), found)
        return Place(found.type, Level(found.database, None, found.key), found)

    def _wildcard(self, kind: ObjectType, prefix: tuple[str | None, ...]) -> Place:
        if kind in (ObjectType.ACCOUNT, ObjectType.DATABASE) or (kind in IN_SCHEMA and prefix == (None,)):
            return Place(kind, Level())
        if kind not in IN_SCHEMA:
            raise SqlError(INVALID_GRANT_OPERATION, f"{kind} takes no wildcard")
        if not prefix:
            return Place(kind, Level(self.actor.database))
        name = prefix[0] or ""
        if len(prefix) == 2 or (self.account.database_named(name) is None and self._has_schema(name)):
            return self._in_schema(kind, self.schema(prefix))
        return Place(kind, Level(self.database(name).id))

    def _in_schema(self, kind: ObjectType, schema: CatalogObject) -> Place:
        if schema.key is None or schema.database not in self.account.databases:
            raise SqlError("42501", f'permission denied: schema "{schema.name}" does not belong to this account')
        return Place(kind, Level(schema.database, schema.key), schema)

    def _object(self, target: Target) -> CatalogObject:
        kind, name = target.type, target.parts[-1] or ""
        if kind is ObjectType.USER:
            return as_object(self.user(name))
        if kind is ObjectType.ROLE:
            return as_object(self.role(name))
        if kind is ObjectType.DATABASE:
            return as_object(self.database(name))
        found = self.schema(target.parts) if kind is ObjectType.SCHEMA else self._in_catalog(target)
        if found.temporary:
            raise SqlError("0A000", f'"{name}" is temporary, so it takes no grants and no other owner')
        if found.database not in self.account.databases or (found.key is None and found.type is not ObjectType.TYPE):
            if found.kind in ("i", "I", "c"):
                raise SqlError(WRONG_OBJECT_TYPE, f'"{name}" is not a {kind.lower()}')
            raise SqlError("42501", f'permission denied: "{name}" is built in or belongs to an extension')
        # As in PostgreSQL, TABLE also takes the name of a view or a sequence.
        relation = kind is ObjectType.TABLE and found.type in (ObjectType.VIEW, ObjectType.SEQUENCE)
        if (found.type is not kind and not relation) or (kind is ObjectType.TABLE and found.kind in ("i", "I")):
            raise SqlError(WRONG_OBJECT_TYPE, f'"{name}" is not a {kind.lower()}')
        return found

    def _in_catalog(self, target: Target) -> CatalogObject:
        *prefix, name = (part or "" for part in target.parts)
        space = _SPACES.get(target.type, Space.RELATION)
        lookup = Lookup(space, name)
        if len(prefix) == 2:
            lookup = Lookup(space, name, prefix[1], self.database(prefix[0]).id)
        elif prefix:
            other = self.account.database_named(prefix[0])
            lookup = Lookup(space, name, prefix[0], self.actor.database)
            if other is not None and not self._has_schema(prefix[0]):
                lookup = Lookup(space, name, "public", self.database(other.name).id)
        found = self._find(lookup)
        if target.arguments is not None:
            # Argument types have the client's names, so they can be looked up only within a database.
            homes = dict.fromkeys((each.schema, each.database) for each in found if each.database is not None)
            exact = (self._find(Lookup(Space.SIGNATURE, name, *home, target.arguments)) for home in homes)
            found = [each for matches in exact for each in matches][:1]
        written = ".".join([*prefix, name])
        if not found:
            sqlstate, what = _ABSENT[space]
            arguments = "" if target.arguments is None else f"({', '.join(target.arguments)})"
            raise SqlError(sqlstate, f'{what} "{written}{arguments}" does not exist')
        own = [each for each in found if each.database is not None] or found
        if len(own) > 1 and own[0].database is not None:
            raise SqlError("42725", f'function name "{written}" is not unique', hint="Give the argument types.")
        return own[0]

    def _has_schema(self, name: str) -> bool:
        return bool(self._find(Lookup(Space.SCHEMA, name, database=self.actor.database)))

    def _find(self, lookup: Lookup) -> list[CatalogObject]:
        return [self._with_present_owner(found) for found in self.scope.catalog.find(lookup)]

    def _with_present_owner(self, found: CatalogObject) -> CatalogObject:
        owner, subject = found.owner, found.parent or found
        for task in (*self.scope.pending, *self.tasks):
            if not isinstance(task, SetOwner):
                owner = task.heir if owner == task.role else owner
            elif (task.database, task.type, task.key) == (subject.database, subject.type, subject.key) and (
                task.key is not None or task.oid == subject.oid
            ):
                owner = task.role
        return found if owner == found.owner else replace(found, owner=owner)
