"""The arithmetic of SCRAM-SHA-256 (RFC 5802 and 7677), which the client's side and the server's side share."""

import hashlib
import hmac
import stringprep
import unicodedata

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

MECHANISM = b"SCRAM-SHA-256"
MECHANISM_PLUS = b"SCRAM-SHA-256-PLUS"
BINDING_FLAG = b"p=tls-server-end-point"

_PROHIBITED = (
    stringprep.in_table_a1,
    stringprep.in_table_c21_c22,
    stringprep.in_table_c3,
    stringprep.in_table_c4,
    stringprep.in_table_c5,
    stringprep.in_table_c6,
    stringprep.in_table_c7,
    stringprep.in_table_c8,
    stringprep.in_table_c9,
)


def saslprep(password: str) -> str:
    """RFC 4013 as PostgreSQL and libpq apply it: a password that the profile rejects is used as it is."""
    if password.isascii():
        return password
    spaced = (" " if stringprep.in_table_c12(character) else character for character in password)
    mapped = "".join(character for character in spaced if not stringprep.in_table_b1(character))
    if not mapped or any(prohibits(character) for character in mapped for prohibits in _PROHIBITED):
        return password
    if any(map(stringprep.in_table_d1, mapped)) and (
        any(map(stringprep.in_table_d2, mapped))
        or not (stringprep.in_table_d1(mapped[0]) and stringprep.in_table_d1(mapped[-1]))
    ):
        return password
    return unicodedata.normalize("NFKC", mapped)


def derive_keys(password: str, salt: bytes, iterations: int) -> tuple[bytes, bytes]:
    """The client key and the server key. Slow by design, so call it in a thread."""
    salted = hashlib.pbkdf2_hmac("sha256", saslprep(password).encode("utf-8", "surrogateescape"), salt, iterations)
    return sign(salted, b"Client Key"), sign(salted, b"Server Key")


def stored_key(client_key: bytes) -> bytes:
    return hashlib.sha256(client_key).digest()


def sign(key: bytes, text: bytes) -> bytes:
    return hmac.digest(key, text, "sha256")


def xor(left: bytes, right: bytes) -> bytes:
    return (int.from_bytes(left, "big") ^ int.from_bytes(right, "big")).to_bytes(len(left), "big")


def end_point_binding(certificate: bytes) -> bytes | None:
    """The channel binding of a DER certificate (RFC 5929), or None if its signature names no hash, as Ed25519's."""
    try:
        algorithm = x509.load_der_x509_certificate(certificate).signature_hash_algorithm
    except UnsupportedAlgorithm:
        return None
    if algorithm is None:
        return None
    return hashlib.new("sha256" if algorithm.name in ("md5", "sha1") else algorithm.name, certificate).digest()
