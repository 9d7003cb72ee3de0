"""How the cluster's roles and memberships differ from a plan."""

import re
from collections.abc import Collection, Iterator

import asyncpg

from proxy.login.scram import Verifier, make_verifier
from proxy.naming import Naming
from proxy.runner import is_superuser
from proxy.wall.plan import Edge, Plan, Principal, tenant_role
from proxy.wall.upstream import Cluster, Connection, Difference, identifier, literal
from proxy.wire.scram import derive_keys, stored_key

# Only a superuser may name an attribute that takes one, so ALTER ROLE names just those in `excess`.
_ROLES = """
    SELECT wanted AS name, r.rolcanlogin, r.rolinherit, r.rolpassword,
           r.rolconnlimit <> -1 OR coalesce(r.rolvaliduntil <> 'infinity', false) AS limited,
           concat(CASE WHEN r.rolsuper THEN ' NOSUPERUSER' END, CASE WHEN r.rolcreaterole THEN ' NOCREATEROLE' END,
                  CASE WHEN r.rolcreatedb THEN ' NOCREATEDB' END, CASE WHEN r.rolreplication THEN ' NOREPLICATION' END,
                  CASE WHEN r.rolbypassrls THEN ' NOBYPASSRLS' END) AS excess,
           EXISTS (SELECT FROM pg_auth_members m WHERE m.roleid = r.oid AND m.member = to_regrole(quote_ident($2))
                   AND to_jsonb(m)->>'inherit_option' IS DISTINCT FROM 'false') AS has_runner,
           ARRAY(SELECT s.setdatabase FROM pg_db_role_setting s WHERE s.setrole = r.oid) AS settings
    FROM unnest($1::name[]) AS wanted, LATERAL (SELECT * FROM {} WHERE rolname = wanted OFFSET 0) r
"""

# A membership's own INHERIT and SET options exist from PostgreSQL 16 on, hence the detour through JSON.
_MEMBERSHIPS = """
    SELECT DISTINCT pg_get_userbyid(m.member) AS member, pg_get_userbyid(m.roleid) AS role,
           pg_get_userbyid(m.grantor) AS grantor, m.admin_option,
           (options->'inherit_option')::boolean AS inherit_option, (options->'set_option')::boolean AS set_option
    FROM unnest($1::name[]) AS wanted, to_regrole(quote_ident(wanted)) AS id,
         LATERAL (SELECT * FROM pg_auth_members WHERE member = id
                  UNION ALL SELECT * FROM pg_auth_members WHERE roleid = id) m,
         to_jsonb(m) AS options
"""

# A database's name may be in any encoding, so it stays in the server.
_RESET = """
    DO $$ BEGIN EXECUTE concat(
        'ALTER ROLE {} ', (SELECT format('IN DATABASE %I', datname) FROM pg_database WHERE oid = {}), ' RESET ALL');
    END $$
"""

_ITERATIONS = 1
"""Upstream passwords are random, so hashing them slowly would protect nothing."""

_UNLIMITED = "CONNECTION LIMIT -1 VALID UNTIL 'infinity'"

_RUNNERS = ("steward", "schema_owner")
"""The runner is a member of these. The first brings all the others, but only after a new database has its schema."""


def _fits(stored: str | None, password: str | None) -> bool:
    if stored is None or password is None:
        return stored == password
    verifier = Verifier.parse(stored)
    if verifier is None or verifier.iterations != _ITERATIONS:
        return False
    client_key, server_key = derive_keys(password, verifier.salt, _ITERATIONS)
    return (verifier.stored_key, verifier.server_key) == (stored_key(client_key), server_key)


async def role_differences(connection: Connection, cluster: Cluster, plan: Plan) -> list[Difference]:
    # The runner sees no passwords. A wrong one is repaired when a login fails.
    runner, sees_passwords = cluster.authority.runner, await is_superuser(connection)
    query = _ROLES.format("pg_authid" if sees_passwords else "pg_roles")
    names = [each.upstream for each in plan.principals]
    existing = {row["name"]: row for row in await connection.fetch(query, names, runner)}
    differences = []
    for principal in sorted(plan.principals):
        name, role = principal.upstream, identifier(principal.upstream)
        login = name in plan.logins
        password = cluster.upstream_password(principal.id or 0) if principal.kind == "user" else None
        verifier = password and make_verifier(password, _ITERATIONS)
        attributes = f"{'' if login else 'NO'}LOGIN INHERIT PASSWORD {literal(verifier)}"
        row = existing.get(name)
        joining = f"GRANT {role} TO {identifier(runner)}" if runner and principal.kind in _RUNNERS else ""
        if row is None:
            differences.append(Difference(f"role {name} is missing", f"CREATE ROLE {role} {attributes}; {joining}"))
            continue
        if joining and not row["has_runner"]:
            differences.append(Difference(f"{runner} is not a member of {name}", joining))
        altering = f"ALTER ROLE {role} {attributes} {_UNLIMITED}{row['excess']}"
        if row["limited"] or row["excess"] or (row["rolcanlogin"], row["rolinherit"]) != (login, True):
            differences.append(Difference(f"role {name} has the wrong attributes", altering))
        elif sees_passwords and not _fits(row["rolpassword"], password):
            differences.append(Difference(f"role {name} has the wrong password", altering))
        for database in row["settings"]:
            differences.append(Difference(f"role {name} has settings of its own", _RESET.format(role, database)))
    return differences


async def membership_differences(
    connection: Connection, cluster: Cluster, plan: Plan, gone: Collection[Principal]
) -> list[Difference]:
    """Revocations come first, so that reversing an inheritance never makes a cycle."""
    principals = {principal.upstream: principal for principal in (*plan.principals, *gone)}
    # Roles on their way out lose their members at once, but keep their rights while objects still run with them.
    leaving = {principal.upstream for principal in gone}
    present: set[Edge] = set()
    differences = []
    for row in await connection.fetch(_MEMBERSHIPS, list(principals)):
        edge = Edge(row["member"], row["role"])
        if _kept_elsewhere(edge, principals, cluster) or _is_makers(edge, row, cluster):
            continue
        plain = row["set_option"] is not False and row["inherit_option"] is not False
        if edge in plan.edges and plain and row["admin_option"] == _administers(edge, principals):
            present.add(edge)
        elif edge.member not in leaving or principals[edge.member].kind != "owner":
            grantor = "" if row["set_option"] is None else f"GRANTED BY {identifier(row['grantor'])}"
            revoke = f"REVOKE {identifier(edge.role)} FROM {identifier(edge.member)} {grantor} CASCADE"
            differences.append(Difference(f"{edge.member} is a member of {edge.role} without a grant", revoke))
    return differences + list(_grants(plan.edges - present, principals, cluster.naming))


def _grants(edges: Collection[Edge], principals: dict[str, Principal], naming: Naming) -> Iterator[Difference]:
    # Every account's set-up locks these two roles until it commits, so they come last.
    common = (tenant_role(naming), naming.service("stewards"))
    for edge in sorted(edges, key=lambda edge: (edge.role in common, edge)):
        option = " WITH ADMIN OPTION" if _administers(edge, principals) else ""
        grant = f"GRANT {identifier(edge.role)} TO {identifier(edge.member)}{option}"
        yield Difference(f"{edge.member} is not a member of {edge.role}", grant)


def _administers(edge: Edge, principals: dict[str, Principal]) -> bool:
    """A steward gives out two kinds of role in a client's own transaction."""
    member, role = principals.get(edge.member), principals.get(edge.role)
    return bool(member and role and member.kind == "steward" and role.kind in ("schema_owner", "borrower"))


def _is_makers(edge: Edge, row: asyncpg.Record, cluster: Cluster) -> bool:
    """From PostgreSQL 16 on, the maker of a role administers it, and only a superuser could end that."""
    runner = cluster.authority.runner
    only_administers = row["set_option"] is False and row["inherit_option"] is False
    return edge.member == runner or bool(
        runner and only_administers and edge.member == cluster.naming.service("registrar")
    )


def _kept_elsewhere(edge: Edge, principals: dict[str, Principal], cluster: Cluster) -> bool:
    """Memberships in stand-ins and in schemas' owners depend on who owns what, so each database's SQL sees to them."""
    member, role = principals.get(edge.member), principals.get(edge.role)
    if member is not None and member.kind == "steward" and role is None:
        return re.fullmatch(rf"{cluster.naming.prefix}_s[0-9]+_[0-9]+", edge.role) is not None
    if member is None or member.database_id is None:
        return False
    if role is None:
        return edge.role.startswith(f"{cluster.naming.prefix}_s{member.database_id}_")
    return (member.kind, role.kind) == ("owner", "schema_owner") and member.database_id == role.database_id
