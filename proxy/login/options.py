"""The parameters of a startup packet. Each is applied or refused by the rules of SET, and none is dropped."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from policy.errors import FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, SYNTAX_ERROR, UNDEFINED_OBJECT, SqlError
from policy.model import Actor
from policy.sql.settings import check_setting
from proxy.names import DEFAULT_PATH

# These are not settings. Passed on as settings, they would choose the upstream role or slip past the rules.
_PACKET_FIELDS = frozenset({"user", "database", "options", "replication"})
_NAMING = frozenset({"role", "search_path", "default_text_search_config"})
_FALSE = frozenset({"f", "fa", "fal", "fals", "false", "n", "no", "of", "off", "0"})
_WORD = re.compile(r"(?:\\.?|[^\\ \t\n\r\f\v])+", re.DOTALL)
_ESCAPE = re.compile(r"\\(.?)", re.DOTALL)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True, slots=True)
class Options:
    role: str | None
    settings: dict[str, str]
    """All the others, by lower-case name."""

    def settings_for(self, actor: Actor) -> dict[str, str]:
        """The startup options on top of the settings that adoption took over for the user, in the client's names."""
        stored = actor.account.users[actor.user].settings
        defaults = {_fold(name): value for database, name, value in stored if database == actor.database}
        return {"search_path": DEFAULT_PATH, **defaults, **self.settings}


def read_options(parameters: Iterable[tuple[str, str]]) -> Options:
    fields = {name: value for name, value in parameters if name in _PACKET_FIELDS}
    if fields.get("replication", "false").lower() not in _FALSE:
        raise SqlError(INSUFFICIENT_PRIVILEGE, "permission denied to start a replication connection")
    named = [(name, value) for name, value in parameters if name not in _PACKET_FIELDS]

    settings = {}
    for spelling, value in (*_switches(fields.get("options", "")), *named):
        name = _fold(spelling)
        if not name or name in _PACKET_FIELDS or name.startswith("_pq_.") or _NOT_UTF8.search(name):
            raise SqlError(UNDEFINED_OBJECT, f'unrecognized configuration parameter "{spelling}"')
        if name in _NAMING and _NOT_UTF8.search(value):
            raise SqlError("22021", f'invalid byte sequence for encoding "UTF8" in the startup option "{name}"')
        if name != "role":
            check_setting(name, value)
        settings[name] = value
    role = settings.pop("role", "none")
    return Options(None if role == "none" else role, settings)


def _switches(options: str) -> Iterator[tuple[str, str]]:
    """The settings in `options`, which is written like the command line of `postgres`."""
    words = (_ESCAPE.sub(r"\1", word) for word in _WORD.findall(options))
    for word in words:
        if not word.startswith("-"):
            raise SqlError(SYNTAX_ERROR, f"invalid command-line argument for server process: {word}")
        if not word.startswith(("-c", "--")):
            raise SqlError(
                FEATURE_NOT_SUPPORTED,
                f'the startup option "{word}" is not supported',
                hint="Write it as -c name=value.",
            )
        assignment = next(words, "") if word == "-c" else word[2:]
        name, equals, value = assignment.partition("=")
        if not equals:
            raise SqlError(SYNTAX_ERROR, f"{'--' if word.startswith('--') else '-c '}{name} requires a value")
        yield name.replace("-", "_"), value


def _fold(name: str) -> str:
    """PostgreSQL folds only the ASCII letters in a setting's name."""
    return name.encode("utf-8", "surrogateescape").lower().decode("utf-8", "surrogateescape")
