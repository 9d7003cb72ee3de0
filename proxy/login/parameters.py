"""What a client is told in ParameterStatus messages."""

from policy.model import Actor
from proxy.names import client_path


def client_parameter(name: str, value: str, actor: Actor) -> str | None:
    """A reported value in the client's names, or None if the parameter is Rolegate's own."""
    if name == "session_authorization":
        return actor.account.users[actor.user].name
    if name == "search_path":
        return client_path(value)
    if name == "role" or name.startswith("rolegate."):
        return None
    return value
