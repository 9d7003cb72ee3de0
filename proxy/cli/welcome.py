"""What `rolegate serve` prints, including a psql command that works as it stands."""

import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path

from policy.model import SYSTEM_ACCOUNT, User, fold
from proxy.embedded import wheel_bin
from proxy.login.scram import Verifier
from proxy.monitor.audit import STANDARD_OUTPUT
from proxy.settings import Address, Settings
from proxy.wire.scram import derive_keys, stored_key


def psql_command(address: Address, login: str, database: str) -> str:
    """It uses the psql of the embedded PostgreSQL, as the machine may have none."""
    psql, link = wheel_bin() / "psql", Path(sys.prefix, "bin", "psql")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    program = link if link.resolve() == psql.resolve() else psql
    return shlex.join([str(program), "-h", host, "-p", str(address.port), "-U", login, database])


class Welcome:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stream = sys.stderr if settings.audit_log == STANDARD_OUTPUT else sys.stdout
        self._pgpass = None if settings.upstream else settings.data_dir.absolute() / "pgpass"
        self._credentials = ""

    def learn_root(self, root: User | None, generated: str | None) -> None:
        """Find out how psql can get root's password. A new one is printed now, in case the start fails later."""
        given = self._settings.root_password
        if generated:
            self._print(f"The password of root is {generated} (it is not shown again).")
            self._credentials = f"PGPASSWORD={shlex.quote(generated)} "
            self._keep(generated)
        elif given and not _is_password_of(root, given):
            self._print("The root password that was given is not root's: it counts on the first start only.")
        elif given and given == os.environ.get("ROLEGATE_ROOT_PASSWORD"):
            self._credentials = 'PGPASSWORD="$ROLEGATE_ROOT_PASSWORD" '
        if self._pgpass is not None:
            with suppress(FileNotFoundError):
                if _is_password_of(root, self._pgpass.read_text().strip().rpartition(":")[2]):
                    self._credentials = f"PGPASSFILE={shlex.quote(str(self._pgpass))} "

    def announce(self) -> None:
        settings = self._settings
        login = "root" if fold(settings.default_account) == SYSTEM_ACCOUNT else f"{SYSTEM_ACCOUNT}:root"
        self._print(
            f"Rolegate is ready on {settings.listen}, with metrics at http://{settings.metrics_listen}/metrics\n"
            f"Ctrl-C stops it. Connect as root with:\n\n"
            f"  {self._credentials}{psql_command(settings.listen, login, 'postgres')}\n"
        )

    def _keep(self, password: str) -> None:
        # Whoever can read this file can read the embedded superuser's password beside it.
        if self._pgpass is not None:
            self._pgpass.touch(mode=0o600)
            self._pgpass.write_text(f"*:*:*:root:{password}\n*:*:*:{SYSTEM_ACCOUNT}\\:root:{password}\n")

    def _print(self, text: str) -> None:
        print(text, file=self._stream, flush=True)


def _is_password_of(user: User | None, password: str) -> bool:
    verifier = Verifier.parse(user.verifier) if user else None
    if verifier is None:
        return False
    return stored_key(derive_keys(password, verifier.salt, verifier.iterations)[0]) == verifier.stored_key
