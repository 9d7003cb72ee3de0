"""An account's policy as the JSON document that the store keeps."""

from dataclasses import replace
from typing import Any

from policy.model import Account, AccountStatus, Database, Grant, Level, Membership, Placement, Role, User
from policy.privileges import ObjectType, Privilege

FORMAT = 1


def dump(account: Account) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "id": account.id,
        "name": account.name,
        "version": account.version,
        "status": account.status.value,
        "comment": account.comment,
        "admin_role": account.admin_role,
        "public_role": account.public_role,
        "users": [_fields(user) for user in account.users.values()],
        "roles": [_fields(role) for role in account.roles.values()],
        "databases": [_dump_database(database) for database in account.databases.values()],
        "grants": [_dump_grant(grant) for grant in account.grants],
        "memberships": [_fields(membership) for membership in account.memberships],
    }


def load(document: dict[str, Any]) -> Account:
    """Raises ValueError for a document of another format: guessing at its meaning could widen someone's rights."""
    if document.get("format") != FORMAT:
        raise ValueError(f"policy document has format {document.get('format')}, but this Rolegate reads {FORMAT}")
    return Account(
        id=document["id"],
        name=document["name"],
        version=document["version"],
        status=AccountStatus(document["status"]),
        comment=document["comment"],
        admin_role=document["admin_role"],
        public_role=document["public_role"],
        users={user["id"]: _load_user(user) for user in document["users"]},
        roles={role["id"]: Role(**role) for role in document["roles"]},
        databases={
            each["id"]: Database(**each | {"placement": Placement(each["placement"])}) for each in document["databases"]
        },
        grants=tuple(map(_load_grant, document["grants"])),
        memberships=tuple(Membership(**membership) for membership in document["memberships"]),
    )


def _fields(value: User | Role | Database | Membership) -> dict[str, Any]:
    return {name: getattr(value, name) for name in value.__dataclass_fields__}


def _dump_database(database: Database) -> dict[str, Any]:
    data = _fields(database) | {"placement": database.placement.value}
    # An earlier release, which serves until a takeover ends, refuses a key that it doesn't know.
    return {key: value for key, value in data.items() if value or key not in ("adopting", "whole")}


def _load_user(data: dict[str, Any]) -> User:
    return replace(User(**data), settings=tuple(map(tuple, data["settings"])))


def _dump_grant(grant: Grant) -> dict[str, Any]:
    return {
        "role": grant.role,
        "privilege": grant.privilege.value,
        "type": grant.type.value,
        "level": [grant.level.database, grant.level.schema, grant.level.object],
        "grantor": grant.grantor,
        "grant_option": grant.grant_option,
    }


def _load_grant(data: dict[str, Any]) -> Grant:
    return Grant(
        data["role"],
        Privilege(data["privilege"]),
        ObjectType(data["type"]),
        Level(*data["level"]),
        data["grantor"],
        data["grant_option"],
    )
