"""What is installed upstream so that each tenant sees a PostgreSQL of its own."""

from proxy.catalog.builtins import Builtins, load_builtins
from proxy.catalog.installation import install, set_allowed_extensions, uninstall

__all__ = ["Builtins", "install", "load_builtins", "set_allowed_extensions", "uninstall"]
