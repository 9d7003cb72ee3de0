"""The certificate that the proxy shows to clients."""

import ssl
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from proxy.wire.scram import end_point_binding
from proxy.wire.startup import ALPN


class CertificateError(Exception):
    """The certificate or its key can't be used. The text is one line, for the operator."""


@dataclass(frozen=True, slots=True)
class Certificates:
    """One value, so that a login which straddles a reload binds to the certificate that it was shown."""

    context: ssl.SSLContext
    binding: bytes | None


def load_certificates(certificate: str | Path, key: str | Path) -> Certificates:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
    context.num_tickets = 0
    context.set_alpn_protocols([ALPN])
    try:
        chain = Path(certificate).read_bytes()
        if b"-----BEGIN CERTIFICATE-----" not in chain:
            raise ValueError("there is no PEM certificate in the file")
        leaf = x509.load_pem_x509_certificates(chain)[0]
        context.load_cert_chain(certificate, key, _refuse_passphrase)
        if Path(certificate).read_bytes() != chain:
            raise ValueError("the certificate changed while it was being read")
    except (OSError, ValueError) as error:
        raise CertificateError(f"can't use the TLS certificate {certificate} with the key {key}: {error}") from error
    return Certificates(context, end_point_binding(leaf.public_bytes(Encoding.DER)))


def _refuse_passphrase() -> bytes:
    # Left to itself, OpenSSL would prompt on the terminal and block the worker.
    raise ValueError("the key is protected by a passphrase")
