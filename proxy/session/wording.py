"""Putting what PostgreSQL says into the client's names: errors, notices, parameters, notifications and plans."""

import logging
import re
from collections.abc import Awaitable
from contextlib import suppress

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.objects import Catalog
from policy.sql import Effect
from proxy.names import client_channel, row_to_client, to_client
from proxy.parsing.compiler import Script, Sql, compile_text
from proxy.parsing.pool import INLINE_BYTES
from proxy.session.parameters import Parameters
from proxy.session.relay.owed import Audience, Owed
from proxy.session.services import Services
from proxy.session.state import State
from proxy.wire import backend
from proxy.wire.frontend import pack_values
from proxy.wire.messages import build_fields, message, parse_fields

log = logging.getLogger(__name__)

_UPSTREAM_SCHEMA = re.compile(rb"rg_(\d+)_[0-9a-f]{16}")
_WORDED_FIELDS = (b"M", b"D", b"H", b"W", b"q", b"s")
_OWN_STATEMENT_FIELDS = (b"P", b"p", b"q", b"W")
"""In an error from the proxy's own statement these would show its text and its parameters."""


class Wording:
    def __init__(self, services: Services, state: State, parameters: Parameters) -> None:
        self._services = services
        self._state = state
        self._parameters = parameters

    def reword(self, frame: bytes, owed: Owed) -> bytes | Awaitable[bytes]:
        kind = frame[0]
        if kind == backend.PARAMETER_STATUS:
            return self._parameters.reported(frame)
        if kind == backend.NOTIFICATION:
            channel, payload = frame[9:].split(b"\0", 1)
            name = client_channel(channel.decode(self._state.codec, "replace"), self._state.long_channels)
            return message(b"A", frame[5:9] + name.encode(self._state.codec, "replace") + b"\0" + payload)
        schemas = self._state.schemas()
        unknown = {int(found[1]) for found in _UPSTREAM_SCHEMA.finditer(frame) if found[0].decode() not in schemas}
        return self._after_looking_up(unknown, frame, owed) if unknown else self._in_client_names(frame, owed)

    async def _after_looking_up(self, databases: set[int], frame: bytes, owed: Owed) -> bytes:
        account = self._state.actor.account
        try:
            for database in databases & account.databases.keys():
                found = await self._services.store.schemas(account.databases[database])
                self._services.shelves.of(account.id).schemas.update(found)
        except Exception as error:
            log.warning("could not look up schema names for a message: %s", error)
        return self._in_client_names(frame, owed)

    def _in_client_names(self, frame: bytes, owed: Owed) -> bytes:
        part = owed.outline.parts[0] if owed.outline and owed.outline.parts else None
        if frame[0] == backend.DATA_ROW:
            values = [value and self._text(value, part, in_row=True) for value in backend.read_row(frame)]
            return message(b"D", pack_values(values))
        fields = parse_fields(frame[5:])
        if owed.outline and Effect.SWEEPS in owed.outline.effects and fields.get(b"V") == b"WARNING":
            return b""
        if owed.exchange and owed.exchange.audience is not Audience.CLIENT:
            fields = {code: value for code, value in fields.items() if code not in _OWN_STATEMENT_FIELDS}
        if owed.outline and frame[0] == backend.ERROR and fields.get(b"C") == INSUFFICIENT_PRIVILEGE.encode():
            self._services.recorder.upstream_refused(self._state.actor.account.name, owed.outline.procedural)
        for code in _WORDED_FIELDS:
            if code in fields:
                fields[code] = self._text(fields[code], part)
        if b"P" in fields and owed.outline and owed.outline.translated:
            position = self._position(int(fields[b"P"]), owed)
            fields = {code: b"%d" % position if code == b"P" else value for code, value in fields.items()}
        return build_fields(frame[:1], fields)

    def _text(self, value: bytes, part: Sql | None, *, in_row: bool = False) -> bytes:
        state = self._state
        text = value.decode(state.codec, "surrogateescape")
        if in_row and part:
            worded = row_to_client(text, state.names(), part.translation, state.schemas())
        else:
            worded = to_client(text, state.names(), part.translation if part else None, state.schemas())
        with suppress(UnicodeError):
            return worded.encode(state.codec, "surrogateescape")
        return worded.encode(state.codec, "replace")

    def _position(self, position: int, owed: Owed) -> int:
        for part in self._parts(owed):
            if position <= len(part.translation.text) + 1:
                return part.source.offset + part.translation.client_position(position)
            position -= len(part.translation.text) + 1
        return position

    def _parts(self, owed: Owed) -> tuple[Sql, ...]:
        """The statements as they were sent. A plan that serves a shape knows them with other literals."""
        outline, source = owed.outline, owed.source
        if outline and outline.other_literals and source is not None and len(source) <= INLINE_BYTES:
            with suppress(SqlError, UnicodeError):
                context = self._state.current_context()
                compiled = compile_text(source.decode(self._state.codec), context.names, Catalog(context.known))
                if isinstance(compiled, Sql):
                    return (compiled,)
                if isinstance(compiled, Script) and compiled.together:
                    return compiled.together
        return tuple(outline.parts) if outline else ()
