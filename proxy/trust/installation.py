"""Compares the owners and privileges of Rolegate's own SQL with what they should be, and mends them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from proxy.naming import Naming
from proxy.runner import INIT, Authority, TakesSuperuser, is_superuser
from proxy.trust import wanted
from proxy.trust.roles import MEMBERSHIPS, SCHEMAS, Service
from proxy.trust.wanted import Right, Routine

if TYPE_CHECKING:
    from proxy.wall.upstream import Connection

Difference = tuple[str, str]
"""A problem, and the statement that repairs it."""

_OURS = "ARRAY(SELECT oid FROM pg_namespace WHERE nspname ~ '^rolegate(_(catalog|information|native|wall))?$')"

_OWNING = (Service.READER, Service.VIEWS, Service.SESSIONS, Service.REGISTRAR, Service.KEEPER)

_ROLES = """
    SELECT rolname, rolcreaterole,
           rolcanlogin OR rolsuper OR rolcreatedb OR rolreplication OR rolbypassrls OR NOT rolinherit,
           ARRAY(SELECT pg_get_userbyid(roleid) FROM pg_auth_members WHERE member = r.oid),
           ARRAY(SELECT pg_get_userbyid(member) FROM pg_auth_members WHERE roleid = r.oid AND rolname <> ALL ($2))
    FROM pg_roles r WHERE rolname = ANY ($1::name[])
"""

_ROUTINES = f"""
    SELECT nspname || '.' || proname, p.oid::regprocedure::text, prosecdef,
           coalesce(pg_get_function_sqlbody(p.oid), prosrc),
           nspname ~ '_(catalog|information)$'
               AND EXISTS (SELECT FROM pg_proc b WHERE b.proname = p.proname AND b.oid < 16384),
           nspname ~ '_(catalog|information)$' AND EXISTS (
               SELECT FROM pg_depend d JOIN pg_rewrite w ON (w.tableoid, w.oid) = (d.classid, d.objid)
               JOIN pg_class v ON v.oid = w.ev_class
               WHERE (d.refclassid, d.refobjid) = (p.tableoid, p.oid) AND v.relnamespace = ANY ({_OURS})),
           pg_get_userbyid(proowner)
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace WHERE n.oid = ANY ({_OURS})
"""

_VIEWS = f"""
    SELECT oid::regclass::text, pg_get_userbyid(relowner), relnamespace::regnamespace::text FROM pg_class
    WHERE relkind = 'v' AND relnamespace = ANY ({_OURS})
"""

_BUILT_IN_RELATIONS = """
    SELECT relname, EXISTS (SELECT FROM pg_init_privs i, aclexplode(initprivs) a
                            WHERE (i.classoid, i.objoid, i.objsubid) = (c.tableoid, c.oid, 0) AND a.grantee = 0)
    FROM pg_class c WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind IN ('r', 'v') AND oid < 16384
"""

_CLOSED_FUNCTIONS = """
    SELECT proname, oid::regprocedure::text, provolatile = 'v' FROM pg_proc p
    WHERE oid < 16384 AND NOT has_function_privilege('public', oid, 'EXECUTE')
      AND NOT EXISTS (SELECT FROM pg_init_privs WHERE (classoid, objoid) = (p.tableoid, p.oid))
"""

_STORE = """
    SELECT relname, relkind = 'S' FROM pg_class WHERE relnamespace = 'rolegate'::regnamespace AND relkind IN ('r', 'S')
"""
_SEALED = """
    SELECT CASE kind WHEN 'TABLE' THEN 'SELECT' ELSE 'EXECUTE' END,
           replace(kind, 'FUNCTION', 'ROUTINE') || ' ' || identity
    FROM rolegate.sealed WHERE kind <> 'DATABASE' AND column_name = ''
"""

# What the runner writes must not lead a superuser's connection to Rolegate's schemas, or to roles of no account.
_GUARDS = r"""
    SELECT 'the event trigger rolegate_00_guard is missing', $$
        DROP EVENT TRIGGER IF EXISTS rolegate_00_guard;
        CREATE EVENT TRIGGER rolegate_00_guard ON ddl_command_end EXECUTE FUNCTION rolegate_wall.on_guard();
        ALTER EVENT TRIGGER rolegate_00_guard ENABLE ALWAYS$$
    WHERE NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'rolegate_00_guard' AND evtenabled = 'A')
    UNION ALL
    SELECT format('table %s lacks its constraint', name),
           format('ALTER TABLE %s ADD CONSTRAINT guard CHECK (%s)', name, test)
    FROM (VALUES ('rolegate.principal', format('upstream ~ %L', '^' || $1::text || '_[a-z][0-9][0-9_]*$')),
                 ('rolegate.schema', $$upstream !~ '^(pg_|rolegate(_|$)|information_schema$)'$$)) AS guard (name, test)
    WHERE NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = name::regclass AND conname = 'guard')
"""

# On Rolegate's schemas, tables and functions and the wall's views every grantee counts, since default privileges may
# have given them away. Elsewhere only its own roles do.
_RIGHTS = f"""
    SELECT privilege_type || coalesce(' (' || part || ')', ''), target, nullif(grantee, 0)::regrole::text,
           is_grantable AND grantee::regrole::text = $3
    FROM (SELECT 'ROUTINE ' || oid::regprocedure, NULL, proowner, coalesce(proacl, acldefault('f', proowner)),
                 oid >= 16384
          FROM pg_proc WHERE oid < 16384 AND proacl IS NOT NULL OR pronamespace = ANY ({_OURS})
          UNION ALL
          SELECT 'TABLE ' || oid::regclass, NULL, relowner, relacl, oid >= 16384
          FROM pg_class
          WHERE relacl IS NOT NULL
            AND (oid < 16384 OR relnamespace::regnamespace::text IN ('rolegate', 'rolegate_wall'))
          UNION ALL
          SELECT 'TABLE ' || attrelid::regclass, attname, 0, attacl, false FROM pg_attribute
          WHERE attacl IS NOT NULL
            AND attrelid IN (SELECT oid FROM pg_class WHERE relnamespace = 'rolegate'::regnamespace)
          UNION ALL
          SELECT 'SCHEMA ' || nspname, NULL, nspowner, nspacl, true FROM pg_namespace
          WHERE nspname = ANY ($2::name[]) OR oid = ANY ({_OURS})
          UNION ALL
          SELECT 'DATABASE ' || quote_ident(datname), NULL, datdba, datacl, false FROM pg_database
          WHERE datname = current_database()
         ) AS object (target, part, owner, acl, whole), aclexplode(acl)
    WHERE grantee <> owner AND (whole OR grantee::regrole::text = ANY ($1::text[] || $3::text))
      AND (target !~ '^DATABASE' OR privilege_type = 'CREATE' AND grantee::regrole::text = ANY ($1))
"""

# A backend parses a body when it first runs it, and a tenant's code can have changed what a backslash means by then.
_UNPINNED = f"""
    SELECT format('%s reads backslashes as its caller does', oid::regprocedure),
           format('ALTER ROUTINE %s SET standard_conforming_strings = on', oid::regprocedure)
    FROM pg_proc WHERE pronamespace = ANY ({_OURS}) AND strpos(prosrc, chr(92)) > 0
      AND NOT coalesce('standard_conforming_strings=on' = ANY (proconfig), false)
"""

# No statement makes an ACL implicit again. One that equals the default has no dependencies to tidy.
_IMPLICIT_ACL = """
    UPDATE pg_database SET datacl = NULL
    WHERE datname = current_database() AND datacl = acldefault('d', datdba)
      AND EXISTS (SELECT FROM rolegate.sealed WHERE kind = 'DATABASE' AND acl IS NULL)
"""
_NOTE_ACL = """
    INSERT INTO rolegate.sealed SELECT 'DATABASE', '', '', datacl::text FROM pg_database
    WHERE datname = current_database() ON CONFLICT DO NOTHING
"""


async def install(connection: Connection, naming: Naming) -> None:
    """Call it in the transaction that installs the rest, so that nothing is ever a superuser's or open to all."""
    authority = await Authority.read(connection, naming)
    if authority.closed and not authority.superuser:
        if found := await differences(connection, naming):
            raise TakesSuperuser(f"{found[0][0][:200]}: run {INIT}")
        return
    await connection.execute(_NOTE_ACL)
    await _repair(connection, await _roles(connection, naming))
    if owners := await _owners(connection, naming):
        if not authority.superuser:
            # The event triggers go on firing while they change hands, and a new owner must be able to create.
            await _repair(connection, await _rights(connection, naming))
            places = await connection.fetchval(f"SELECT array_to_string({_OURS}::regnamespace[], ', ')")
            lent = f"CREATE ON SCHEMA {places} {{}} {', '.join(map(naming.service, _OWNING))}"
            owners = [("", f"GRANT {lent.format('TO')}"), *owners, ("", f"REVOKE {lent.format('FROM')}")]
        await _repair(connection, owners)
    for compare in (_rights, _guards, _literals):
        await _repair(connection, await compare(connection, naming))


async def differences(connection: Connection, naming: Naming) -> list[Difference]:
    """In the order in which to repair them."""
    comparisons = (_roles, _owners, _rights, _guards, _literals)
    return [each for compare in comparisons for each in await compare(connection, naming)]


async def uninstall(connection: Connection, naming: Naming) -> None:
    """Take back what the roles hold on the built-ins and the database. The rest goes with Rolegate's schemas."""
    if await connection.fetchval("SELECT to_regclass('rolegate.sealed') IS NULL"):
        return
    runner = await _delegate(connection, naming)
    ours = {*map(naming.service, Service), runner} - {None}
    held = {right for right in await _held(connection, naming, runner) if right.grantee in ours}
    if await is_superuser(connection):
        await _repair(connection, [*_grants(set(), held), ("", _IMPLICIT_ACL)])
    else:  # The event triggers still fire, and need the rest.
        await _repair(connection, list(_grants(set(), {each for each in held if each.target.startswith("DATABASE")})))


async def _repair(connection: Connection, found: list[Difference]) -> None:
    if found:
        await connection.execute(";\n".join(repair for _, repair in found))


async def _delegate(connection: Connection, naming: Naming) -> str | None:
    """The runner, if it has its rights from `rolegate init`, as SQL names it."""
    authority = await Authority.read(connection, naming)
    return await connection.fetchval("SELECT quote_ident($1)", authority.runner) if authority.delegated else None


async def _guards(connection: Connection, naming: Naming) -> list[Difference]:
    if not await _delegate(connection, naming):
        return []
    return [(problem, repair) for problem, repair in await connection.fetch(_GUARDS, naming.prefix)]


async def _literals(connection: Connection, naming: Naming) -> list[Difference]:
    return [(problem, repair) for problem, repair in await connection.fetch(_UNPINNED)]


async def _roles(connection: Connection, naming: Naming) -> list[Difference]:
    groups = [naming.service(each) for each in (Service.TENANT, Service.STEWARDS, Service.RUNNER)]
    authority = await Authority.read(connection, naming)
    # Without a superuser, the runner installs the functions of these roles.
    installer = None if authority.closed else authority.runner
    existing = {row[0]: row[1:] for row in await connection.fetch(_ROLES, [*map(naming.service, Service)], groups)}
    roles, memberships = [], []
    for service in Service:
        name, creates = naming.service(service), service is Service.REGISTRAR
        attributes = (
            f"{'' if creates else 'NO'}CREATEROLE NOLOGIN NOSUPERUSER NOCREATEDB NOREPLICATION NOBYPASSRLS INHERIT"
        )
        member = f" ROLE {_quoted(installer)}" if installer else ""
        may_create, unusual, parents, members = existing.get(name, (creates, False, [], []))
        if name not in existing:
            roles.append((f"role {name} is missing", f"CREATE ROLE {name} {attributes}{member}"))
        elif unusual or may_create != creates:
            roles.append((f"role {name} has the wrong attributes", f"ALTER ROLE {name} {attributes}"))
        due = {_name(naming, parent) for parent in MEMBERSHIPS.get(service, ())}
        memberships += [(f"{name} is not a member of {each}", f"GRANT {each} TO {name}") for each in due - {*parents}]
        # An account's own convergence looks after memberships in its roles, such as a reserved role's creator's.
        surplus = [(name, each) for each in {*parents} - due if not re.fullmatch(rf"{naming.prefix}_r\d+", each)]
        surplus += [(each, name) for each in members if each not in existing and each != installer]
        memberships += [
            (f"{member} is a member of {role} without a grant", f"REVOKE {_quoted(role)} FROM {_quoted(member)}")
            for member, role in surplus
        ]
    return roles + memberships


async def _owners(connection: Connection, naming: Naming) -> list[Difference]:
    found = [
        (f"ROUTINE {routine.identity}", owner, wanted.owner_of(routine))
        for routine, owner in await _routines(connection)
        if routine.definer
    ]
    found += [(f"VIEW {view}", owner, Service.VIEWS) for view, owner, _ in await connection.fetch(_VIEWS)]
    return [
        (f"{target} is owned by {owner}, not by {due}", f"ALTER {target} OWNER TO {due}")
        for target, owner, service in found
        if owner != (due := naming.service(service))
    ]


async def _rights(connection: Connection, naming: Naming) -> list[Difference]:
    routines = [routine for routine, _ in await _routines(connection)]
    due = {*wanted.on_routines(routines), *wanted.on_store()}
    for view, _, schema in await connection.fetch(_VIEWS):
        due.add(Right("USAGE", f"SCHEMA {schema}", None))
        if schema == "rolegate_wall":
            due.add(Right("SELECT", f"TABLE {view}", Service.READER))
    # Elsewhere it holds only what is staged, and what used that would follow it into an account's schema.
    if await connection.fetchval("SELECT current_database() = $1", naming.home):
        due.add(Right("USAGE", "SCHEMA rolegate_extensions", None))
    built_in: set[Right] = set()
    if (await Authority.read(connection, naming)).closed:
        for row in await connection.fetch(_BUILT_IN_RELATIONS):
            built_in.update(wanted.on_built_in_relation(*row))
        for row in await connection.fetch(_CLOSED_FUNCTIONS):
            built_in.update(wanted.on_built_in_function(*row))
    if runner := await _delegate(connection, naming):
        readers = [each for each in due if each.grantee is Service.READER and " rolegate.secret" not in each.target]
        due.update(wanted.for_runner(runner, readers, routines, [(a, b) for a, b in await connection.fetch(_STORE)]))
        # It passes some of these on, in an account's own database.
        lost = [each[:2] for each in built_in if each.grantee is Service.READER] + await connection.fetch(_SEALED)
        due.update(Right(privilege, target, runner, grantable=True) for privilege, target in lost)
    due |= built_in
    database = await connection.fetchval("SELECT quote_ident(current_database())")
    due.add(Right("CREATE", f"DATABASE {database}", Service.STEWARDS))
    named = {right._replace(grantee=right.grantee and _name(naming, right.grantee)) for right in due}
    return list(_grants(named, await _held(connection, naming, runner)))


async def _routines(connection: Connection) -> list[tuple[Routine, str]]:
    """Each with its owner."""
    return [(Routine(*row[:-1]), row[-1]) for row in await connection.fetch(_ROUTINES)]


async def _held(connection: Connection, naming: Naming, runner: str | None) -> set[Right]:
    rows = await connection.fetch(_RIGHTS, [*map(naming.service, Service)], list(SCHEMAS), runner or "")
    return {Right(*row) for row in rows}


def _grants(due: set[Right], held: set[Right]) -> Iterator[Difference]:
    """One statement serves all the objects of a kind."""
    for rights, problem, repair in (
        (held - due, "{2} has {0} on {1} without a grant", "REVOKE {} ON {} FROM {} CASCADE"),
        (due - held, "{2} lacks {0} on {1}", "GRANT {} ON {} TO {}{}"),
    ):
        batches: dict[tuple[str, str, str, bool], list[str]] = defaultdict(list)
        for privilege, target, grantee, grantable in rights:
            kind, _, name = target.partition(" ")
            batches[privilege, kind, grantee or "PUBLIC", grantable].append(name)
        for (privilege, kind, grantee, grantable), names in sorted(batches.items()):
            words = privilege, f"{kind} {', '.join(sorted(names))}", grantee
            yield problem.format(*words), repair.format(*words, " WITH GRANT OPTION" * grantable)


def _name(naming: Naming, role: Service | str) -> str:
    return naming.service(role) if isinstance(role, Service) else role


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
