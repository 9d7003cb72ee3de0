"""Creating, starting and stopping one cluster."""

import fcntl
import locale
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import psutil

from proxy.embedded.access import ServerUser, opened, private
from proxy.embedded.errors import EmbeddedError
from proxy.embedded.extensions import copy_all_but_vector, set_control_path
from proxy.embedded.folders import folder_for, keep_old_name
from proxy.embedded.processor import Processor
from proxy.embedded.programs import from_wheel, major_of, public_copy, wheel_bin

SUPERUSER = "postgres"
RUNTIME_PREFIX = "rolegate-postgres-"
# A socket's path holds about 100 bytes, and the server's user must be able to reach it. TMPDIR promises neither.
RUNTIME_PARENT = "/tmp"
START_SECONDS = 300.0
STOP_SECONDS = 60.0
REMAINS_SECONDS = 30.0
"""How long a killed server may take to go: its sessions hold its memory, and its id lasts until it is reaped."""
_REMAINS = ("pre-existing shared memory", 'lock file "')


class Postmaster(NamedTuple):
    """A running server, as its lock file describes it."""

    process: psutil.Process
    port: int
    sockets: Path
    status: str


class Server:
    """One PostgreSQL cluster, kept in `directory`. It asks everyone for a password, and has no TCP port by default."""

    def __init__(
        self,
        directory: Path,
        options: Mapping[str, str],
        programs: Path | None = None,
        processor: Processor | None = None,
    ) -> None:
        self.directory = directory.absolute()
        self.log = self.directory / "postgres.log"
        self.options = dict(options)
        self.programs = programs or wheel_bin()
        self.data = folder_for(self.directory, major_of(self.programs))
        self.obstacle = (processor or Processor.here()).obstacle_to_vector() if from_wheel(self.programs) else None
        """Why the server doesn't offer the wheel's pgvector, if it doesn't."""
        self.runtime: Path | None = None
        """Holds the socket. It lasts until `stop`, through crashes and failed starts, so that the DSN does too."""
        self._user = ServerUser(self.data)
        self._password_file = self.directory / "superuser-password"
        self._child: subprocess.Popen[Any] | None = None
        self._logged = 0
        """Where the log stood at the last launch."""

    @property
    def password(self) -> str:
        return self._password_file.read_text().strip()

    @property
    def dsn(self) -> str:
        running = self.postmaster()
        if running is None:
            raise EmbeddedError(f"the embedded PostgreSQL is not running: see {self.log}")
        host = quote(str(running.sockets), safe="")
        return f"postgresql://{SUPERUSER}:{quote(self.password, safe='')}@{host}:{running.port}/postgres"

    def postmaster(self) -> Postmaster | None:
        if self._child is not None:
            self._child.poll()
        try:
            lines = (self.data / "postmaster.pid").read_text(errors="replace").splitlines()
            process = psutil.Process(int(lines[0]))
            if process.status() == psutil.STATUS_ZOMBIE or process.name() != "postgres":
                return None
            # After a reboot, or in a copy of the folder, the id may be another server's.
            with suppress(psutil.AccessDenied):
                if not self.data.samefile(process.cwd()):
                    return None
            return Postmaster(process, int(lines[3]), Path(lines[4]), "".join(lines[7:8]).strip())
        except (FileNotFoundError, IndexError, ValueError, psutil.Error):
            return None

    def start(self) -> None:
        """Return when the server takes connections. One that is already running is used with no restart."""
        began = time.monotonic()
        self._child = None
        while time.monotonic() < began + START_SECONDS:
            running = self.postmaster()
            if running is not None and running.status in ("ready", "standby"):
                self.runtime = running.sockets.parent
                if _is_runtime(self.runtime) and self._offer_extensions(self.runtime):
                    with suppress(psutil.NoSuchProcess):
                        running.process.send_signal(signal.SIGHUP)
                return
            if running is None and self._child is None:
                self._launch()
            elif running is None and self._child is not None and self._child.poll() is not None:
                reason = self._last_failure()
                if not reason.startswith(_REMAINS) or time.monotonic() > began + REMAINS_SECONDS:
                    raise EmbeddedError(f"the embedded PostgreSQL did not start: {reason} (see {self.log})")
                time.sleep(0.2)
                self._launch()
            time.sleep(0.02)
        raise EmbeddedError(f"the embedded PostgreSQL was not ready after {START_SECONDS:.0f} s: see {self.log}")

    def stop(self, how: signal.Signals = signal.SIGINT) -> None:
        """SIGINT is a clean stop that ends the sessions. SIGQUIT stops at once, and the next start recovers."""
        # A server that was only just launched has no lock file yet.
        deadline = time.monotonic() + STOP_SECONDS
        while (running := self.postmaster()) is None and self._child is not None and self._child.poll() is None:
            if time.monotonic() > deadline:
                self._child.kill()
            time.sleep(0.02)
        if running is not None:
            self.runtime = running.sockets.parent if running.sockets.is_absolute() else self.runtime
            for sent in (how, signal.SIGQUIT):
                with suppress(psutil.NoSuchProcess):
                    running.process.send_signal(sent)
                deadline = time.monotonic() + STOP_SECONDS
                while self.postmaster() is not None and time.monotonic() < deadline:
                    time.sleep(0.02)
                if self.postmaster() is None:
                    break
        if self._child is not None:
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(5)
        self._remove_runtime()

    def hand_over(self, path: Path) -> None:
        """Give a file or a folder, with what is in it, to the server's user."""
        self._user.take(path)

    def _launch(self) -> None:
        with ExitStack() as stack:
            runtime = self._prepare_runtime()
            programs = self.programs
            if not self._user.reaches(programs / "postgres"):
                programs = public_copy(programs, runtime / "programs")
            if not self.data.exists():
                self._initialise(programs, runtime)
            elif os.geteuid() == 0 and self.data.stat().st_uid == 0:
                self.hand_over(self.data)
            self._offer_extensions(runtime)
            # The server inherits this lock, which keeps cleaners of old temporary files out of the folder.
            guard = stack.enter_context(opened(runtime))
            fcntl.flock(guard, fcntl.LOCK_SH)
            data = stack.enter_context(opened(self.data))
            options = {"listen_addresses": "", "unix_socket_directories": str(runtime / "sockets"), **self.options}
            log = stack.enter_context(open(self.log, "ab", opener=private))
            self._logged = log.tell()
            self._child = subprocess.Popen(
                [str(programs / "postgres"), "-D", self._user.way_to(self.data, data)]
                + [f"--{name}={value}" for name, value in options.items()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=(guard, data),
                # Ctrl-C in a terminal must reach the proxy alone, which stops the server last.
                start_new_session=True,
                **self._user.surroundings(),
            )

    def _initialise(self, programs: Path, runtime: Path) -> None:
        """Build the cluster under another name, so that an interrupted first start leaves nothing half made."""
        draft = self.directory / "postgres.new"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        self.hand_over(draft)
        with open(self._password_file, "w", opener=private) as file:
            file.write(secrets.token_urlsafe(32) + "\n")
            file.flush()
            os.fsync(file.fileno())
        lent = runtime / "sockets" / "password"
        shutil.copy(self._password_file, lent)
        self.hand_over(lent)
        with opened(draft) as descriptor:
            command = [str(programs / "initdb"), "-D", self._user.way_to(draft, descriptor), "-U", SUPERUSER]
            command += [f"--pwfile={lent}", "--auth=scram-sha-256", "--encoding=UTF8", f"--locale={_neutral_locale()}"]
            if self.options.get("fsync") == "off":
                command.append("--no-sync")
            done = subprocess.run(command, capture_output=True, pass_fds=(descriptor,), **self._user.surroundings())
        lent.unlink()
        if done.returncode != 0:
            reason = " ".join(done.stderr.decode(errors="replace").split())
            raise EmbeddedError(f"could not create the embedded PostgreSQL in {self.directory}: {reason}")
        keep_old_name(self.data)
        draft.rename(self.data)

    def _offer_extensions(self, runtime: Path) -> bool:
        """Say whether the settings changed. It is decided at each start, since a data folder may move."""
        return set_control_path(self.data, copy_all_but_vector(self.programs, runtime) if self.obstacle else None)

    def _prepare_runtime(self) -> Path:
        if self.runtime is None or not (self.runtime / "sockets").exists():
            self.runtime = Path(tempfile.mkdtemp(prefix=RUNTIME_PREFIX, dir=RUNTIME_PARENT))
            self.runtime.chmod(0o755)
            (self.runtime / "sockets").mkdir(mode=0o700)
            self.hand_over(self.runtime / "sockets")
        return self.runtime

    def _remove_runtime(self) -> None:
        runtime, self.runtime = self.runtime, None
        if runtime is not None and _is_runtime(runtime):
            # Once the folder is gone, anyone may make one of that name.
            with suppress(OSError):
                set_control_path(self.data, None)
            shutil.rmtree(runtime, ignore_errors=True)

    def _last_failure(self) -> str:
        with self.log.open("rb") as log:
            log.seek(self._logged)
            lines = log.read().decode(errors="replace").splitlines() or ["it gave no reason"]
        # The sessions of a server that was killed write their last words to the same log.
        fatal = [line.partition("FATAL:")[2].strip() for line in lines if "FATAL:" in line]
        own = [reason for reason in fatal if "unexpected postmaster exit" not in reason]
        return (own or lines)[-1]


def _is_runtime(folder: Path) -> bool:
    """A server that was started by hand has its socket elsewhere."""
    return folder.parent == Path(RUNTIME_PARENT) and folder.name.startswith(RUNTIME_PREFIX)


def _neutral_locale() -> str:
    """A locale that does not depend on the operator's, so that the folder can move to another machine."""
    current = locale.setlocale(locale.LC_CTYPE)
    try:
        return locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    except locale.Error:
        return "C"
    finally:
        locale.setlocale(locale.LC_CTYPE, current)
