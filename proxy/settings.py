"""What an operator can set. `proxy.cli.options` fills it in from flags, the environment and a TOML file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from policy.model import Placement


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Settings:
    upstream: str | None = field(default=None, repr=False)
    """In a worker it is always set: to the embedded server's, if the operator gave none."""
    data_dir: Path = Path(".rolegate")
    home_database: str = "rolegate"
    root_password: str | None = field(default=None, repr=False)
    extensions: tuple[str, ...] | None = None
    """None stands for PostgreSQL's trusted extensions and `vector`."""
    default_placement: Placement = Placement.SHARED

    listen: Address = Address("127.0.0.1", 6432)  # noqa: RUF009
    metrics_listen: Address = Address("127.0.0.1", 9432)  # noqa: RUF009
    workers: int = 1
    takeover: bool = False
    drain_timeout: float = 30.0

    default_account: str = "sys"
    tls_cert: Path | None = None
    tls_key: Path | None = None
    allow_plaintext: bool = False
    login_timeout: float = 10.0

    max_connections: int = 1000
    max_account_connections: int = 600
    max_statement_bytes: int = 32 * 1024 * 1024
    max_prepared_bytes: int = 64 * 1024 * 1024
    max_parser_memory: int = 1024 * 1024 * 1024
    """For the parser processes of one worker together."""
    pool_size: int = 64
    """Idle upstream connections that the proxy keeps, over all its workers."""
    pool_idle_timeout: float = 60.0

    audit_log: str | None = None
    """A path, or `-` for standard output."""
    audit_allowed: bool = False
    metrics_accounts: int = 1000
    """How many accounts get a label of their own."""
