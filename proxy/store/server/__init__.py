"""Reaching the upstream server on administrative connections, and installing Rolegate there."""
