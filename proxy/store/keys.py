"""Every key of an installation, derived from its one secret. Stored data depends on the labels."""

import hmac
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Keys:
    secret: bytes = field(repr=False)

    def derive(self, label: str) -> bytes:
        return hmac.digest(self.secret, label.encode(), "sha256")

    @property
    def session(self) -> bytes:
        return self.derive("session")

    @property
    def token(self) -> tuple[bytes, bytes]:
        """The inner and the outer key of an outbox token."""
        return self.derive("token inner"), self.derive("token outer")

    @property
    def channel(self) -> str:
        return "rolegate_" + self.derive("channel").hex()[:32]

    @property
    def install_lock(self) -> int:
        """An advisory lock that tenants can't guess, and so can't hold against a starting proxy."""
        return int.from_bytes(self.derive("install lock")[:8], signed=True)

    def adoption_lock(self, upstream_database: str) -> int:
        """Another such lock, for `adopt` and `release`."""
        return int.from_bytes(self.derive(f"adoption lock {upstream_database}")[:8], signed=True)
