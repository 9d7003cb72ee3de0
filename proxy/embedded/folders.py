"""Which folder holds the cluster. Its name has the major version, since no other version can open it."""

from contextlib import suppress
from pathlib import Path

from proxy.embedded.errors import EmbeddedError

_UNVERSIONED = "postgres"
"""The name that an earlier release gave the cluster."""


def clusters_in(directory: Path) -> list[Path]:
    """The one with the unversioned name comes last."""
    named = sorted(each for each in directory.glob(f"{_UNVERSIONED}-*") if each.name.partition("-")[2].isdecimal())
    old = directory / _UNVERSIONED
    return [each for each in (*named, old) if each.is_dir() and not (each == old and each.resolve() in _real(named))]


def folder_for(directory: Path, major: int) -> Path:
    """Where this version's cluster is, or is to be made. It refuses to start afresh beside another version's."""
    try:
        found = {folder: _version_of(folder) for folder in clusters_in(directory)}
    except OSError as error:
        raise EmbeddedError(f"can't use {directory} as the data folder: {error.strerror or error}") from error
    for folder, version in found.items():
        if version == str(major):
            return folder
    for folder, version in found.items():
        if version or folder.name not in (_UNVERSIONED, f"{_UNVERSIONED}-{major}"):
            raise EmbeddedError(
                f"{folder} holds data of PostgreSQL {version or folder.name.partition('-')[2]}, and this Rolegate "
                f"embeds {major}: use the Rolegate that made it, or another --data-dir"
            )
    return next(iter(found), directory / f"{_UNVERSIONED}-{major}")


def keep_old_name(data: Path) -> None:
    """An earlier release that found no cluster under that name would make one, and replace the superuser's password."""
    with suppress(OSError):  # It is there already, or the file system has no links.
        data.with_name(_UNVERSIONED).symlink_to(data.name)


def _real(folders: list[Path]) -> set[Path]:
    return {folder.resolve() for folder in folders}


def _version_of(folder: Path) -> str | None:
    """None if it doesn't say. PostgreSQL will tell what is wrong with it."""
    with suppress(OSError, ValueError):
        return str(int((folder / "PG_VERSION").read_text()))
    return None
