"""What an account's policy means upstream. A pure function of the policy.

    user -> role -> owner role (one for each role and database) -> account role -> tenant role

An arrow is a membership. Owner roles hold the privileges and own the objects. Each inherits as its role does, but only
within its database, and the admin's inherits all the others: being a member of that one is ALL ON DATABASE.
The account's steward is a member of each of these, and no login is a member of its borrower.
In a database of the account's own, the owner roles that have SHOW TABLES are members of its catalog role.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from policy.model import Account, AccountStatus, Database, Placement
from policy.privileges import ALL_ON_DATABASE, ObjectType, Privilege
from policy.rights import borrowed_databases, has_all_on_database, is_own
from proxy.naming import Naming


class Principal(NamedTuple):
    """An upstream role, and its row of rolegate.principal."""

    upstream: str
    account_id: int
    kind: str
    id: int | None = None
    name: str | None = None
    database_id: int | None = None
    details: str = "{}"


class DatabaseRow(NamedTuple):
    id: int
    account_id: int
    account_name: str
    name: str
    owner_id: int
    upstream: str
    translated: bool
    adopted: bool
    admin_id: int
    restricted: bool


class Rule(NamedTuple):
    database_id: int
    schema_key: int | None
    object_key: int | None
    object_type: str
    privilege: str
    grantee: str


class Edge(NamedTuple):
    member: str
    role: str


@dataclass(frozen=True, slots=True)
class Plan:
    principals: frozenset[Principal] = frozenset()
    logins: frozenset[str] = frozenset()
    """The users who may connect now."""
    edges: frozenset[Edge] = frozenset()
    databases: frozenset[DatabaseRow] = frozenset()
    rules: frozenset[Rule] = frozenset()


def tenant_role(naming: Naming) -> str:
    """Holds what every account may use."""
    return naming.service("tenant")


def account_role(naming: Naming, account: int) -> str:
    """Holds USAGE on the account's schemas."""
    return f"{naming.prefix}_a{account}"


def with_steward(plan: Plan, naming: Naming, account: int, leaving: Iterable[str] = ()) -> Plan:
    """The steward acts for the roles that are `leaving` too, and outlasts the rest of a dropped account."""
    steward = naming.steward(account)
    roles = {*(principal.upstream for principal in plan.principals), *leaving, naming.service("stewards")} - {steward}
    return replace(
        plan,
        principals=plan.principals | {Principal(steward, account, "steward")},
        edges=plan.edges | {Edge(steward, role) for role in roles},
    )


def with_idle_borrowers(plan: Plan, naming: Naming, recorded: Iterable[Principal]) -> Plan:
    """A borrower stays, without rights, as long as its user: a transaction that used it would hold up its drop."""
    users = {principal.id: principal for principal in plan.principals if principal.kind == "user"}
    idle = {
        each._replace(name=users[each.id].name) for each in recorded if each.kind == "borrower" and each.id in users
    }
    edges = {Edge(naming.steward(each.account_id), each.upstream) for each in idle}
    return replace(plan, principals=plan.principals | idle, edges=plan.edges | edges)


def derive(account: Account | None, naming: Naming) -> Plan:
    """The upstream roles, memberships and rules of an account. A dropped one has none."""
    if account is None:
        return Plan()
    borrowed = {user: borrowed_databases(account, user) for user in account.users}
    suspended = account.status is AccountStatus.SUSPENDED
    databases = account.databases.values()
    rules = frozenset(rule for database in databases for rule in _rules(account, database, naming))
    plan = Plan(
        principals=frozenset(_principals(account, naming, borrowed)),
        logins=frozenset(naming.user(user.id) for user in account.users.values() if not (user.locked or suspended)),
        edges=frozenset(
            (
                *_role_edges(account, naming),
                *_user_edges(account, naming, borrowed),
                *_catalog_edges(account, naming, rules),
            )
        ),
        databases=frozenset(_database_row(account, database, naming) for database in databases),
        rules=rules,
    )
    return with_steward(plan, naming, account.id)


def _principals(account: Account, naming: Naming, borrowed: dict[int, frozenset[int]]) -> Iterator[Principal]:
    yield Principal(account_role(naming, account.id), account.id, "account")
    for user in account.users.values():
        # Spelt as PostgreSQL prints jsonb, so that rows compare as text.
        details = f'{{"locked": {user.locked}, "observed": {user.observed}}}'.lower()
        yield Principal(naming.user(user.id), account.id, "user", user.id, user.name, details=details)
        if borrowed[user.id]:
            yield Principal(naming.borrower(user.id), account.id, "borrower", user.id, user.name)
    for role in account.roles.values():
        yield Principal(naming.role(role.id), account.id, "role", role.id, role.name)
        for database in account.databases:
            yield Principal(naming.owner(role.id, database), account.id, "owner", role.id, role.name, database)
    for database in account.databases:
        yield Principal(naming.schema_owner(database), account.id, "schema_owner", database_id=database)
        if is_own(account.databases[database]):
            yield Principal(naming.catalog_reader(database), account.id, "catalog", database_id=database)


def _role_edges(account: Account, naming: Naming) -> Iterator[Edge]:
    admin, public = account.admin_role, account.public_role
    everyone = account_role(naming, account.id)
    yield Edge(everyone, tenant_role(naming))
    yield Edge(naming.role(public), everyone)
    for database in account.databases:
        yield Edge(naming.owner(public, database), everyone)

    for role in account.roles:
        parents = set(account.roles) if role == admin else {*account.roles_of(role), public}
        for parent in parents - {role}:
            yield Edge(naming.role(role), naming.role(parent))
            for database in account.databases:
                yield Edge(naming.owner(role, database), naming.owner(parent, database))
        for database in account.databases:
            yield Edge(naming.role(role), naming.owner(role, database))
            if has_all_on_database(account, (role,), database):
                yield Edge(naming.role(role), naming.owner(admin, database))


def _user_edges(account: Account, naming: Naming, borrowed: dict[int, frozenset[int]]) -> Iterator[Edge]:
    for user in account.users.values():
        login, borrower = naming.user(user.id), naming.borrower(user.id)
        roles = [naming.role(role) for role in (*account.roles_of(user.id), account.public_role)]
        yield from (Edge(login, role) for role in roles)
        if user.observed:
            yield from (Edge(login, naming.owner(account.admin_role, database)) for database in account.databases)
        if borrowed[user.id]:
            yield from (Edge(borrower, role) for role in roles)
            yield from (Edge(borrower, naming.owner(account.admin_role, each)) for each in borrowed[user.id])


def _catalog_edges(account: Account, naming: Naming, rules: Iterable[Rule]) -> Iterator[Edge]:
    for rule in rules:
        if rule.privilege == Privilege.SHOW_TABLES and is_own(account.databases[rule.database_id]):
            yield Edge(rule.grantee, naming.catalog_reader(rule.database_id))


def _database_row(account: Account, database: Database, naming: Naming) -> DatabaseRow:
    return DatabaseRow(
        database.id,
        account.id,
        account.name,
        database.name,
        database.owner,
        naming.upstream_database(database),
        translated=database.placement is Placement.SHARED,
        adopted=database.placement is Placement.ADOPTED,
        admin_id=account.admin_role,
        restricted=account.status is AccountStatus.RESTRICTED,
    )


def _rules(account: Account, database: Database, naming: Naming) -> Iterator[Rule]:
    for grant in account.grants:
        level = grant.level
        if grant.type is not ObjectType.ACCOUNT and level.database in (None, database.id):
            grantee = naming.owner(grant.role, database.id)
            yield Rule(database.id, level.schema, level.object, grant.type.value, grant.privilege.value, grantee)
    for role in account.roles:
        if has_all_on_database(account, (role,), database.id):
            for kind, privilege in (*ALL_ON_DATABASE, (ObjectType.DATABASE, Privilege.ALL)):
                yield Rule(database.id, None, None, kind.value, privilege.value, naming.owner(role, database.id))
