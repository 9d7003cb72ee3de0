"""Makes an existing upstream database, or some of its schemas, a database of an account, and gives it back."""

from proxy.adopt.adoption import adopt
from proxy.adopt.restitution import release

__all__ = ["adopt", "release"]
