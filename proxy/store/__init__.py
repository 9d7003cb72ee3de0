"""The policy store: every account's policy, kept in PostgreSQL and copied to each worker under a lease."""

from proxy.store.changes.change import Change
from proxy.store.errors import UNREACHABLE, StartupError
from proxy.store.store import Store

__all__ = ["UNREACHABLE", "Change", "StartupError", "Store"]
