"""The parser processes. A worker runs this module once, and it forks a child for each statement.

So a statement starts warm, has limits of its own, takes no other with it when it dies, and leaves no memory behind.
The arguments are the control socket's descriptor and the lanes. Each byte from the worker names a lane, and ends the
child that is in it. If a socket comes with the byte, a new child serves that socket. One byte goes the
other way, to say that the start is over.
"""

import gc
import json
import os
import resource
import signal
import socket
import sys
import traceback
from contextlib import suppress

from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql.tree import OUT_OF_MEMORY
from proxy.parsing import transfer
from proxy.parsing.compiler import Compiled, compile_text, require_first_answers
from proxy.parsing.lanes import Lane


def serve(control: socket.socket, lanes: list[Lane]) -> None:
    children: dict[int, int] = {}
    control.send(b"!")
    try:
        while True:
            order, descriptors, _, _ = socket.recv_fds(control, 1, 1)
            if not order:
                return
            if child := children.pop(order[0], 0):
                _end(child)
            for descriptor in descriptors:
                with socket.socket(fileno=descriptor) as connection, suppress(OSError):
                    children[order[0]] = os.fork() or _be_child(control, connection, lanes[order[0]])
    finally:
        for child in children.values():
            _end(child)


def _end(child: int) -> None:
    """Its memory is free when this returns. It was not waited for before, so its id can't be another's by now."""
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def _be_child(control: socket.socket, connection: socket.socket, lane: Lane) -> int:
    """Never returns. To end without an answer says that the statement was too much for the lane."""
    try:
        control.close()
        _confine(lane)
        text, names, known = transfer.receive_request(connection)
        catalog = Catalog(known)
        outcome: Compiled | SqlError
        try:
            require_first_answers(text, names, catalog)
            outcome = compile_text(text, names, catalog)
        except SqlError as error:
            if error.message.startswith(OUT_OF_MEMORY):
                raise MemoryError from None
            outcome = error
        transfer.send_answer(connection, text, (outcome, catalog.missing), lane.answer_bytes)
    except (MemoryError, ConnectionError, EOFError):
        pass
    except Exception:
        traceback.print_exc()
        transfer.send_answer(connection, "", (SqlError("XX000", "the statement could not be analysed"), set()), 0)
    finally:
        os._exit(0)


def _confine(lane: Lane) -> None:
    os.nice(lane.niceness)
    signal.setitimer(signal.ITIMER_PROF, lane.seconds)
    # The parser may crash when it is refused memory, and a core file would hold the client's text.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # It fails where a lower limit is already in force, and on macOS.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (lane.memory, lane.memory))


if __name__ == "__main__":
    # The parser prints a report of its own each time that it runs out of memory. Only Python's errors are for the log.
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1)
    os.dup2(1, 2)
    gc.disable()  # It would walk a growing tree again and again.
    with suppress(ConnectionError):
        serve(socket.socket(fileno=int(sys.argv[1])), [Lane(*lane) for lane in json.loads(sys.argv[2])])
