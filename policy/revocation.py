"""Whether a change of policy has taken something away."""

from collections.abc import Sequence
from functools import lru_cache

from policy.model import Account
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import ObjectType, Privilege
from policy.reasons import reason_for
from policy.rights import held_roles, inherited, shows_tables_of

Use = tuple[Privilege, CatalogObject]

_MAY_LEND_THEIR_OWNER = (ObjectType.VIEW, ObjectType.FUNCTION)


def narrows(before: Account, after: Account) -> bool:
    """Whether any user or role that is still there may have lost a right."""
    return before is not after and bool(_losers(before, after))


def takes_away(before: Account, after: Account, user: int, used: Sequence[Use]) -> bool:
    """Whether work that a user began earlier, with no more than `used`, may rest on a right that is gone."""
    held = held_roles(before, user)
    # A role also decides which row-level security policies apply.
    if not held <= held_roles(after, user) or (before.users[user].observed and not after.users[user].observed):
        return True
    lending = (each for _, each in used if each.type in _MAY_LEND_THEIR_OWNER and not each.traits.invoker)
    lenders = {each.owner for each in lending if each.owner is not None}
    for role in held | lenders:
        then, now = inherited(before, role), inherited(after, role)
        if not then <= now:
            return True
        if _losers(before, after) & then and (
            (_listed(before, then) & after.databases.keys()) - _listed(after, now)
            or any(reason_for(before, then, Need(*use)) and not reason_for(after, now, Need(*use)) for use in used)
        ):
            return True
    return False


def _listed(account: Account, roles: frozenset[int]) -> set[int]:
    """The databases whose whole catalog the roles may read."""
    return {each for each in account.databases if shows_tables_of(account, roles, each)}


@lru_cache(maxsize=16)
def _losers(before: Account, after: Account) -> frozenset[int]:
    return frozenset(holder for holder, *_ in _standing(before, after) - _standing(after, after))


def _standing(account: Account, latest: Account) -> set[tuple[int, object]]:
    """All that gives a right, each with its holder. The users that `latest` has dropped are left out."""
    held: set[tuple[int, object]] = {(each.role, (each.privilege, each.type, each.level)) for each in account.grants}
    held |= {(each.member, each.role) for each in account.memberships}
    held |= {(each.owner, (ObjectType.DATABASE, each.id)) for each in account.databases.values()}
    held |= {(each.id, "observed") for each in account.users.values() if each.observed}
    return {each for each in held if each[0] in latest.users or each[0] not in account.users}
