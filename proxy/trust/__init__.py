"""The roles that Rolegate's own SQL runs as, and who may call which part of it."""

from proxy.trust.installation import differences, install, uninstall

__all__ = ["differences", "install", "uninstall"]
