"""Granting privileges to roles, and revoking them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from policy.admin import statements as s
from policy.admin.changes.cascade import passed_on
from policy.admin.changes.draft import Draft
from policy.admin.changes.guards import refuse_if_admin_role
from policy.admin.directory import Place
from policy.decision import Denied
from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, INVALID_GRANT_OPERATION, SqlError
from policy.model import Account, Grant, Level, Role
from policy.needs import Need
from policy.privileges import ALL_ON_DATABASE, PRIVILEGES, ObjectType, Privilege
from policy.reasons import reason_for
from policy.rights import active_roles, covering_grants, inherited, path
from policy.wording import chain, level_name, principal_name, quote

# PostgreSQL's privileges that every role here has from the start, and can't lose.
_UNIVERSAL = {
    (ObjectType.SCHEMA, Privilege.USAGE),
    (ObjectType.TYPE, Privilege.USAGE),
    (ObjectType.TYPE, Privilege.ALL),
    (ObjectType.DATABASE, Privilege.CONNECT),
}


@dataclass(frozen=True, slots=True)
class Right:
    """One privilege at one level."""

    privilege: Privilege
    place: Place

    def text(self, account: Account) -> str:
        return f"{self.privilege} on {self.place.type.lower()} {self.place.name(account)}"


def grant_privileges(draft: Draft, change: s.GrantPrivileges) -> None:
    account = draft.account
    roles = [draft.role(name) for name in change.roles]
    grants = dict.fromkeys(account.grants)
    for target in change.targets:
        for right in _rights(draft, change.privileges, draft.place(target), granting=True):
            grantor, _ = _authority(draft, right)
            for role in roles:
                refuse_if_admin_role(account, role, "changed: it has every privilege")
                if change.grant_option and role.id == account.public_role:
                    raise SqlError(INVALID_GRANT_OPERATION, "a grant option can't be given to PUBLIC")
                plain = Grant(role.id, right.privilege, right.place.type, right.place.level, grantor)
                if change.grant_option or replace(plain, grant_option=True) in grants:
                    grants.pop(plain, None)
                    plain = replace(plain, grant_option=True)
                grants[plain] = None
                if right.privilege is Privilege.MANAGE_GRANTS:
                    draft.warn(
                        f'role "{role.name}" now has MANAGE GRANTS',
                        "Its holders can take any role of the account except the admin role.",
                    )
    draft.update(grants=tuple(grants))


def revoke_privileges(draft: Draft, change: s.RevokePrivileges) -> None:
    account = draft.account
    roles, places = [], []
    for name in change.roles:
        with draft.skipping_absent(change.if_exists):
            roles.append(draft.role(name))
    for target in change.targets:
        with draft.skipping_absent(change.if_exists):
            places.append(draft.place(target))
    rights = [right for place in places for right in _rights(draft, change.privileges, place, granting=False)]

    own = active_roles(draft.actor)
    revocable: dict[tuple[int, Privilege, ObjectType, Level], bool] = {}
    for right in rights:
        _, full = _authority(draft, right)
        for role in roles:
            refuse_if_admin_role(account, role, "changed: it has every privilege")
            if role.id == account.public_role and right.privilege is Privilege.CONNECT:
                if Privilege.ALL in change.privileges:
                    continue
                raise Denied(INSUFFICIENT_PRIVILEGE, f'built-in role "{role.name}" can\'t lose CONNECT')
            revocable[role.id, right.privilege, right.place.type, right.place.level] = full

    def goes(grant: Grant) -> bool:
        full = revocable.get((grant.role, grant.privilege, grant.type, grant.level))
        return full is not None and (full or grant.grantor in own)

    revoked = list(filter(goes, account.grants))
    remaining = [
        replace(g, grant_option=False) if goes(g) else g for g in account.grants if change.option_only or not goes(g)
    ]
    if change.cascade:
        gone = passed_on(revoked, remaining, partial(_allows, draft))
        remaining = [grant for grant in remaining if grant not in gone]
    draft.update(grants=tuple(dict.fromkeys(remaining)))
    for role in roles:
        _warn_of_other_paths(draft, role, rights, change.option_only)


def _rights(draft: Draft, privileges: tuple[Privilege, ...], place: Place, *, granting: bool) -> Iterator[Right]:
    kind = place.type
    for privilege in privileges:
        if (kind, privilege) in _UNIVERSAL and granting:
            draft.notice(f"every role already has {Right(privilege, place).text(draft.account)}")
        elif (kind, privilege) in _UNIVERSAL or kind in (ObjectType.SCHEMA, ObjectType.TYPE):
            raise SqlError(
                FEATURE_NOT_SUPPORTED,
                f"{'granting' if granting else 'revoking'} {privilege} on a {kind.lower()} is not supported",
                hint="Every role may enter the account's databases and schemas. Grant and revoke what is in them.",
            )
        elif privilege is Privilege.ALL and kind is ObjectType.DATABASE:
            for inner, each in ALL_ON_DATABASE:
                yield Right(each, place if inner is kind else Place(inner, place.level))
        elif privilege is Privilege.ALL and kind in PRIVILEGES:
            yield from (Right(each, place) for each in PRIVILEGES[kind])
        elif privilege in PRIVILEGES.get(kind, ()):
            yield Right(privilege, place)
        else:
            hint = f"{kind} takes {', '.join(PRIVILEGES.get(kind, (Privilege.OWNERSHIP,)))}."
            raise SqlError(INVALID_GRANT_OPERATION, f"invalid privilege {privilege} for {kind.lower()}", hint=hint)


def _owners(account: Account, place: Place) -> list[int]:
    """The roles that may grant anything here. A schema's owner is not one: others own what is in it."""
    database = account.databases.get(place.level.database or 0)
    owners = [account.admin_role, place.single.owner if place.single else None, database.owner if database else None]
    return [owner for owner in owners if owner is not None]


def _grantor(account: Account, roles: frozenset[int], right: Right) -> tuple[int, bool] | None:
    place = right.place
    for owner in _owners(account, place):
        if owner in roles:
            return owner, True
    for grant in covering_grants(account, roles, right.privilege, place.type, place.position):
        if grant.grant_option:
            return grant.role, False
    return None


def _authority(draft: Draft, right: Right) -> tuple[int, bool]:
    """The grantor, and whether its right is more than a grant option."""
    actor, account = draft.actor, draft.actor.account
    found = _grantor(account, active_roles(actor), right)
    starts = [actor.primary, *(account.roles_of(actor.user) if actor.secondary else ())]
    via = " -> ".join(chain(account, path(account, starts, found[0]))) if found else ""
    draft.checks.append(
        (f"{right.privilege} WITH GRANT OPTION", right.place.type, right.place.name(account), bool(found), via)
    )
    if found:
        return found
    hint = "It takes an admin, the owner, or a holder WITH GRANT OPTION at the same or a wider level."
    for role in account.roles_of(actor.user):
        if _grantor(account, inherited(account, role), right):
            name = account.roles[role].name
            hint = f'Your role "{name}" has it: SET ROLE {quote(name)}, or SET SECONDARY ROLE ALL.'
            break
    role_name = principal_name(account, actor.primary)
    message = f'permission denied: role "{role_name}" lacks the grant option for {right.text(account)}'
    raise Denied(INSUFFICIENT_PRIVILEGE, message, hint=hint)


def _allows(draft: Draft, option: Grant, grant: Grant) -> bool:
    account = draft.account
    roles = inherited(account, grant.grantor)
    if (option.privilege, option.type) != (grant.privilege, grant.type) or option.role not in roles:
        return False
    place = draft.place_of(grant)
    return place is not None and place.covered_by(option.level) and roles.isdisjoint(_owners(account, place))


def _warn_of_other_paths(draft: Draft, role: Role, rights: list[Right], option_only: bool) -> None:
    account = draft.account
    paths: dict[tuple[str, str], list[str]] = {}
    for right in rights:
        for place, holder, step in _other_paths(draft, role, right, option_only):
            via = " -> ".join([*chain(account, path(account, [role.id], holder)), step])
            where = f"{place.type.lower()} {place.name(account)}"
            paths.setdefault((where, via), []).append(right.privilege)
    for (where, via), privileges in paths.items():
        what = ("the grant option for " if option_only else "") + ", ".join(dict.fromkeys(privileges))
        draft.warn(f'role "{role.name}" still has {what} on {where}, via {via}', sqlstate="01006")


def _other_paths(draft: Draft, role: Role, right: Right, option_only: bool) -> Iterator[tuple[Place, int, str]]:
    """Where the roles keep the right or a part of it, which of them has it, and how."""
    account, place, roles = draft.account, right.place, inherited(draft.account, role.id)
    if right.privilege is Privilege.CONNECT:
        return
    found = False
    for grant in account.grants:
        if grant.role not in roles or (grant.privilege, grant.type) != (right.privilege, place.type):
            continue
        if option_only and not grant.grant_option:
            continue
        kept = place if place.covered_by(grant.level) else None
        if kept is None and place.single is None and place.level.database in (None, grant.level.database):
            narrower = draft.place_of(grant)
            kept = narrower if narrower and narrower.covered_by(place.level) else None
        if kept is not None:
            found = True
            step = f"{grant.privilege} ON {grant.type} {level_name(account, grant.type, grant.level, kept.object)}"
            same = (grant.role, grant.level) == (role.id, place.level)
            yield kept, grant.role, step + (f", granted by {principal_name(account, grant.grantor)}" if same else "")
    database = account.databases.get(place.level.database or 0)
    if place.single and not option_only and not found:
        if reason := reason_for(account, roles, Need(right.privilege, place.single)):
            yield place, reason.role, reason.text(account)
    elif place.single and place.single.owner is not None and place.single.owner in roles:
        yield place, place.single.owner, f"OWNERSHIP ON {place.type} {place.name(account)}"
    elif database and database.owner in roles:
        yield place, database.owner, f"OWNERSHIP ON DATABASE {quote(database.name)}"
