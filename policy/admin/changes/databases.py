"""Creating, renaming and dropping databases."""

from dataclasses import replace

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.directory import as_object
from policy.decision import Denied
from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.model import FIRST_DATABASE, Database, Placement
from policy.privileges import Privilege
from policy.sql.resolution.cascades import dependents

DUPLICATE_DATABASE = "42P04"
OBJECT_IN_USE = "55006"


def create_database(draft: Draft, change: s.CreateDatabase) -> None:
    draft.require(Privilege.CREATE_DATABASE, draft.account, creating=True)
    if draft.account.database_named(change.name):
        draft.exists(DUPLICATE_DATABASE, "database", change.name, change.if_not_exists)
        return
    if change.placement is Placement.SHARED and not draft.scope.may_share:
        message = "there are no shared databases here, as no superuser has prepared the upstream server"
        raise SqlError("0A000", message, hint="Leave out SHARED.")
    owner = draft.actor.primary if change.owner is None else draft.role(change.owner).id
    draft.put(Database(next(draft.ids), change.name, owner, change.placement or draft.scope.placement))


def rename_database(draft: Draft, change: s.Rename) -> None:
    database = draft.database(change.name)
    draft.require(Privilege.OWNERSHIP, database)
    _refuse_if_needed(draft, database, "renamed")
    if draft.account.database_named(change.new_name):
        draft.exists(DUPLICATE_DATABASE, "database", change.new_name, False)
    draft.put(replace(database, name=change.new_name))


def drop_database(draft: Draft, name: str) -> None:
    database = draft.database(name)
    draft.require(Privilege.DROP_DATABASE, database)
    _refuse_if_needed(draft, database, "dropped")
    if database.placement is Placement.ADOPTED:
        hint = "Others may use it directly. An operator can take it out of the account with `rolegate release`."
        raise SqlError(OBJECT_IN_USE, f'database "{name}" is adopted, and can\'t be dropped', hint=hint)
    if database.placement is Placement.SHARED:
        target = as_object(database)
        for need in dependents(draft.scope.catalog, target, (target,)):
            if need.object.database in draft.account.databases:
                draft.meet(need)
    draft.update(
        databases={each.id: each for each in draft.account.databases.values() if each != database},
        grants=tuple(grant for grant in draft.account.grants if grant.level.database != database.id),
    )


def _refuse_if_needed(draft: Draft, database: Database, action: str) -> None:
    if database.id == draft.actor.database:
        raise SqlError(OBJECT_IN_USE, f"the currently open database can't be {action}")
    if database.name == FIRST_DATABASE:
        detail = "It is where a login that names no database lands."
        raise Denied(INSUFFICIENT_PRIVILEGE, f'database "{FIRST_DATABASE}" can\'t be {action}', detail=detail)
