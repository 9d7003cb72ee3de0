"""The upstream DSN, in either of libpq's two forms. No error repeats it, as it may hold a password."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlencode

from proxy.store.errors import StartupError

Address = tuple[str, int]

_FOR_ASYNCPG = frozenset(
    {
        *("user", "password", "passfile", "krbsrvname", "gsslib"),
        *("sslmode", "sslcert", "sslkey", "sslpassword", "sslrootcert", "sslcrl", "sslnegotiation"),
        *("ssl_min_protocol_version", "ssl_max_protocol_version"),
    }
)
# Rolegate always looks for the primary, and sets its own name and timeouts.
_OVERRIDDEN = frozenset({"target_session_attrs", "application_name", "connect_timeout", "client_encoding"})
_KNOWN = _FOR_ASYNCPG | _OVERRIDDEN | {"host", "port", "dbname", "channel_binding"}

_URI = re.compile(r"postgres(?:ql)?://(?:([^:@/]*)(?::([^@/]*))?@)?([^/?]*)(?:/([^?]*))?(?:\?(.*))?", re.DOTALL)
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::(.*))?", re.DOTALL)
_PAIR = re.compile(r"\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*", re.DOTALL)
_MALFORMED = "the upstream DSN is neither a postgresql:// URI nor a list of key=value pairs"


@dataclass(frozen=True, slots=True)
class Dsn:
    addresses: tuple[Address, ...]
    options: Mapping[str, str] = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Dsn":
        text = text.strip()
        uri = _URI.fullmatch(text)
        options = {key: value for key, value in (_from_uri(uri) if uri else _from_pairs(text)).items() if value}
        if unknown := sorted(options.keys() - _KNOWN):
            raise StartupError(f'the upstream DSN has the option "{unknown[0]}", which Rolegate does not support')
        hosts = (options.pop("host", "") or os.environ.get("PGHOST", "")).split(",")
        ports = (options.pop("port", "") or os.environ.get("PGPORT", "")).split(",")
        if len(ports) == 1:
            ports *= len(hosts)
        if len(ports) != len(hosts):
            raise StartupError(f"the upstream DSN has {len(hosts)} hosts and {len(ports)} ports")
        return cls(tuple((host or "localhost", _port(port)) for host, port in zip(hosts, ports, strict=True)), options)

    @property
    def database(self) -> str:
        """Where to connect while the home database doesn't exist."""
        return self.options.get("dbname") or os.environ.get("PGDATABASE") or "postgres"

    @property
    def for_asyncpg(self) -> str:
        """A URI with the credentials and TLS options, and no host or database."""
        kept = {key: value for key, value in self.options.items() if key in _FOR_ASYNCPG}
        return "postgresql://?" + urlencode(kept, quote_via=quote)


def _from_uri(uri: re.Match[str]) -> dict[str, str]:
    user, password, places, database, query = (part or "" for part in uri.groups())
    hosts, ports = [], []
    for place in places.split(","):
        found = _HOST.fullmatch(place)
        if found is None:
            raise StartupError(_MALFORMED)
        hosts.append(found[1] or found[2])
        ports.append(found[3] or "")
    options = {"user": user, "password": password, "dbname": database, "host": ",".join(hosts)}
    options["port"] = ",".join(ports) if any(ports) else ""
    for pair in filter(None, query.split("&")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise StartupError(_MALFORMED)
        options[unquote(key)] = value
    return {key: unquote(value) for key, value in options.items()}


def _from_pairs(text: str) -> dict[str, str]:
    options: dict[str, str] = {}
    position = 0
    while position < len(text) or not options:
        pair = _PAIR.match(text, position)
        if pair is None:
            raise StartupError(_MALFORMED)
        options[pair[1]] = re.sub(r"\\(.)", r"\1", pair[2] or pair[3] or "", flags=re.DOTALL)
        position = pair.end()
    return options


def _port(text: str) -> int:
    if not text:
        return 5432
    if not re.fullmatch(r"[0-9]{1,5}", text) or not 0 < int(text) < 65536:
        raise StartupError("the upstream DSN has a port that is not a number from 1 to 65535")
    return int(text)
