"""The PostgreSQL server that Rolegate runs by itself when it is given no upstream."""

from proxy.embedded.errors import EmbeddedError
from proxy.embedded.folders import clusters_in
from proxy.embedded.processor import Processor
from proxy.embedded.programs import wheel_bin
from proxy.embedded.server import SUPERUSER, Server
from proxy.embedded.sharing import Embedded

__all__ = ["SUPERUSER", "Embedded", "EmbeddedError", "Processor", "Server", "clusters_in", "wheel_bin"]
