"""SHOW GRANTS. A row is: privilege, object type, object, grantee, grant option, via."""

from collections.abc import Iterator

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.directory import Place, as_object
from policy.admin.reports.listings import Row, has_any
from policy.admin.scope import Extras
from policy.decision import Denied
from policy.errors import INSUFFICIENT_PRIVILEGE
from policy.model import Account, Database, Grant, Membership, Role, User
from policy.objects import CatalogObject
from policy.privileges import IN_SCHEMA, PRIVILEGES, ObjectType, Privilege
from policy.rights import active_roles, inherited, path
from policy.wording import chain, level_name, object_name, principal_name, quote

_MANAGE = (Privilege.MANAGE_GRANTS,)


def grants_for(draft: Draft, statement: s.ShowGrantsFor, _: Extras) -> list[Row]:
    account = draft.account
    subject = draft.role(statement.name) if statement.role_only else draft.principal(statement.name, "user")
    if subject.id != draft.actor.user and not draft.holds(subject.id):
        draft.require(Privilege.MANAGE_GRANTS, subject)
    roles = inherited(account, subject.id)
    starts = account.roles_of(subject.id) if isinstance(subject, User) else (subject.id,)

    def via(holder: int) -> list[str]:
        return chain(account, path(account, starts, holder))

    rows = [_membership_row(account, m, via(m.member)) for m in account.memberships if m.member in roles]
    if account.admin_role in roles:
        name = principal_name(account, account.admin_role)
        rows += [(each.value, "ACCOUNT", "*", name, True, name) for each in PRIVILEGES[ObjectType.ACCOUNT]]
    granted = [
        _grant_row(account, grant, place, via(grant.role))
        for grant in account.grants
        if grant.role in roles and (place := draft.place_of(grant))
    ]
    owned = [_owner_row(account, each, via(each.owner or 0)) for each in _everything(draft) if each.owner in roles]
    return list(dict.fromkeys([*rows, *granted, *sorted(owned)]))


def grants_of(draft: Draft, statement: s.ShowGrantsOf, _: Extras) -> list[Row]:
    account, role = draft.account, draft.role(statement.role)
    if not draft.holds(role.id):
        draft.require(Privilege.MANAGE_GRANTS, role)
    holders = [member for member in (*account.roles, *account.users) if role.id in inherited(account, member)]
    everyone = has_any(draft.actor, _MANAGE, as_object(role))
    own = inherited(account, draft.actor.user)
    rows = []
    for holder in holders:
        direct = [m for m in account.memberships if (m.role, m.member) == (role.id, holder)]
        if holder != role.id and (everyone or holder in own or any(m.grantor in own for m in direct)):
            name, option = principal_name(account, holder), any(m.grant_option for m in direct)
            steps = path(account, [holder], role.id)
            via = " -> ".join(chain(account, steps if len(steps) > 1 else (holder, role.id)))
            rows.append(("MEMBERSHIP", "ROLE", quote(role.name), name, option, via))
    return rows


def grants_on(draft: Draft, statement: s.ShowGrantsOn, extras: Extras) -> list[Row]:
    account, place = draft.account, draft.place(statement.target)
    database = account.databases.get(place.level.database or 0)
    owners = {place.single.owner if place.single else None, database.owner if database else None}
    everything = has_any(draft.actor, _MANAGE, as_object(account)) or not owners.isdisjoint(active_roles(draft.actor))
    own = inherited(account, draft.actor.user)

    rows = []
    for grant in account.grants:
        inner = place.type in (ObjectType.DATABASE, ObjectType.SCHEMA) and grant.type in IN_SCHEMA
        covers = grant.level == place.level if inner else grant.type is place.type and place.covered_by(grant.level)
        if covers and (everything or grant.role in own or grant.grantor in own):
            shown = Place(grant.type, place.level, place.object if place.type is not ObjectType.DATABASE else None)
            rows.append(_grant_row(account, grant, shown, [principal_name(account, grant.role)]))
    target = place.single
    if target is None:
        return list(dict.fromkeys(rows))

    if place.type is ObjectType.ROLE:
        rows = grants_of(draft, s.ShowGrantsOf(target.name), extras)
    elif not (everything or rows or owners & own or has_any(draft.actor, (Privilege.SHOW_TABLES,), target)):
        role, name = principal_name(account, draft.actor.primary), place.name(account)
        message = f'permission denied: role "{role}" has no privilege on {place.type.lower()} {name}'
        raise Denied(INSUFFICIENT_PRIVILEGE, message)
    if database and database.owner not in (target.owner, account.admin_role) and (everything or database.owner in own):
        name = principal_name(account, database.owner)
        via = f"{name} -> OWNERSHIP ON DATABASE {quote(database.name)}"
        rows.append(("ALL", place.type.value, place.name(account), name, True, via))
    return [_owner_row(account, target, [principal_name(account, target.owner or 0)]), *dict.fromkeys(rows)]


def _everything(draft: Draft) -> Iterator[CatalogObject]:
    account = draft.account
    things: list[User | Role | Database] = [
        *account.databases.values(),
        *account.roles.values(),
        *account.users.values(),
    ]
    yield from map(as_object, things)
    for database in account.databases:
        yield from draft.contents(database)


def _membership_row(account: Account, membership: Membership, via: list[str]) -> Row:
    role, member = chain(account, (membership.role, membership.member))
    return "MEMBERSHIP", "ROLE", quote(role), member, membership.grant_option, " -> ".join([*via, role])


def _grant_row(account: Account, grant: Grant, place: Place, via: list[str]) -> Row:
    step = f"{grant.privilege} ON {grant.type} {level_name(account, grant.type, grant.level, place.object)}"
    grantee = principal_name(account, grant.role)
    return (
        grant.privilege.value,
        grant.type.value,
        place.name(account),
        grantee,
        grant.grant_option,
        " -> ".join([*via, step]),
    )


def _owner_row(account: Account, target: CatalogObject, via: list[str]) -> Row:
    name = object_name(account, target)
    owner = principal_name(account, target.owner or 0)
    return "OWNERSHIP", target.type.value, name, owner, True, " -> ".join([*via, f"OWNERSHIP ON {target.type} {name}"])
