"""The policy while one statement works on it. Nothing of a draft survives an error, so each is all or nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from policy.admin.directory import UNDEFINED, Directory, as_object
from policy.admin.scope import Outcome, Scope
from policy.admin.statements import Password
from policy.decision import Denied, Verdict, denial, verdict
from policy.errors import INSUFFICIENT_PRIVILEGE, Notice, SqlError
from policy.model import Account, Database, Role, User
from policy.needs import Need
from policy.objects import CatalogObject
from policy.privileges import Privilege
from policy.rights import held_roles, is_admin
from policy.wording import principal_name, quote


class Draft(Directory):
    """`account` is the work so far. `actor` keeps the rights that it had when the statement began."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.ids = iter(scope.ids)
        self.others: dict[int, Account | None] = {}
        self.notices: list[Notice] = []
        self.checks: list[tuple[str, str, str, bool, str]] = []
        """Each right that was asked for: privilege, object type, object, allowed and via."""
        self.verdicts: list[Verdict] = []

    def outcome(self) -> Outcome:
        changed = dict(self.others)
        if self.tasks or self.account is not self.actor.account:
            changed[self.account.id] = self.account
        return Outcome(changed, tuple(self.tasks), tuple(dict.fromkeys(self.notices)))

    def update(self, **changes: Any) -> None:
        if any(getattr(self.account, name) != value for name, value in changes.items()):
            self.account = replace(self.account, **changes)

    def put(self, thing: User | Role | Database) -> None:
        field = "users" if isinstance(thing, User) else "roles" if isinstance(thing, Role) else "databases"
        self.update(**{field: {**getattr(self.account, field), thing.id: thing}})

    def verifier(self, password: Password) -> str:
        return self.scope.verifiers[password.text] if password.plain else password.text

    def require(
        self, privilege: Privilege, target: Account | Database | User | Role | CatalogObject, *, creating: bool = False
    ) -> None:
        need = Need(
            privilege, target if isinstance(target, CatalogObject) else as_object(target), primary_only=creating
        )
        self.meet(need)

    def meet(self, need: Need) -> None:
        self.verdicts.append(verdict(self.actor, need))
        if not self.verdicts[-1].allowed:
            raise denial(self.actor, (need,))

    def require_admin(self, action: str) -> None:
        account = self.actor.account
        name = principal_name(account, account.admin_role)
        allowed = is_admin(self.actor)
        self.checks.append(("MEMBERSHIP", "ROLE", name, allowed, name if allowed else ""))
        if not allowed:
            hint = f'Your role "{name}" can: SET ROLE {quote(name)}.' if self.holds(account.admin_role) else None
            raise Denied(INSUFFICIENT_PRIVILEGE, f"permission denied: only an admin can {action}", hint=hint)

    def holds(self, role: int) -> bool:
        return role in held_roles(self.actor.account, self.actor.user)

    def may_run_as(self, role: int) -> bool:
        """Whether the actor may make code run with this role's rights."""
        return is_admin(self.actor) or self.holds(role)

    def notice(self, message: str, hint: str | None = None) -> None:
        self.notices.append(Notice(message, hint=hint))

    def warn(self, message: str, detail: str | None = None, sqlstate: str = "01000") -> None:
        self.notices.append(Notice(message, "WARNING", sqlstate, detail))

    @contextmanager
    def skipping_absent(self, if_exists: bool) -> Iterator[None]:
        try:
            yield
        except SqlError as error:
            if not if_exists or error.sqlstate not in UNDEFINED:
                raise
            self.notice(f"{error.message}, skipping")

    def exists(self, sqlstate: str, kind: str, name: str, if_not_exists: bool) -> None:
        if not if_not_exists:
            raise SqlError(sqlstate, f'{kind} "{name}" already exists')
        self.notices.append(Notice(f'{kind} "{name}" already exists, skipping', sqlstate=sqlstate))
