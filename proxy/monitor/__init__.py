"""Metrics and the audit log. Workers record; the supervisor adds up, answers scrapes and writes the file."""

from proxy.monitor.cells import Tally
from proxy.monitor.labels import Limit
from proxy.monitor.recorder import Recorder

__all__ = ["Limit", "Recorder", "Tally"]
