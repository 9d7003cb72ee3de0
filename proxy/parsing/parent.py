"""The worker's hold on the process that forks the parser processes, which `process.py` is."""

import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from proxy.parsing.lanes import Lane


class Parent:
    """It ends its children, and itself, when the worker goes."""

    def __init__(self, lanes: Sequence[Lane]) -> None:
        self._control, theirs = socket.socketpair()
        self._control.setblocking(False)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "proxy.parsing.process", str(theirs.fileno()), json.dumps(lanes)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # out of reach of the terminal's signals
            )

    def is_starting(self) -> bool:
        """It sends one byte when it is ready, which is left unread."""
        try:
            self._control.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def is_gone(self) -> bool:
        """Its descriptors close a moment before it can be waited for, so its socket is asked."""
        try:
            self._control.send(b"")
        except OSError:
            return True
        return False

    def fork(self, lane: int) -> socket.socket:
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                socket.send_fds(self._control, [bytes([lane])], [theirs.fileno()])
            except OSError:
                ours.close()
                raise
        ours.setblocking(False)
        return ours

    def stop(self, lane: int) -> None:
        try:
            self._control.send(bytes([lane]))
        except OSError:
            self.end()  # It takes no orders, and the child must not run on.

    def end(self) -> None:
        self._control.close()
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
