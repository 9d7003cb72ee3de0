"""Moving ownership: by GRANT OWNERSHIP, and when an owner is dropped."""

from dataclasses import replace

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.changes.guards import protect_admin_user, refuse_if_built_in
from policy.admin.directory import Place
from policy.admin.tasks import Reassign, SetOwner
from policy.decision import Denied, listing
from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, INVALID_GRANT_OPERATION, SqlError
from policy.model import Account, Database, Role, User
from policy.objects import CatalogObject, Lookup, Space
from policy.privileges import ObjectType, Privilege
from policy.wording import object_name, principal_name

DEPENDENT_OBJECTS = "2BP01"


def grant_ownership(draft: Draft, change: s.GrantOwnership) -> None:
    if None in change.target.parts:
        raise SqlError(INVALID_GRANT_OPERATION, "ownership can't be put on a wildcard or on the account")
    place = None
    with draft.skipping_absent(change.if_exists):
        place = draft.place(change.target)
    if place is None or place.object is None:
        return
    target, heir = place.object, draft.role(change.role)
    draft.require(Privilege.OWNERSHIP, target)
    if target.type is ObjectType.USER:
        user = draft.user(target.name)
        protect_admin_user(draft, user, "hand over")
        draft.put(replace(user, owner=heir.id))
    elif target.type is ObjectType.ROLE:
        _give_role(draft, draft.role(target.name), heir, change.revoke_grants)
    else:
        if target.type is ObjectType.DATABASE:
            draft.put(replace(draft.account.databases[target.database or 0], owner=heir.id))
        else:
            _give_object(draft, target, heir)
        _move_grants(draft, place, target.owner, heir, change.revoke_grants)


def pass_on(draft: Draft, role: Role) -> None:
    """What a dropped role owned passes to its own owner."""
    account, heir = draft.account, role.owner
    trusted = draft.may_run_as(heir)
    heir_name = principal_name(account, heir)
    running = sorted(
        f"{found.type.lower()} {object_name(account, found)}"
        for database in account.databases
        for found in draft.contents(database)
        if found.owner == role.id and _runs_as_owner(draft, found)
    )
    if running and not trusted:
        raise SqlError(
            DEPENDENT_OBJECTS,
            f'role "{role.name}" owns objects that would run with the rights of "{heir_name}", which you do not hold',
            detail=listing(running, 100),
            hint="Drop them, give them to a role that you hold, or ask an admin.",
        )
    if running:
        draft.warn(f'objects of role "{role.name}" now run with the rights of "{heir_name}": {listing(running, 100)}')
    things: list[User | Role | Database] = [
        *account.users.values(),
        *account.roles.values(),
        *account.databases.values(),
    ]
    for thing in things:
        if thing.owner == role.id:
            draft.put(replace(thing, owner=heir))
    keeper = account.public_role if draft.actor.primary not in account.roles.keys() - {role.id} else draft.actor.primary
    draft.tasks.append(Reassign(account.id, role.id, heir, None if trusted else keeper))


def _runs_as_owner(draft: Draft, target: CatalogObject) -> bool:
    """Whether code can run with the rights of the object's owner."""
    if target.type is ObjectType.TABLE:
        return bool(
            draft.scope.catalog.find_any(Lookup(Space.RUNS_AS_OWNER, str(target.oid), database=target.database))
        )
    return target.type in (ObjectType.VIEW, ObjectType.FUNCTION)


def _give_role(draft: Draft, role: Role, heir: Role, revoke_grants: bool) -> None:
    account = draft.account
    refuse_if_built_in(account, role, "given another owner")
    if role.id in _owners_above(account, heir.id):
        raise SqlError(
            INVALID_GRANT_OPERATION, f'giving role "{role.name}" to "{heir.name}" would make a cycle of owners'
        )
    draft.put(replace(role, owner=heir.id))
    if revoke_grants:
        draft.update(memberships=tuple(each for each in account.memberships if each.role != role.id))


def _owners_above(account: Account, role: int) -> set[int]:
    found = set()
    while role not in found:
        found.add(role)
        role = account.roles[role].owner
    return found


def _give_object(draft: Draft, target: CatalogObject, heir: Role) -> None:
    if target.owner == heir.id:
        return
    name = f"{target.type.lower()} {object_name(draft.account, target)}"
    if target.parent is not None:
        detail = f'It belongs to table "{target.parent.name}", and has the same owner.'
        raise SqlError(FEATURE_NOT_SUPPORTED, f"{name} can't be given another owner", detail=detail)
    trusted = draft.may_run_as(heir.id)
    if not trusted and _runs_as_owner(draft, target):
        raise Denied(
            INSUFFICIENT_PRIVILEGE,
            f'permission denied: {name} would run with the rights of role "{heir.name}", which you do not hold',
            hint="Give it to a role that you hold, or ask an admin.",
        )
    task = SetOwner(draft.account.id, target.database or 0, target.type, target.key, heir.id, target.oid, trusted)
    draft.tasks.append(task)


def _move_grants(draft: Draft, place: Place, old_owner: int | None, heir: Role, revoke: bool) -> None:
    if place.type is ObjectType.TYPE:
        return
    grants = (
        replace(grant, grantor=heir.id) if grant.level == place.level and grant.grantor == old_owner else grant
        for grant in draft.account.grants
        if not (revoke and grant.level == place.level)
    )
    draft.update(grants=tuple(dict.fromkeys(grants)))
