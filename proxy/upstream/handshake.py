"""Logging in to PostgreSQL as a user's upstream role."""

import asyncio
import functools
import hmac
import os
import re
from base64 import b64decode, b64encode

from proxy.upstream.connection import MAX_MESSAGE, UpstreamConnection, UpstreamError
from proxy.upstream.endpoint import Endpoint
from proxy.wire import scram
from proxy.wire.messages import message
from proxy.wire.startup import Authentication
from proxy.wire.stream import Stream

_REJECTED = "28000"
_SERVER_FIRST = re.compile(rb"r=([^,]+),s=((?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?),i=(\d+)")

# Tenant code can replace its own verifier with one of two billion iterations, which would occupy a thread for good.
_MAX_ITERATIONS = 100_000

_derive_keys = functools.lru_cache(maxsize=4096)(scram.derive_keys)


class ForeignPassword(ConnectionError):
    """The upstream role has a password that Rolegate did not set."""


async def log_in(endpoint: Endpoint, packet: bytes, password: str) -> UpstreamConnection:
    """Raises UpstreamError if PostgreSQL refuses, and OSError if it can't be reached or trusted."""
    *first, last = endpoint.attempts
    for tls in first:
        try:
            return await _attempt(endpoint, tls, packet, password)
        except UpstreamError as error:
            if error.sqlstate != _REJECTED:
                raise
    return await _attempt(endpoint, last, packet, password)


async def _attempt(endpoint: Endpoint, tls: bool, packet: bytes, password: str) -> UpstreamConnection:
    stream = await endpoint.open(tls=tls)
    try:
        stream.write(packet)
        await _authenticate(stream, password, endpoint.security.channel_binding)
        connection = UpstreamConnection(endpoint, stream)
        await connection.until_ready()
    except BaseException:
        stream.transport.abort()
        raise
    return connection


async def _authenticate(stream: Stream, password: str, channel_binding: str) -> None:
    step, data = await _next_step(stream)
    binding = None
    if step == Authentication.SASL and scram.MECHANISM_PLUS in data.split(b"\0") and channel_binding != "disable":
        certificate = stream.tls.getpeercert(binary_form=True) if stream.tls else None
        binding = scram.end_point_binding(certificate) if certificate else None
    if channel_binding == "require" and binding is None:
        raise ConnectionError("channel binding is required, but the server does not offer it")

    if step == Authentication.SASL:
        await _prove(stream, password, binding)
        step, _ = await _next_step(stream)
    elif step == Authentication.CLEARTEXT:
        stream.write(message(b"p", password.encode() + b"\0"))
        step, _ = await _next_step(stream)
    elif step == Authentication.MD5:
        raise ForeignPassword("the server asks for an MD5 password")
    if step != Authentication.OK:
        raise ConnectionError("the server asks for an unsupported kind of authentication: allow scram-sha-256")


async def _prove(stream: Stream, password: str, binding: bytes | None) -> None:
    header = (scram.BINDING_FLAG if binding else b"n") + b",,"
    nonce = b64encode(os.urandom(18))
    bare = b"n=,r=" + nonce
    mechanism = scram.MECHANISM_PLUS if binding else scram.MECHANISM
    stream.write(message(b"p", mechanism + b"\0" + len(header + bare).to_bytes(4, "big") + header + bare))

    step, server_first = await _next_step(stream)
    match = _SERVER_FIRST.fullmatch(server_first)
    if step != Authentication.SASL_CONTINUE or match is None or not match[1].startswith(nonce):
        raise ForeignPassword("the server sent a malformed SCRAM challenge")
    if not 0 < int(match[3]) <= _MAX_ITERATIONS:
        raise ForeignPassword("the server asks for an absurd number of SCRAM iterations")
    client_key, server_key = await asyncio.to_thread(_derive_keys, password, b64decode(match[2]), int(match[3]))

    without_proof = b"c=" + b64encode(header + (binding or b"")) + b",r=" + match[1]
    transcript = b",".join((bare, server_first, without_proof))
    proof = scram.xor(client_key, scram.sign(scram.stored_key(client_key), transcript))
    stream.write(message(b"p", without_proof + b",p=" + b64encode(proof)))

    step, server_final = await _next_step(stream)
    signature = b"v=" + b64encode(scram.sign(server_key, transcript))
    if step != Authentication.SASL_FINAL or not hmac.compare_digest(server_final, signature):
        raise ForeignPassword("the server does not know the password")


async def _next_step(stream: Stream) -> tuple[int, bytes]:
    type, body = await stream.read_message(MAX_MESSAGE)
    if type == b"E":
        raise UpstreamError(body)
    if type != b"R":
        raise ConnectionError("the server does not speak PostgreSQL's protocol")
    return int.from_bytes(body[:4], "big"), body[4:]
