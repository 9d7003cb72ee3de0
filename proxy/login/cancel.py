"""Cancel keys, and the way from a cancel request to its session, at whichever worker that is."""

import hashlib
import hmac
import logging
import os
from collections.abc import Callable
from typing import Any

from proxy.login.admission import Cancellable
from proxy.store import Store
from proxy.upstream.connection import UpstreamConnection
from proxy.wire.scram import sign
from proxy.wire.startup import CancelRequest

log = logging.getLogger(__name__)

_KIND = "cancel"
_MAX_RELAYED = 64


class CancelKeys:
    """The process id is the upstream backend's, as in notifications and pg_backend_pid().

    A key is a nonce and a signature of equal length. The nonce differs between the sessions that one backend serves,
    so a late request meets nothing. The signature lets a worker drop guesses without troubling the others.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._sessions: dict[str, Cancellable] = {}
        self._relayed = 0
        store.peers.handle(_KIND, self._asked_by_peer)

    def issue(self, upstream: UpstreamConnection, minor: int) -> CancelRequest:
        """The request that will cancel the session. Before protocol 3.2 its key has only four bytes."""
        nonce = os.urandom(16) if minor >= 2 else (upstream.turn % (1 << 16)).to_bytes(2, "big")
        return CancelRequest(upstream.pid, self._signed(upstream.pid, nonce))

    def register(self, request: CancelRequest, session: Cancellable) -> Callable[[], object]:
        """Returns the function that voids the key."""
        name = _digest(request)
        self._sessions[name] = session
        return lambda: self._sessions.pop(name, None)

    async def cancel(self, request: CancelRequest) -> None:
        """Returns when the backend has been signalled, so that the client's next statement is safe from it."""
        if not hmac.compare_digest(request.key, self._signed(request.pid, request.key[: len(request.key) // 2])):
            return
        name = _digest(request)
        if session := self._sessions.get(name):
            await session.cancel()
        elif self._relayed < _MAX_RELAYED:
            self._relayed += 1
            try:
                await self._store.peers.ask(_KIND, {"session": name})
            except Exception as error:
                log.warning("could not pass a cancel request to the other workers: %s", error)
            finally:
                self._relayed -= 1

    async def _asked_by_peer(self, payload: dict[str, Any]) -> None:
        if session := self._sessions.get(payload["session"]):
            await session.cancel()

    def _signed(self, pid: int, nonce: bytes) -> bytes:
        return nonce + sign(self._store.login_secret, b"cancel key\0%d\0%b" % (pid, nonce))[: len(nonce)]


def _digest(request: CancelRequest) -> str:
    return hashlib.sha256(b"%d\0%b" % (request.pid, request.key)).hexdigest()
