"""What comes before the startup packet: requests for encryption, and the TLS handshake."""

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError
from proxy.login.certificates import Certificates
from proxy.wire.messages import PROTOCOL_VIOLATION
from proxy.wire.startup import ALPN, MAX_PACKET, TLS_HANDSHAKE, CancelRequest, EncryptionRequest, Startup, parse_packet
from proxy.wire.stream import Stream


async def negotiate(client: Stream, certificates: Certificates | None) -> Startup | CancelRequest:
    """Read up to the packet that says what the client wants. Raises SqlError, or OSError if no reply would be read."""
    open_requests = set(EncryptionRequest)
    if await client.peek(1) == TLS_HANDSHAKE:
        if certificates is None:
            raise ConnectionError("direct TLS, but there is no certificate")
        await client.start_tls(certificates.context)
        # Without ALPN, a request meant for another service with the same certificate could be steered here.
        if client.tls is None or client.tls.selected_alpn_protocol() != ALPN:
            raise ConnectionError("direct TLS without ALPN")
        open_requests.clear()

    while isinstance(packet := await _read_packet(client), EncryptionRequest):
        if packet not in open_requests:
            raise SqlError(FEATURE_NOT_SUPPORTED, "encryption has already been negotiated")
        open_requests.remove(packet)
        if client.unread:
            # These bytes would otherwise be taken for the first ones inside TLS.
            name = "SSL" if packet is EncryptionRequest.SSL else "GSSAPI encryption"
            raise SqlError(PROTOCOL_VIOLATION, f"received unencrypted data after {name} request")
        if packet is EncryptionRequest.SSL and certificates is not None:
            client.write(b"S")
            await client.start_tls(certificates.context)
            open_requests.clear()
        else:
            client.write(b"N")
    return packet


async def _read_packet(client: Stream) -> EncryptionRequest | CancelRequest | Startup:
    length = int.from_bytes(await client.read(4), "big") - 4
    if not 4 <= length <= MAX_PACKET:
        raise SqlError(PROTOCOL_VIOLATION, "invalid length of startup packet")
    return parse_packet(await client.read(length))
