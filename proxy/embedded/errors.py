"""What an operator is told when the embedded server fails."""


class EmbeddedError(Exception):
    """The server can't be set up or started. The message is one line."""
