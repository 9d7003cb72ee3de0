"""What is installed upstream so that each tenant sees a PostgreSQL of its own."""

from proxy.catalog.builtins import Builtins, load_builtins

__all__ = ["Builtins", "load_builtins"]
