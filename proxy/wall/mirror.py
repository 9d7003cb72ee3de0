"""The copy of an account's policy that each upstream database keeps for its event triggers and catalog views."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import orjson

from proxy.wall.encoding import unspellable
from proxy.wall.plan import DatabaseRow, Plan, Principal, Rule
from proxy.wall.upstream import Connection

_PRINCIPALS = """
    SELECT upstream, account_id, kind, id, name, database_id, details::text FROM rolegate.principal
    WHERE account_id = $1 AND NOT details ? 'original'
"""
_DATABASES = f"SELECT {', '.join(DatabaseRow._fields)} FROM rolegate.database WHERE account_id = $1"
_RULES = f"""
    SELECT r.* FROM unnest($1::bigint[]) AS wanted,
    LATERAL (SELECT {", ".join(Rule._fields)} FROM rolegate.rule WHERE database_id = wanted OFFSET 0) r
"""
_DELETE_RULE = """
    DELETE FROM rolegate.rule
    WHERE database_id = $1 AND schema_key IS NOT DISTINCT FROM $2 AND object_key IS NOT DISTINCT FROM $3
      AND object_type = $4 AND privilege = $5 AND grantee = $6
"""


@dataclass(frozen=True, slots=True)
class Mirror:
    """What one upstream database has recorded."""

    principals: frozenset[Principal]
    databases: frozenset[DatabaseRow]
    rules: Counter[Rule]
    unspellable: frozenset[str]
    """The plan's names that the database's encoding lacks."""

    @classmethod
    async def read(cls, connection: Connection, account_id: int, plan: Plan) -> "Mirror":
        principals = frozenset(Principal(*row) for row in await connection.fetch(_PRINCIPALS, account_id))
        databases = frozenset(DatabaseRow(*row) for row in await connection.fetch(_DATABASES, account_id))
        ids = list({database.id for database in databases | plan.databases})
        rules = Counter(Rule(*row) for row in await connection.fetch(_RULES, ids))
        names = {each.name or "" for each in plan.principals}
        names.update(name for each in plan.databases for name in (each.account_name, each.name, each.upstream))
        return cls(principals, databases, rules, await unspellable(connection, names))

    def gone_principals(self, plan: Plan) -> list[Principal]:
        wanted = {principal.upstream for principal in plan.principals}
        return sorted(principal for principal in self.principals if principal.upstream not in wanted)

    def gone_databases(self, plan: Plan) -> list[DatabaseRow]:
        wanted = {database.id for database in plan.databases}
        return sorted(database for database in self.databases if database.id not in wanted)

    def is_current(self, plan: Plan, upstream: str) -> bool:
        """Rows of what is being removed don't count: they stay until it is gone, so that the work can be resumed."""
        plan = self._spelt(plan)
        return (
            plan.principals <= self.principals
            and plan.databases <= self.databases
            and Counter(_rules_in(plan, upstream)) == self.rules
        )

    async def write(self, connection: Connection, plan: Plan, upstream: str) -> None:
        """Bring it up to date. Call it in a transaction."""
        plan = self._spelt(plan)
        if principals := plan.principals - self.principals:
            names = [principal.upstream for principal in principals]
            await connection.execute("DELETE FROM rolegate.principal WHERE upstream = ANY ($1::name[])", names)
            rows = [each._asdict() | {"details": orjson.loads(each.details)} for each in principals]
            await _insert(connection, "principal", rows)
        if databases := plan.databases - self.databases:
            ids = [database.id for database in databases]
            await connection.execute("DELETE FROM rolegate.database WHERE id = ANY ($1::bigint[])", ids)
            await _insert(connection, "database", [database._asdict() for database in databases])
        wanted = _rules_in(plan, upstream)
        kept = {rule for rule, count in self.rules.items() if count == 1 and rule in wanted}
        if surplus := self.rules.keys() - kept:
            await connection.executemany(_DELETE_RULE, surplus)
        if missing := wanted - kept:
            await _insert(connection, "rule", [rule._asdict() for rule in missing])

    def _spelt(self, plan: Plan) -> Plan:
        """With a number for each name that can't be stored. No account, user or role has a # in its own."""
        if not self.unspellable:
            return plan

        def spelt(name: str, number: int | None) -> str:
            return f"#{number}" if name in self.unspellable else name

        principals = (each._replace(name=each.name and spelt(each.name, each.id)) for each in plan.principals)
        databases = (
            each._replace(
                account_name=spelt(each.account_name, each.account_id),
                name=spelt(each.name, each.id),
                upstream=spelt(each.upstream, each.id),
            )
            for each in plan.databases
        )
        return replace(plan, principals=frozenset(principals), databases=frozenset(databases))


async def forget(connection: Connection, principals: Collection[Principal], databases: Collection[DatabaseRow]) -> None:
    await connection.execute(
        """
        WITH principals AS (DELETE FROM rolegate.principal WHERE upstream = ANY ($1::name[])),
             rules AS (DELETE FROM rolegate.rule WHERE database_id = ANY ($2::bigint[])),
             schemas AS (DELETE FROM rolegate.schema WHERE database_id = ANY ($2)),
             links AS (DELETE FROM rolegate.accepted WHERE database_id = ANY ($2)),
             extensions AS (DELETE FROM rolegate.extension WHERE database_id = ANY ($2))
        DELETE FROM rolegate.database WHERE id = ANY ($2)
        """,
        [principal.upstream for principal in principals],
        [database.id for database in databases],
    )


def _rules_in(plan: Plan, upstream: str) -> set[Rule]:
    here = {database.id for database in plan.databases if database.upstream == upstream}
    return {rule for rule in plan.rules if rule.database_id in here}


async def _insert(connection: Connection, table: str, rows: list[dict[str, Any]]) -> None:
    await connection.execute(
        f"INSERT INTO rolegate.{table} SELECT * FROM json_populate_recordset(NULL::rolegate.{table}, $1::text::json)",
        orjson.dumps(rows).decode(),
    )
