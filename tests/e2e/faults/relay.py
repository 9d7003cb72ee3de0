"""A loopback relay in front of PostgreSQL that can go silent, as a broken network does."""

import socket
import threading
from contextlib import suppress


class Relay:
    """`cut()` stalls only the store's connections, so that a proxy could go on serving if it were wrong to."""

    def __init__(self, cluster) -> None:
        self._target = cluster.host, cluster.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self._open = threading.Event()
        self._open.set()
        port = self._listener.getsockname()[1]
        self.dsn = cluster.dsn.replace(f":{cluster.port}/", f":{port}/") + "?sslmode=disable"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_) -> None:
        self.mend()
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def cut(self) -> None:
        self._open.clear()

    def mend(self) -> None:
        self._open.set()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with suppress(OSError), client, socket.create_connection(self._target) as server:
            self._sockets += [client, server]
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            administrative = b"rolegate store" in client.recv(4096, socket.MSG_PEEK)
            back = threading.Thread(target=self._copy, args=[server, client, administrative], daemon=True)
            back.start()
            self._copy(client, server, administrative)
            back.join()

    def _copy(self, source: socket.socket, target: socket.socket, administrative: bool) -> None:
        with suppress(OSError):
            while True:
                data = source.recv(65536)
                if administrative:
                    self._open.wait()
                if not data:
                    break
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
