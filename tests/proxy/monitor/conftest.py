from dataclasses import replace
from itertools import count

import pytest

from policy.accounts import new_account
from policy.errors import SqlError
from policy.model import Actor, Role
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import ObjectType, Privilege


@pytest.fixture
def new_actor():
    """The admin user of a new account, acting as the last of `roles`."""
    ids = count(1)

    def make(name, roles=("reader",)):
        account = new_account(ids, name, "ann", "verifier")
        made = {id_: Role(id_, role, account.admin_role) for role, id_ in zip(roles, ids, strict=False)}
        account = replace(account, roles={**account.roles, **made})
        return Actor(account, *account.users, max(made), False, *account.databases)

    return make


@pytest.fixture
def deny():
    def record(recorder, actor, text="UPDATE orders SET note = 'private'", observed=False):
        orders = CatalogObject(ObjectType.TABLE, "orders", actor.database, None, "public")
        missing = [Need(Privilege.UPDATE, orders)]
        recorder.denied(actor, "127.0.0.1", "UPDATE", text, missing, SqlError("42501", "denied"), observed)

    return record
