"""From flags, the environment and the file to checked values. A flag beats the environment, which beats the file."""

import argparse
import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from proxy.cli.config import read_toml
from proxy.cli.table import COMMANDS, OPTIONS, REPEATED, REQUIRED, SECRET, WITHOUT_FLAG, Option
from proxy.settings import Settings

_EPILOG = (
    "Each option is also the environment variable ROLEGATE_<OPTION> and a key of the --config file. "
    "A flag beats the environment, which beats the file."
)
_ROOT_PASSWORD = "sys:root gets ROLEGATE_ROOT_PASSWORD, or else a random password, printed once."
_NOTES = {"serve": f" On the first start, {_ROOT_PASSWORD}", "reset-root": f" The user {_ROOT_PASSWORD}"}


class UsageError(Exception):
    """The options are wrong. The message is one line."""


@dataclass(frozen=True, slots=True)
class Options:
    command: str
    settings: Settings
    fix: bool = False
    account: str = ""
    database: str = ""
    schema: tuple[str, ...] = ()
    shared_schema: tuple[str, ...] = ()
    dry_run: bool = False
    duration: float = 600.0
    accept_code: bool = False
    role: str = ""
    extension: str = ""
    into: str = "public"


class _Given(NamedTuple):
    value: object
    source: str
    folder: Path = Path()
    """What a relative path is relative to."""


def read_options(arguments: Sequence[str], environment: Mapping[str, str]) -> Options:
    if arguments and arguments[0] not in (*COMMANDS, "-h", "--help", "--version"):
        # The word is not repeated, as it may be a DSN.
        raise UsageError(f"the command comes first, and is one of {', '.join(COMMANDS)} (see rolegate --help)")
    flags = vars(_parser().parse_args(arguments))
    command = flags.pop("command")
    config = flags.pop("config", None) or environment.get("ROLEGATE_CONFIG")
    layers = (
        _from_file(Path(config)) if config else {},
        {key: _Given(environment[o.variable], o.variable) for key, o in OPTIONS.items() if environment.get(o.variable)},
        {key: _Given(value, OPTIONS[key].flag) for key, value in flags.items()},
    )
    given: dict[str, _Given] = {}
    for layer in layers:
        layer = {key: each for key, each in layer.items() if command in OPTIONS[key].commands}
        if "upstream" in layer and "data_dir" in layer:
            raise UsageError(f"give {layer['upstream'].source} or {layer['data_dir'].source}, not both")
        if "data_dir" in layer:
            given.pop("upstream", None)
        given |= layer

    values: dict[str, Any] = {key: _read(OPTIONS[key], each) for key, each in given.items()}
    for key in sorted(REQUIRED - values.keys()):
        if command in OPTIONS[key].commands:
            raise UsageError(f"{command} needs {OPTIONS[key].flag}")
    if ("tls_cert" in values) != ("tls_key" in values):
        raise UsageError("--tls-cert and --tls-key go together")
    if values.get("audit_allowed") and "audit_log" not in values:
        raise UsageError("--audit-allowed needs --audit-log")
    settings = Settings(**{field.name: values.pop(field.name) for field in fields(Settings) if field.name in values})
    return Options(command, settings, **values)


def _read(option: Option, given: _Given) -> object:
    try:
        value = option.read(given.value)
    except ValueError as error:
        found = "" if option.key in SECRET else f", not {given.value!r}"
        raise UsageError(f"{given.source} must be {error}{found}") from None
    if not isinstance(value, Path):
        return value
    if option.key == "audit_log":
        return "-" if given.value == "-" else str(given.folder / value)
    return given.folder / value


def _from_file(path: Path) -> dict[str, _Given]:
    try:
        document = read_toml(path)
    except ValueError as error:
        raise UsageError(f"{path} {error}") from None
    found: dict[str, _Given] = {}
    for written, value in document.items():
        key = written.replace("-", "_")
        if isinstance(value, dict):
            raise UsageError(f"{path} has a section {written!r}, but all keys belong at the top level")
        if key not in OPTIONS:
            near = difflib.get_close_matches(key.lower(), OPTIONS, 1)
            raise UsageError(
                f"{path} has an unknown key {written!r}" + (f": did you mean {near[0]!r}?" if near else "")
            )
        if key in found:
            raise UsageError(f"{path} has the key {key!r} twice")
        found[key] = _Given(value, f"{written} in {path}", path.parent)
    return found


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = self.parse_known_args(args, namespace)
        if unknown and not unknown[0].startswith("-"):
            # It is not repeated, as it may be part of a DSN that lacks its quotes.
            self.error("unexpected argument; put a value that has spaces in quotes")
        if unknown:
            flag = unknown[0].partition("=")[0]
            own = [each for each in OPTIONS.values() if parsed.command in each.commands]
            known = {each.flag: each.variable if each.key in WITHOUT_FLAG else each.flag for each in own}
            near = difflib.get_close_matches(flag, known, 1)
            raise UsageError(f"{parsed.command} has no option {flag}" + (f": use {known[near[0]]}?" if near else ""))
        return parsed

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    description = "A PostgreSQL proxy that enforces tenant-isolated, role-based access control."
    parser = _Parser(prog="rolegate", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"rolegate {version('rolegate')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            usage=f"rolegate {name} [options]",
            epilog=_EPILOG + _NOTES.get(name, ""),
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        command.add_argument("--config", metavar="FILE", help="a TOML file of options")
        for option in OPTIONS.values():
            if name in option.commands and option.key not in WITHOUT_FLAG:
                _add(command, option)
    return parser


def _add(command: argparse.ArgumentParser, option: Option) -> None:
    if option.is_switch:
        command.add_argument(option.flag, action=argparse.BooleanOptionalAction, help=option.help)
        return
    default = getattr(Settings(), option.key, None)
    shown = (
        "" if default is None else f" (default: {default:g})" if type(default) is float else f" (default: {default})"
    )
    action = "append" if option.key in REPEATED else "store"
    command.add_argument(option.flag, action=action, metavar=option.shape, help=option.help + shown)
