"""A client's session, from its first ReadyForQuery on."""

from proxy.session.sessions import Sessions

__all__ = ["Sessions"]
