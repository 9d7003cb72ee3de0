"""Accounts held in memory, for testing the pure rules with SQL that a user could type."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import pytest

from policy import admin, document
from policy.accounts import new_account
from policy.decision import Decision, decide
from policy.errors import SqlError
from policy.login import admit
from policy.model import Account, Actor, fold
from policy.needs import Demands, Need
from policy.objects import Catalog, CatalogObject, Lookup, Space
from policy.privileges import ObjectType, Privilege

KINDS = {"TABLE": "r", "VIEW": "v", "SEQUENCE": "S", "FUNCTION": "f", "TYPE": "e"}


@contextmanager
def refused(sqlstate: str = "42501", *words: str) -> Iterator[None]:
    with pytest.raises(SqlError) as caught:
        yield
    error = caught.value
    assert error.sqlstate == sqlstate, error.message
    for word in words:
        assert word in f"{error.message} {error.detail} {error.hint}"


class World:
    """`sys` with its user `root`, and `acme` with `boss` and a database `shop` that has a table `orders`."""

    def __init__(self) -> None:
        self.ids = count(1)
        self.accounts = {"sys": new_account(self.ids, "sys", "root", "v")}
        self.objects: list[CatalogObject] = []
        self.run("CREATE ACCOUNT acme ADMIN_NAME boss IDENTIFIED BY 'pw'", "sys:root")
        self.run("CREATE DATABASE shop")
        self.add("SCHEMA", "public")
        self.add("TABLE", "orders")

    @property
    def acme(self) -> Account:
        return self.accounts["acme"]

    def actor(self, who: str = "boss") -> Actor:
        """`who` is `[account:]user[/role]`, with `+` at the end for secondary roles."""
        login, _, role = who.rstrip("+").partition("/")
        name, _, user = login.rpartition(":")
        account = self.accounts[name or "acme"]
        database = "shop" if account.database_named("shop") else "postgres"
        actor = admit(account, account.user_named(user), role or None, database, login)
        return replace(actor, secondary=who.endswith("+"))

    def add(self, kind: str, name: str, owner: str = "accountadmin", schema: str = "public", **more) -> CatalogObject:
        key = next(self.ids)
        fields = {"key": key, "oid": key, "kind": KINDS.get(kind, "")}
        if kind != "SCHEMA":
            fields |= {"schema": schema, "schema_key": self.object(schema).key}
        database, role = self.acme.database_named("shop").id, self.acme.role_named(owner).id
        self.objects.append(CatalogObject(ObjectType(kind), name, database, role, **fields | more))
        return self.objects[-1]

    def object(self, name: str) -> CatalogObject:
        if database := self.acme.database_named(name):
            return CatalogObject(ObjectType.DATABASE, name, database.id, database.owner)
        return next(each for each in self.objects if each.name == name)

    def owner(self, name: str) -> str:
        found = self.acme.user_named(name) or self.acme.role_named(name) or self.object(name)
        return self.acme.roles[found.owner].name

    def user(self, name: str, *grants: str) -> None:
        """A user with a role `<name>_role` that holds `grants`."""
        self.run(f"CREATE ROLE {name}_role; CREATE USER {name} IDENTIFIED BY 'pw' DEFAULT ROLE {name}_role")
        for grant in grants:
            privileges, _, option = grant.partition(" WITH ")
            self.run(f"GRANT {privileges} TO {name}_role" + (f" WITH {option}" if option else ""))

    def run(self, script: str, who: str = "boss") -> list[str]:
        """Run a script as one transaction, and return its notices."""
        actor, accounts, tasks, notices = self.actor(who), dict(self.accounts), [], []
        for start, end in admin.split_statements(script):
            change = admin.parse_admin(script[start:end])
            ids = [next(self.ids) for _ in range(change.ids_needed)]
            verifiers = {password: f"verifier of {password}" for password in change.passwords}
            scope = admin.Scope(actor, Catalog(), accounts, ids, verifiers, tuple(tasks))
            outcome = self._settled(scope, lambda scope, change=change: admin.apply(change, scope))
            accounts = {name: each for name, each in accounts.items() if each.id not in outcome.accounts}
            for account in filter(None, outcome.accounts.values()):
                accounts[fold(account.name)] = document.load(document.dump(account))
            tasks += outcome.tasks
            notices += [f"{notice.severity}: {notice.message}" for notice in outcome.notices]
        self.accounts = accounts
        for task in map(admin.tasks.load, map(admin.tasks.dump, tasks)):
            if isinstance(task, admin.SetOwner):
                self.objects = [replace(o, owner=task.role) if o.oid == task.oid else o for o in self.objects]
            else:
                self.objects = [replace(o, owner=task.heir) if o.owner == task.role else o for o in self.objects]
        return notices

    def show(self, text: str, who: str = "boss", extras: admin.Extras | None = None) -> list[tuple]:
        statement = admin.parse_admin(text)
        scope = admin.Scope(self.actor(who), Catalog(), self.accounts)
        if isinstance(statement, admin.ExplainPrivileges):
            rows = self._settled(
                scope, lambda scope: admin.explain_admin(admin.parse_admin(statement.statement), scope)
            )
        else:
            rows = self._settled(scope, lambda scope: admin.show(statement, scope, extras))
        assert all(len(row) == len(admin.columns(statement)) for row in rows)
        return rows

    def decide(self, who: str, privilege: str, name: str, **more) -> Decision:
        return decide(self.actor(who), Demands((Need(Privilege(privilege), self.object(name), **more),)))

    def may(self, who: str, privilege: str, name: str, **more) -> bool:
        return self.decide(who, privilege, name, **more).allowed

    def _settled(self, scope: admin.Scope, rule: Callable):
        catalog = scope.catalog
        while True:
            try:
                result = rule(scope)
            except SqlError:
                if not catalog.missing:
                    raise
            if not catalog.missing:
                return result
            catalog.known |= {lookup: self._answer(lookup, scope.actor) for lookup in catalog.missing}
            catalog.missing.clear()

    def _answer(self, lookup: Lookup, actor: Actor) -> tuple[CatalogObject, ...]:
        here = [each for each in self.objects if each.database == (lookup.database or actor.database)]
        if lookup.space is Space.CONTENTS:
            return tuple(here)
        kinds = {
            Space.RELATION: ("TABLE", "VIEW", "SEQUENCE"),
            Space.SIGNATURE: ("FUNCTION",),
        }.get(lookup.space, (lookup.space.name,))
        return tuple(
            each
            for each in here
            if each.type in kinds and each.name == lookup.name and each.schema in (None, lookup.schema or "public")
            if lookup.arguments is None or ", ".join(lookup.arguments) == each.arguments
        )
