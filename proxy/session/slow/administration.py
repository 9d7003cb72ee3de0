"""Carrying out the statements that are Rolegate's own."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

import orjson

from policy import admin
from policy.admin.statements import Drop
from policy.decision import Denied
from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from policy.login import find_database, holds, switch_role
from policy.sql import Effect
from proxy.adopt.restitution import check_dropping
from proxy.catalog import staging
from proxy.parsing.compiler import Administrative, shifted
from proxy.session.identity import Choice
from proxy.session.memory import Charge
from proxy.session.parts import Stage
from proxy.session.relay.link import Own
from proxy.session.relay.pending import Audience
from proxy.session.slow.journal import acting_in
from proxy.session.slow.reports import Reports, Rows
from proxy.store.errors import UNREACHABLE, unavailable
from proxy.wire.messages import notice_response

_BYTES_PER_CHARACTER = 10
"""A change takes that much more memory than a prepared statement of its length."""


class Administration(Stage):
    async def run(self, administrative: Administrative) -> Rows:
        if self._transaction.failed:
            raise SqlError("25P02", "current transaction is aborted, commands ignored until end of transaction block")
        if self._link.replies.paused:
            await self._link.ask()  # The answer is read only once the client has read what it was sent.
        actor, recorder = (await self._identity.refresh()).actor, self._services.recorder
        statement = administrative.statement
        try:
            rows = await self._carry_out(statement)
        except SqlError as error:
            if isinstance(statement, admin.SessionStatement) and self._transaction.changes:
                error.detail = "The roles and databases that this transaction creates or grants count from its COMMIT."
            missing = error.missing if isinstance(error, Denied) else ()
            self._judge.refusal(error, statement.tag, statement.redacted, missing)
            raise shifted(error, administrative.offset) from None
        recorder.tally(actor.account.name, "allow", statement.tag).count += 1
        if recorder.audits_allowed:
            recorder.allowed(actor, self._session.address, statement.tag, statement.redacted)
        return rows

    async def _carry_out(self, statement: admin.AdminStatement) -> Rows:
        match statement:
            case admin.Show():
                return await Reports(self._session).show(statement)
            case admin.ExplainPrivileges():
                return await Reports(self._session).explain(statement)
            case admin.Change():
                self._statements.check_room()
                charge = Charge(self._statements.memory, _BYTES_PER_CHARACTER * len(statement.redacted))
                for notice in await self._journal.add(statement, charge):
                    self._link.replies.write(notice_response(notice, self._identity.codec))
                if isinstance(statement, Drop) and statement.accounts_named:
                    await check_dropping(self._services.store, statement.accounts_named)
            case admin.SessionStatement():
                await self._identity.choose(self._choice(statement))
                if not isinstance(statement, admin.Use):
                    self._services.recorder.role_switched(self._identity.actor.account.name)
            case admin.Immediate():
                await self._run_upstream(statement)
            case _:
                raise SqlError(FEATURE_NOT_SUPPORTED, f"{statement.tag} is not supported")
        return ()

    def _choice(self, statement: admin.SessionStatement) -> Choice:
        actor, choice = self._identity.actor, self._identity.choice
        match statement:
            case admin.SetRole(name=None):
                primary = self._identity.login.primary
                held = holds(actor.account, actor.user, primary)
                return Choice(primary if held else actor.account.public_role, False, actor.database, statement.local)
            case admin.SetRole(name=str(name)):
                return Choice(switch_role(actor, name).primary, False, actor.database, statement.local)
            case admin.SetSecondaryRole():
                return replace(choice, secondary=statement.all)
            case admin.Use():
                database = find_database(actor.account, statement.database)
                if self._services.store.naming.upstream_database(database) != self._identity.upstream_database:
                    raise SqlError(
                        FEATURE_NOT_SUPPORTED,
                        f'database "{database.name}" lives in another upstream database than this session',
                        hint=f"Connect to it instead; in psql: \\connect {database.name}",
                    )
                return replace(choice, database=database.id)
        raise SqlError(FEATURE_NOT_SUPPORTED, f"{statement.tag} is not supported")

    async def _run_upstream(self, statement: admin.Immediate) -> None:
        """The functions that do the work check the second wall's copy of the policy for themselves."""
        rule = partial(admin.immediate_demands, statement, self._identity.actor)
        await self._judge.require(await self._session.lookups.consult(rule, {}))
        calls = await self._calls(statement)
        self._transaction.invalidate(Effect.DDL)
        await self._link.ask(*calls, audience=Audience.PROXY_WITH_NOTICES)

    async def _calls(self, statement: admin.Immediate) -> list[Own]:
        match statement:
            case admin.CreateSchema(name, if_not_exists):
                owner = admin.schema_owner(statement, acting_in(await self._journal.draft(), self._identity.actor))
                self._identity.makes_schema(name)
                return [self._call("create_schema", name, if_not_exists, owner)]
            case admin.RenameSchema(name, new_name):
                self._identity.makes_schema(new_name)
                return [self._call("rename_schema", name, new_name)]
            case admin.ConfirmOwner(kind, schema, name):
                owner = admin.confirmed_owner(statement, self._identity.actor)
                return [self._call("confirm_owner", kind, schema, name, owner)]
            case admin.CommentOnExtension(name, comment):
                await self._entrust()
                return [self._call("comment_on_extension", name, comment)]
            case admin.CreateExtension(name, if_not_exists, schema, cascade):
                # The question fails if the client may not create what is missing.
                ((missing,),) = await self._link.ask(self._call("missing_extensions", name, schema, cascade))
                if extensions := orjson.loads(missing or b"[]"):
                    await self._apart(staging.stage, extensions)
                return [self._call("create_extension", name, schema, if_not_exists, cascade)]
            case admin.DropExtension(names, if_exists, cascade):
                await self._entrust()
                in_block = self._transaction.in_block
                return [self._call("drop_extension", name, if_exists, cascade, in_block) for name in names]
        raise SqlError(FEATURE_NOT_SUPPORTED, f"{statement.tag} is not supported")

    async def _entrust(self) -> None:
        if self._identity.upstream_database != self._services.store.naming.home:
            await self._apart(staging.entrust)

    async def _apart(self, work: Callable[..., Awaitable[None]], *arguments: object) -> None:
        """What takes Rolegate's own rights is done first, outside the client's transaction."""
        try:
            async with self._services.store.connect(self._identity.upstream_database) as connection:
                await work(connection, self._identity.actor.database, *arguments)
        except UNREACHABLE as error:
            raise unavailable() from error

    def _call(self, function: str, *arguments: str | bool | int | None) -> Own:
        places = ", ".join(f"${number}" for number in range(1, len(arguments) + 1))
        return Own(f"SELECT rolegate.{function}({places})".encode(), [self._binary(each) for each in arguments])

    def _binary(self, value: str | bool | int | None) -> bytes | None:
        if isinstance(value, str):
            return value.encode(self._identity.codec, "replace")
        return None if value is None else value.to_bytes(1 if isinstance(value, bool) else 8)
