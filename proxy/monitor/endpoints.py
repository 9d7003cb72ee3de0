"""/metrics, /healthz and /readyz. They are served by the supervisor, so a scrape takes no time from a worker."""

import gzip
import re
import socket
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from proxy.monitor.metrics import Snapshot

PLAIN = "text/plain; charset=utf-8"
EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?! *; *q=0(\.0*)? *(,|$))", re.IGNORECASE)


class Endpoints(ThreadingHTTPServer):
    def __init__(
        self, listener: socket.socket, snapshot: Callable[[], Snapshot], obstacle: Callable[[], str | None]
    ) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self._snapshot = snapshot
        self._obstacle = obstacle
        self._scraping = threading.Lock()
        self._thread = threading.Thread(target=self.serve_forever, args=(0.1,), name="metrics", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            self.shutdown()
        self.socket.close()

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        match path.partition("?")[0]:
            case "/metrics":
                with self._scraping:
                    return HTTPStatus.OK, EXPOSITION, self._snapshot().render()
            case "/healthz":
                return HTTPStatus.OK, PLAIN, b"ok\n"
            case "/readyz" if obstacle := self._obstacle():
                return HTTPStatus.SERVICE_UNAVAILABLE, PLAIN, f"not ready: {obstacle}\n".encode()
            case "/readyz":
                return HTTPStatus.OK, PLAIN, b"ready\n"
        return HTTPStatus.NOT_FOUND, PLAIN, b"try /metrics, /healthz or /readyz\n"


class _Handler(BaseHTTPRequestHandler):
    server: Endpoints
    server_version, sys_version = "rolegate", ""
    timeout = 10

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            self.close_connection = True

    def do_GET(self) -> None:
        status, kind, body = self.server.answer(self.path)
        self.send_response(status)
        if kind == EXPOSITION and _ACCEPTS_GZIP.search(self.headers.get("Accept-Encoding", "")):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes and probes come every few seconds, and are not worth a line each."""
