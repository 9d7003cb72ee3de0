"""Keeps the installation's roles manageable across the step from PostgreSQL 15, where there is no superuser.

From 16 on the runner needs ADMIN OPTION on each role, and can end only the memberships that it has granted. An upgrade
records all of 15's as the superuser's. So the runner takes the option while CREATEROLE still lets it, ends the
memberships, and grants them again on the new server.
"""

from proxy.store.errors import StartupError
from proxy.store.server.primary import Connection
from proxy.upgrade.site import Site

_OURS = "SELECT oid, oid::regrole::text AS name FROM pg_roles WHERE starts_with(rolname, $1 || '_')"

_TABLE = "CREATE TABLE IF NOT EXISTS rolegate.set_aside (undo text NOT NULL, only_on_15 boolean NOT NULL)"
_STEPS = f"""
    WITH ours AS ({_OURS})
    SELECT format('GRANT %s TO SESSION_USER WITH ADMIN OPTION', name),
           format('REVOKE %s %s FROM SESSION_USER', CASE WHEN member IS NOT NULL THEN 'ADMIN OPTION FOR' END, name),
           true
    FROM ours LEFT JOIN pg_auth_members ON roleid = ours.oid AND pg_get_userbyid(member) = session_user
    WHERE admin_option IS NOT TRUE
    UNION ALL
    SELECT format('REVOKE %s FROM %s', role.name, holder.name),
           format('GRANT %s TO %s %s', role.name, holder.name, CASE WHEN admin_option THEN 'WITH ADMIN OPTION' END),
           false
    FROM pg_auth_members JOIN ours role ON role.oid = roleid JOIN ours holder ON holder.oid = member
    WHERE holder.name ~ '[0-9]$'  -- An account's. The others' memberships never end.
    ORDER BY 3 DESC
"""
_UNMANAGED = f"""
    SELECT name FROM ({_OURS}) ours
    WHERE current_setting('server_version_num')::integer >= 160000 AND NOT pg_has_role(oid, 'USAGE WITH ADMIN OPTION')
    ORDER BY 1
"""


async def set_aside(site: Site) -> None:
    """The last step of pre-upgrade."""
    home = site.home
    if site.authority.closed or home.get_server_version().major >= 16:
        return
    async with home.transaction():
        await home.execute(_TABLE)
        for step, *undoing in await home.fetch(_STEPS, site.naming.prefix):
            await home.execute(step)
            await home.execute("INSERT INTO rolegate.set_aside VALUES ($1, $2)", *undoing)


async def restore(site: Site) -> None:
    """The first step of rebuilding."""
    home = site.home
    if site.authority.closed:
        return
    await _require_option(home, site.naming.prefix)
    async with home.transaction():
        await home.execute(_TABLE)
        for undo, only_on_15 in await home.fetch("SELECT * FROM rolegate.set_aside ORDER BY only_on_15"):
            if not only_on_15 or home.get_server_version().major < 16:
                await home.execute(undo)
        await home.execute("DROP TABLE rolegate.set_aside")


async def _require_option(home: Connection, prefix: str) -> None:
    if names := [row[0] for row in await home.fetch(_UNMANAGED, prefix)]:
        user = await home.fetchval("SELECT session_user")
        raise StartupError(
            f'role "{user}" lacks ADMIN OPTION on {len(names)} of the roles named {prefix}_*, such as {names[0]}: '
            "have the service grant it"
        )
