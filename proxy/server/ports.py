"""The listening sockets, and their way from one proxy to the next.

A port is bound once, without SO_REUSEPORT, so a second proxy started by mistake fails. A successor is instead given
the very same sockets. They never close, so no connection is refused and none that is waiting is lost.
"""

import asyncio
import errno
import logging
import os
import socket
import struct
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from proxy.server import ServerError
from proxy.settings import Address, Settings

log = logging.getLogger(__name__)

BACKLOG = 4096
_SERVING = b"serving"


@dataclass(slots=True)
class Ports:
    clients: socket.socket
    metrics: socket.socket
    successors: socket.socket | None
    predecessor: socket.socket | None = None

    @classmethod
    def open(cls, settings: Settings) -> "Ports":
        if settings.takeover and (ports := cls._inherit(settings)):
            return ports
        with ExitStack() as stack:
            clients = stack.enter_context(_listen(settings.listen, "--listen"))
            metrics = stack.enter_context(_listen(settings.metrics_listen, "--metrics-listen"))
            stack.pop_all()
        return cls(clients, metrics, _listen_for_successors(address_of(clients)))

    @classmethod
    def _inherit(cls, settings: Settings) -> "Ports | None":
        if sys.platform != "linux":
            raise ServerError("--takeover works on Linux only")
        with ExitStack() as stack:
            predecessor = stack.enter_context(socket.socket(socket.AF_UNIX))
            predecessor.settimeout(10)
            try:
                predecessor.connect(_meeting_place(_resolve(settings.listen, "--listen")[1]))
                if not _is_same_user(predecessor):
                    raise ServerError(f"can't take over {settings.listen}: its proxy runs as another user")
                descriptors = socket.recv_fds(predecessor, 16, 3)[1]
            except ConnectionRefusedError:
                return None
            except OSError as error:
                raise ServerError(f"can't take over {settings.listen}: {error.strerror or error}") from error
            if len(descriptors) != 3:
                raise ServerError(f"can't take over {settings.listen}: its proxy is stopping")
            clients, metrics, successors = (stack.enter_context(socket.socket(fileno=each)) for each in descriptors)
            for each in (clients, metrics, successors):
                each.setblocking(False)
                each.set_inheritable(False)
            if address_of(metrics) != _resolve(settings.metrics_listen, "--metrics-listen")[1]:
                metrics.close()
                metrics = _listen(settings.metrics_listen, "--metrics-listen")
            stack.pop_all()
        return cls(clients, metrics, successors, predecessor)

    def relieve_predecessor(self) -> None:
        """Tell it to drain. Until this, it serves on, so a successor that fails to start does no harm."""
        if self.predecessor is not None:
            with self.predecessor, suppress(OSError):
                self.predecessor.sendall(_SERVING)

    async def await_successor(self) -> None:
        """Return when another proxy has the sockets and serves on them."""
        loop = asyncio.get_running_loop()
        if self.successors is None:
            await asyncio.Event().wait()
        while self.successors is not None:
            successor, _ = await loop.sock_accept(self.successors)
            with successor, suppress(OSError):
                if _is_same_user(successor):
                    sockets = (self.clients, self.metrics, self.successors)
                    socket.send_fds(successor, [b"sockets"], [each.fileno() for each in sockets])
                    if await loop.sock_recv(successor, 16) == _SERVING:
                        return
                    log.warning("a new proxy asked for the port but did not start; this one goes on")

    def stop_listening(self) -> None:
        self.clients.close()
        if self.successors is not None:
            self.successors.close()

    def close(self) -> None:
        self.stop_listening()
        self.metrics.close()
        if self.predecessor is not None:
            self.predecessor.close()


def address_of(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


def resolve_listen(settings: Settings) -> Address:
    """The numeric address on which clients will be served."""
    return _resolve(settings.listen, "--listen")[1]


def _resolve(address: Address, option: str) -> tuple[socket.AddressFamily, Address]:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ServerError(f"can't listen on {address}: no such host ({option})") from error
    family, *_, resolved = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, Address(str(resolved[0]), address.port)


def _listen(address: Address, option: str) -> socket.socket:
    family, resolved = _resolve(address, option)
    try:
        both = resolved.host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(resolved, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise ServerError(f"can't listen on {address}: {os.strerror(error.errno or 0)} ({option})") from error
        replace = ", or replace a running Rolegate with serve --takeover" if option == "--listen" else ""
        raise ServerError(f"{address} is already in use: choose another port with {option}{replace}") from error
    listener.setblocking(False)
    return listener


def _meeting_place(address: Address) -> str:
    """An abstract socket: like the port, it belongs to the network namespace and leaves no file behind."""
    return f"\0rolegate-takeover-{address}"


def _listen_for_successors(address: Address) -> socket.socket | None:
    if sys.platform != "linux":
        return None
    try:
        listener = socket.create_server(_meeting_place(address), family=socket.AF_UNIX)
    except OSError as error:
        log.warning("no other proxy will be able to take over from this one: %s", error)
        return None
    listener.setblocking(False)
    return listener


def _is_same_user(peer: socket.socket) -> bool:
    credentials = struct.Struct("iII")
    _, user, _ = credentials.unpack(peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size))
    return bool(user == os.geteuid())
