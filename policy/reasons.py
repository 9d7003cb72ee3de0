"""Why a set of roles meets a need, if it does. Every verdict in Rolegate comes from `reason_for`."""

from dataclasses import dataclass
from enum import Enum

from policy.model import Account, Grant, Level
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import BORROWING, OWN_SEQUENCE, PRIVILEGES, ObjectType, Privilege
from policy.rights import covering_grants, has_all_on_database, level_of
from policy.wording import level_name, object_name

_ACCOUNT_PRIVILEGES = frozenset(PRIVILEGES[ObjectType.ACCOUNT])
_DATABASE_PRIVILEGES = frozenset(PRIVILEGES[ObjectType.DATABASE])
_PRINCIPALS = (ObjectType.ACCOUNT, ObjectType.USER, ObjectType.ROLE)
_FREE_ON_BUILT_INS = (Privilege.SELECT, Privilege.EXECUTE, Privilege.USAGE)


class Ground(Enum):
    OWNER = "owner"
    ADMIN = "admin"
    GRANT = "grant"
    DATABASE_OWNER = "database owner"
    ALL_ON_DATABASE = "all on database"
    BUILT_IN = "built in"


@dataclass(frozen=True, slots=True)
class Reason:
    """`role` meets the need on `target`, which for an index or a column's sequence may be the table."""

    ground: Ground
    role: int
    target: CatalogObject
    grant: Grant | None = None

    def text(self, account: Account) -> str:
        """The last step of a `via`."""
        if grant := self.grant:
            return f"{grant.privilege} ON {grant.type} {level_name(account, grant.type, grant.level, self.target)}"
        if self.ground is Ground.OWNER:
            return f"OWNERSHIP ON {self.target.type} {object_name(account, self.target)}"
        if self.ground in (Ground.DATABASE_OWNER, Ground.ALL_ON_DATABASE):
            privilege = Privilege.OWNERSHIP if self.ground is Ground.DATABASE_OWNER else Privilege.ALL
            return f"{privilege} ON DATABASE {level_name(account, ObjectType.DATABASE, Level(self.target.database))}"
        return str(self.ground.value)


def reason_for(account: Account, roles: frozenset[int], need: Need) -> Reason | None:
    """`roles` includes what they inherit. A reason that doesn't borrow an owner's rights is preferred."""
    reason = _reason(account, roles, need.privilege, need.object)
    for privilege in need.alternatives:
        if reason is None or borrows(account, roles, reason):
            reason = _reason(account, roles, privilege, need.object) or reason
    for overload in need.overloads:
        reason = reason or _reason(account, roles, need.privilege, overload)
    if reason is None and need.cascade and all(each.database == need.object.database for each in need.cascade):
        controls = [_reason(account, roles, Privilege.ALL, each) for each in need.cascade]
        return controls[0] if all(controls) else None
    return reason


def borrows(account: Account, roles: frozenset[int], reason: Reason) -> bool:
    """Whether PostgreSQL will allow it only to a role with the rights of the object's owner, which these lack."""
    if reason.grant is None or reason.grant.privilege not in BORROWING:
        return False
    return not has_all_on_database(account, roles, reason.target.database or 0)


def _reason(account: Account, roles: frozenset[int], privilege: Privilege, target: CatalogObject) -> Reason | None:
    if target.parent is not None and target.kind in ("i", "I"):
        target = target.parent
    database = account.databases.get(target.database or 0)
    if database is None and target.type not in _PRINCIPALS and not target.temporary:
        built_in = target.database is None and privilege in _FREE_ON_BUILT_INS
        return Reason(Ground.BUILT_IN, account.public_role, target) if built_in else None

    owner = database.owner if database and target.type is ObjectType.DATABASE else target.owner
    if owner is None and target.temporary:
        owner = account.public_role  # No other session can name it.
    if owner is not None and owner in roles:
        return Reason(Ground.OWNER, owner, target)
    if account.admin_role in roles:
        return Reason(Ground.ADMIN, account.admin_role, target)
    if privilege is Privilege.OWNERSHIP or target.temporary:
        return None

    if privilege in _ACCOUNT_PRIVILEGES:
        return _granted(account, roles, privilege, ObjectType.ACCOUNT, Level(), target)
    if database is None:
        return None
    if privilege in _DATABASE_PRIVILEGES:
        reason = _granted(account, roles, privilege, ObjectType.DATABASE, Level(database.id), target)
    else:
        reason = _granted(account, roles, privilege, target.type, level_of(target), target)
    if reason is not None:
        return reason
    if database.owner in roles:
        return Reason(Ground.DATABASE_OWNER, database.owner, target)
    if target.type is ObjectType.SEQUENCE and target.parent is not None:
        for on_table in OWN_SEQUENCE.get(privilege, ()):
            if reason := _reason(account, roles, on_table, target.parent):
                return reason
    for role in sorted(roles):
        if has_all_on_database(account, (role,), database.id):
            return Reason(Ground.ALL_ON_DATABASE, role, target)
    return None


def _granted(
    account: Account, roles: frozenset[int], privilege: Privilege, kind: ObjectType, level: Level, target: CatalogObject
) -> Reason | None:
    grant = next(covering_grants(account, roles, privilege, kind, level), None)
    return Reason(Ground.GRANT, grant.role, target, grant) if grant else None
