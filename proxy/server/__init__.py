"""The processes of one proxy: a supervisor that owns the ports, and workers that serve the sessions."""

import logging


class ServerError(Exception):
    """The proxy can't start. The message is one line."""


def start_logging() -> None:
    form = "%(asctime)s [%(process)d] %(levelname)s %(message)s"
    logging.basicConfig(level=logging.INFO, format=form, datefmt="%Y-%m-%dT%H:%M:%S%z")
