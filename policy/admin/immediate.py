"""What the statements that act at once need: those on schemas and extensions."""

from policy.admin import statements as s
from policy.admin.directory import Directory, as_object
from policy.admin.scope import Scope
from policy.model import Actor
from policy.needs import Demands, Need
from policy.objects import Catalog
from policy.privileges import Privilege


def immediate_demands(statement: s.Immediate, actor: Actor, catalog: Catalog) -> Demands:
    database = as_object(actor.account.databases[actor.database])
    if isinstance(statement, s.CreateSchema):
        return Demands((Need(Privilege.CREATE_SCHEMA, database, primary_only=True),), grows=True)
    if isinstance(statement, s.RenameSchema):
        schema = Directory(Scope(actor, catalog)).schema((statement.name,))
        return Demands((Need(Privilege.ALL, schema),), grows=True)
    if isinstance(statement, s.CreateExtension):
        # PostgreSQL asks for CREATE on the database, which is what lets a role create schemas.
        return Demands((Need(Privilege.CREATE_SCHEMA, database, primary_only=True),), grows=True)
    if isinstance(statement, s.ConfirmOwner):
        return Demands()  # It changes nothing, and PostgreSQL asks nothing for that either.
    return Demands((Need(Privilege.ALL, database),))


def schema_owner(statement: s.CreateSchema, actor: Actor) -> int | None:
    """The role that AUTHORIZATION names."""
    return None if statement.owner is None else Directory(Scope(actor)).role(statement.owner).id


def confirmed_owner(statement: s.ConfirmOwner, actor: Actor) -> int:
    return Directory(Scope(actor)).role(statement.owner).id
