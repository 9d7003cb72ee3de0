"""Whether stored code may have left a custom setting, such as app.tenant, in a backend.

No reset removes one, and PostgreSQL lists them nowhere. So the question is put to the code instead: a backend is reused
only if its account has none that could make such a setting, and no DDL was heard of while the backend was in use.
"""

import asyncio
import logging
from collections.abc import Callable

import asyncpg

from policy.sql.builtins import WATCHED_FUNCTIONS
from proxy.store import UNREACHABLE, Store
from proxy.store.errors import reason

log = logging.getLogger(__name__)

_PATIENCE = 0.25
"""A login may be waiting for the backend, and would be quicker with a new one."""

_GAP = r"(\s|--[^\n\r]*[\n\r]|/\*.*\*/)*"
_SETS = "|".join(
    (
        rf"\m({'|'.join(sorted(WATCHED_FUNCTIONS))}|set_config_by_name|execute)\M",
        rf'\m(re)?set\M{_GAP}((local|session)\M{_GAP})?("[^"]*\.|("[^"]*"|[^\s."=;,()]+){_GAP}\.)',
        'u&"',  # An escape can spell any name.
    )
)

# Outside the home database a call may lead into any schema, adopted or not.
_HAS_SETTER = """
    WITH schema AS (
        SELECT n.oid FROM rolegate.database d
        JOIN rolegate.schema s ON s.database_id = d.id JOIN pg_namespace n ON n.nspname = s.upstream
        WHERE $2 AND d.account_id = $1
        UNION ALL
        SELECT oid FROM pg_namespace
        WHERE NOT $2 AND nspname !~ '^(pg_.*|information_schema|rolegate(_(wall|catalog|information|native|anchor))?)$'
    ), own AS MATERIALIZED (
        SELECT classid, objid FROM schema, LATERAL (
            SELECT * FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = schema.oid OFFSET 0) d
        UNION ALL
        SELECT classid, objid FROM pg_extension e, LATERAL (
            SELECT * FROM pg_depend WHERE refclassid = 'pg_extension'::regclass AND refobjid = e.oid OFFSET 0) d
        WHERE e.oid >= 16384 AND e.extname IN (
            SELECT x.name FROM rolegate.extension x JOIN rolegate.database d ON d.id = x.database_id
            WHERE d.account_id = $1)
    )
    SELECT EXISTS (
        SELECT FROM own, LATERAL (SELECT * FROM pg_proc WHERE oid = own.objid OFFSET 0) p
        JOIN pg_language l ON l.oid = p.prolang
        WHERE own.classid = 'pg_proc'::regclass AND (
            l.lanname NOT IN ('sql', 'plpgsql', 'c', 'internal') OR p.prosrc COLLATE "C" ~* $3
            OR EXISTS (SELECT FROM unnest(p.proconfig) AS item WHERE item ~ '^[^=]*[.]'))
    ) OR EXISTS (
        SELECT FROM own, LATERAL (
            SELECT * FROM rolegate_wall.reference WHERE class = own.classid AND object = own.objid OFFSET 0) r
        WHERE r.used_class = 'pg_proc'::regclass
          AND r.used = ANY (ARRAY(SELECT oid FROM pg_proc WHERE proname = ANY ($4::name[])))
    )
"""


class Definitions:
    """An account's stored code, between one piece of DDL and the next."""

    def __init__(self) -> None:
        self.current = True
        self.harmless: dict[str, asyncio.Task[bool]] = {}
        """By upstream database."""


class CustomSettings:
    def __init__(self, store: Store, on_change: Callable[[int], None]) -> None:
        """`on_change` gets the id of an account whose idle backends are no longer known to be clean."""
        self._store = store
        self._on_change = on_change
        self._definitions: dict[int, Definitions] = {}
        self._searching = asyncio.Lock()
        store.on_catalog.append(self._catalog_changed)
        store.on_policy.append(self._policy_changed)

    def now(self, account: int) -> Definitions:
        """Call before a session begins."""
        return self._definitions.setdefault(account, Definitions())

    async def none_since(self, definitions: Definitions, account: int, upstream: str) -> bool:
        if not definitions.current:
            return False
        if upstream not in definitions.harmless:
            definitions.harmless[upstream] = asyncio.create_task(self._search(definitions, account, upstream))
        search = definitions.harmless[upstream]
        if not search.done():
            await asyncio.wait([search], timeout=_PATIENCE)
        return search.done() and search.result() and definitions.current

    async def _search(self, definitions: Definitions, account: int, upstream: str) -> bool:
        arguments = account, upstream == self._store.naming.home, _SETS, list(WATCHED_FUNCTIONS)
        try:
            # One at a time, as policy changes need these connections too.
            async with self._searching:
                if not definitions.current:
                    return False
                async with self._store.connect(upstream) as connection:
                    await connection.execute("SET statement_timeout = '5s'")
                    return not await connection.fetchval(_HAS_SETTER, *arguments)
        except asyncpg.QueryCanceledError:
            return False
        except (*UNREACHABLE, asyncpg.PostgresError) as error:
            log.warning("could not search the code of account %d for custom settings: %s", account, reason(error))
            del definitions.harmless[upstream]
            return False

    def _catalog_changed(self, database: int | None) -> None:
        for key in list(self._definitions):
            account = self._store.accounts.get(key)
            if database is None or account is None or database in account.databases:
                self._definitions.pop(key).current = False
                self._on_change(key)

    def _policy_changed(self, account: int) -> None:
        if account not in self._store.accounts:
            self._definitions.pop(account, None)
