"""Password verifiers, and the server's side of a SCRAM-SHA-256 exchange. Checking a proof hashes no password."""

import hmac
import os
import re
from base64 import b64decode, b64encode
from dataclasses import dataclass

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from proxy.wire.messages import PROTOCOL_VIOLATION
from proxy.wire.scram import BINDING_FLAG, MECHANISM, MECHANISM_PLUS, derive_keys, sign, stored_key, xor

INVALID_AUTHORIZATION = "28000"

# PostgreSQL's defaults, so that verifiers made by psql or taken from pg_authid look like our own.
_ITERATIONS = 4096
_SALT_BYTES = 16

_VERIFIER = re.compile(r"SCRAM-SHA-256\$([0-9]{1,10}):([^$:]+)\$([^$:]+):([^$:]+)")
_CLIENT_FIRST = re.compile(rb"(n|y|p=[^,]*),(a=[^,]*)?,((m=[^,]*,)?n=[^,]*,r=([\x21-\x2b\x2d-\x7e]+)(?:,[^\0]*)?)")
_CLIENT_FINAL = re.compile(rb"(c=([^,]*),r=([^,]*)(?:,[a-oq-zA-Z]=[^,]*)*),p=([A-Za-z0-9+/]{43}=)")


@dataclass(frozen=True, slots=True)
class Verifier:
    iterations: int
    salt: bytes
    stored_key: bytes
    server_key: bytes

    @classmethod
    def parse(cls, text: str) -> "Verifier | None":
        """Read PostgreSQL's format. Anything else, such as an MD5 hash, gives None."""
        match = _VERIFIER.fullmatch(text)
        if match is None:
            return None
        try:
            return cls(int(match[1]), *(b64decode(part, validate=True) for part in match.groups()[1:]))
        except ValueError:
            return None

    @classmethod
    def decoy(cls, secret: bytes, name: str) -> "Verifier":
        """Stands in for a user who doesn't exist. Every worker shows the same salt for it, and no password fits."""
        salt = sign(secret, b"decoy salt\0" + name.encode())[:_SALT_BYTES]
        return cls(_ITERATIONS, salt, bytes(32), bytes(32))

    def __str__(self) -> str:
        salt, stored, server = (b64encode(part).decode() for part in (self.salt, self.stored_key, self.server_key))
        return f"SCRAM-SHA-256${self.iterations}:{salt}${stored}:{server}"


def make_verifier(password: str, iterations: int = _ITERATIONS) -> str:
    """Hash a password into PostgreSQL's format. Slow by design, so call it in a thread."""
    salt = os.urandom(_SALT_BYTES)
    client_key, server_key = derive_keys(password, salt, iterations)
    return str(Verifier(iterations, salt, stored_key(client_key), server_key))


class Exchange:
    """Send `mechanisms`, then answer the client's two messages with `challenge` and `conclude`."""

    def __init__(self, verifier: Verifier, binding: bytes | None) -> None:
        self._verifier = verifier
        self._binding = binding
        self._expected_binding = self._nonce = self._transcript = b""

    @property
    def mechanisms(self) -> bytes:
        return (MECHANISM_PLUS + b"\0" if self._binding else b"") + MECHANISM + b"\0\0"

    def choose(self, initial_response: bytes) -> tuple[bytes, bytes | None]:
        """Split a SASLInitialResponse into the mechanism and the first message, which a client may send later."""
        mechanism, _, rest = initial_response.partition(b"\0")
        if not mechanism or mechanism not in self.mechanisms.split(b"\0"):
            raise SqlError(PROTOCOL_VIOLATION, "client selected an invalid SASL authentication mechanism")
        if rest == b"\xff\xff\xff\xff":
            return mechanism, None
        if int.from_bytes(rest[:4], "big") != len(rest) - 4:
            raise SqlError(PROTOCOL_VIOLATION, "invalid message format")
        return mechanism, rest[4:]

    def challenge(self, mechanism: bytes, client_first: bytes) -> bytes:
        match = _CLIENT_FIRST.fullmatch(client_first)
        if match is None:
            raise _malformed()
        flag, identity, bare, extension, client_nonce = match.groups()
        if identity is not None:
            raise SqlError(FEATURE_NOT_SUPPORTED, "client uses authorization identity, but it is not supported")
        if extension is not None:
            raise SqlError(FEATURE_NOT_SUPPORTED, "client requires an unsupported SCRAM extension")
        bound = mechanism == MECHANISM_PLUS
        if flag not in ((BINDING_FLAG,) if bound else (b"n", b"y")):
            raise _malformed("The channel binding flag does not fit the selected mechanism.")
        if flag == b"y" and self._binding:
            # The client saw no offer of channel binding, so somebody in between removed it.
            raise SqlError(INVALID_AUTHORIZATION, "SCRAM channel binding negotiation error")
        self._expected_binding = b64encode(flag + b",," + (self._binding if bound and self._binding else b""))
        self._nonce = client_nonce + b64encode(os.urandom(18))
        server_first = b"r=%b,s=%b,i=%d" % (self._nonce, b64encode(self._verifier.salt), self._verifier.iterations)
        self._transcript = bare + b"," + server_first
        return server_first

    def conclude(self, client_final: bytes) -> bytes | None:
        """The server's last message, or None if the password is wrong."""
        match = _CLIENT_FINAL.fullmatch(client_final)
        if match is None:
            raise _malformed()
        without_proof, binding, nonce, proof = match.groups()
        if binding != self._expected_binding:
            raise SqlError(INVALID_AUTHORIZATION, "SCRAM channel binding check failed")
        if nonce != self._nonce:
            raise _malformed("Nonce does not match.")
        transcript = self._transcript + b"," + without_proof
        client_key = xor(b64decode(proof), sign(self._verifier.stored_key, transcript))
        if not hmac.compare_digest(stored_key(client_key), self._verifier.stored_key):
            return None
        return b"v=" + b64encode(sign(self._verifier.server_key, transcript))


def _malformed(detail: str | None = None) -> SqlError:
    return SqlError(PROTOCOL_VIOLATION, "malformed SCRAM message", detail=detail)
