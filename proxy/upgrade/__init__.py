"""Major upgrades of PostgreSQL. `pre-upgrade` takes apart what is tied to one version, and `serve` rebuilds it."""

from proxy.upgrade.preparation import pre_upgrade
from proxy.upgrade.rebuilding import rebuild

__all__ = ["pre_upgrade", "rebuild"]
