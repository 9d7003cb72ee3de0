"""Keeping the wheel's pgvector off the server's list of extensions.

Only its control file and scripts are hidden. Its library stays, so a database that already has it can read its data.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import asyncpg

_FOLDER = "rolegate-extensions"
_SETTING = "extension_control_path"
_UNREACHABLE = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError)


def copy_all_but_vector(programs: Path, runtime: Path) -> Path:
    """Make, once, a folder for extension_control_path. Links would not do: the server may not reach the originals."""
    folder = runtime / _FOLDER
    if not folder.exists():
        draft = folder.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        source = programs.parent / "share" / "postgresql" / "extension"
        shutil.copytree(source, draft / "extension", ignore=shutil.ignore_patterns("vector.control", "vector--*"))
        for path in (draft, *draft.rglob("*")):
            path.chmod(0o755)
        draft.rename(folder)
    return folder


def set_control_path(data: Path, folder: Path | None) -> bool:
    """Have the cluster look for extensions in `folder`, or with None where it would by itself. Say if that is a change.

    An option on the command line could not reach a server that an earlier release started and that is taken over.
    """
    # The file is the server's user's, and root must not be led by a link to write elsewhere.
    descriptor = os.open(data / "postgresql.auto.conf", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    with open(descriptor, "r+", encoding="utf-8", errors="surrogateescape") as file:
        before = file.read().splitlines()
        after = [line for line in before if not (line.startswith(_SETTING) and line.endswith(f"/{_FOLDER}'"))]
        if folder is not None:
            after.append(f"{_SETTING} = '{folder}'")
        if after == before:
            return False
        file.seek(0)
        file.writelines(f"{line}\n" for line in after)
        file.truncate()
    return True


async def databases_with_vector(dsn: str) -> list[str]:
    """It serves a warning, so a database that can't be asked is passed over."""
    found = []
    for name in await _ask(dsn, "postgres", "SELECT datname FROM pg_database WHERE datallowconn ORDER BY 1"):
        if await _ask(dsn, name, "SELECT extname FROM pg_catalog.pg_extension WHERE extname = 'vector'"):
            found.append(name)
    return found


async def _ask(dsn: str, database: str, query: str) -> list[str]:
    with suppress(*_UNREACHABLE):
        connection = await asyncpg.connect(dsn, database=database, timeout=5, command_timeout=5)
        try:
            return [row[0] for row in await connection.fetch(query)]
        finally:
            await connection.close()
    return []
