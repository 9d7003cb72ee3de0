"""The settings that a client is told of in ParameterStatus messages."""

from proxy.login.parameters import client_parameter
from proxy.session.identity import Identity
from proxy.wire.messages import parameter_status


class Parameters:
    def __init__(self, identity: Identity, upstream: dict[str, str]) -> None:
        self._identity = identity
        self._upstream = upstream
        self._told: dict[str, str | None] = {}
        self._changed: dict[str, str | None] = {}
        self._holding = False

    def reported(self, frame: bytes) -> bytes:
        """Take in PostgreSQL's message, and return what the client gets now."""
        identity = self._identity
        name, value, _ = frame[5:].decode(identity.codec, "replace").split("\0")
        if name not in self._told:
            self._told[name] = client_parameter(name, self._upstream.get(name, ""), identity.actor)
        self._upstream[name] = value
        identity.reported(name, value)
        self._changed[name] = client_parameter(name, value, identity.actor)
        return b"" if self._holding else self.release()

    def hold(self) -> None:
        """A Query is run piece by piece. PostgreSQL would report only what differs at its end."""
        self._holding = True

    def release(self) -> bytes:
        news = {name: value for name, value in self._changed.items() if value != self._told[name]}
        self._told.update(news)
        self._changed.clear()
        self._holding = False
        codec = self._identity.codec
        return b"".join(parameter_status(name, value, codec) for name, value in news.items() if value is not None)
