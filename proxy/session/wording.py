"""Putting what PostgreSQL says into the client's names: errors, notices, parameters, notifications and plans."""

import logging
import re
from collections.abc import Awaitable
from contextlib import suppress

from policy.errors import INSUFFICIENT_PRIVILEGE, SqlError
from policy.objects import Catalog
from policy.sql import Effect
from proxy.monitor import Limit
from proxy.names import client_channel, row_to_client, to_client, untranslated_hint
from proxy.parsing.compiler import Sql, parts_of
from proxy.parsing.pool import INLINE_BYTES
from proxy.session.parts import Stage
from proxy.session.relay.pending import Audience, Pending
from proxy.wire import backend
from proxy.wire.cutter import FIELD_BYTES
from proxy.wire.frontend import pack_values
from proxy.wire.messages import build_fields, error_response, message, parse_fields

log = logging.getLogger(__name__)

_UPSTREAM_SCHEMA = re.compile(rb"rg_(\d+)_[0-9a-f]{16}")
_NO_SUCH_CURSOR = b"34000"
_LOCK_TABLE_FULL = (b"53200", b"lock.c")
_WORDED_FIELDS = (b"M", b"D", b"H", b"W", b"q", b"s")
_OWN_STATEMENT_FIELDS = (b"P", b"p", b"q", b"W")
"""In an error from the proxy's own statement these would show its text and its parameters."""
_ROWLESS = b"00 01 0A 25 2B 3F 40 42 53 55 57".split()
"""The classes of SQLSTATE that quote no row."""
_WITHHELD = b"Only a role that controls the table is shown the values."


class Wording(Stage):
    def reword(self, frame: bytes, pending: Pending) -> bytes | Awaitable[bytes]:
        """What the client gets in place of an error, notice, notification, parameter or watched row."""
        kind = frame[0]
        if kind == backend.PARAMETER_STATUS:
            return self._parameters.reported(frame)
        if kind == backend.NOTIFICATION:
            channel, payload = frame[9:].split(b"\0", 1)
            name = client_channel(channel.decode(self._identity.codec, "replace"), self._identity.long_channels)
            return message(b"A", frame[5:9] + name.encode(self._identity.codec, "replace") + b"\0" + payload)
        schemas = self._identity.schemas()
        unknown = {int(found[1]) for found in _UPSTREAM_SCHEMA.finditer(frame) if found[0].decode() not in schemas}
        return self._after_looking_up(unknown, frame, pending) if unknown else self._in_client_names(frame, pending)

    async def _after_looking_up(self, databases: set[int], frame: bytes, pending: Pending) -> bytes:
        account = self._identity.actor.account
        try:
            for database in databases & account.databases.keys():
                found = await self._services.store.schemas(account.databases[database])
                self._services.caches.of(account.id).schemas.update(found)
        except Exception as error:
            log.warning("could not look up schema names for a message: %s", error)
        return self._in_client_names(frame, pending)

    def _in_client_names(self, frame: bytes, pending: Pending) -> bytes:
        part = pending.outline.parts[0] if pending.outline and pending.outline.parts else None
        if frame[0] == backend.DATA_ROW:
            values = [value and self._text(value, part, in_row=True) for value in backend.read_row(frame)]
            return message(b"D", pack_values(values))
        fields = {code: self._cut(value) for code, value in parse_fields(frame[5:]).items()}
        if (
            fields.get(b"C") == _NO_SUCH_CURSOR
            and frame[0] == backend.ERROR
            and (denial := self._revoked(fields[b"M"], part))
        ):
            return error_response(denial, codec=self._identity.codec)
        if (fields.get(b"C"), fields.get(b"F")) == _LOCK_TABLE_FULL:
            self._services.recorder.stopped("statement", self._identity.actor, self._address, Limit.LOCK_TABLE)
        if pending.outline and Effect.SWEEPS in pending.outline.effects and fields.get(b"V") == b"WARNING":
            return b""
        if pending.outline and pending.outline.blind and b"P" not in fields and fields[b"C"][:2] not in _ROWLESS:
            fields = {code: value for code, value in fields.items() if code not in b"DHW"} | {b"H": _WITHHELD}
            fields[b"M"] = b"a stored value doesn't fit" if fields[b"C"].startswith(b"22") else fields[b"M"]
        if pending.exchange and pending.exchange.audience is not Audience.CLIENT:
            fields = {code: value for code, value in fields.items() if code not in _OWN_STATEMENT_FIELDS}
        if pending.outline and frame[0] == backend.ERROR and fields.get(b"C") == INSUFFICIENT_PRIVILEGE.encode():
            self._services.recorder.upstream_refused(self._identity.actor.account.name, pending.outline.procedural)
        if frame[0] == backend.ERROR and (b"W" in fields or b"q" in fields):
            self._add_hint(fields)
        for code in _WORDED_FIELDS:
            if code in fields:
                fields[code] = self._text(fields[code], part)
        if b"P" in fields and pending.outline and pending.outline.translated:
            position = self._position(int(fields[b"P"]), pending)
            fields = {code: b"%d" % position if code == b"P" else value for code, value in fields.items()}
        return build_fields(frame[:1], fields)

    def _add_hint(self, fields: dict[bytes, bytes]) -> None:
        said = (fields.get(code, b"").decode("latin-1") for code in (b"C", b"M", b"W", b"q"))
        if hint := untranslated_hint(self._identity.names(), *said):
            fields[b"H"] = hint.encode()

    def _cut(self, value: bytes) -> bytes:
        if len(value) <= FIELD_BYTES:
            return value
        self._services.recorder.limit_reached(self._identity.actor.account.name, Limit.REPLY_SIZE)
        codec = self._identity.codec
        return value[:FIELD_BYTES].decode(codec, "ignore").encode(codec, "ignore") + b"... (cut by Rolegate)"

    def _revoked(self, complaint: bytes, part: Sql | None) -> SqlError | None:
        text = complaint.decode(self._identity.codec, "replace")
        if not any(f'"{name}"' in text for name in self._session.revocation.closed):
            return None
        reason = "permission denied: the cursor was closed, because a right that it may have used was revoked"
        error = SqlError(INSUFFICIENT_PRIVILEGE, reason, hint="Run its query again.")
        return self._judge.refusal(error, "FETCH", part.source.text if part else "")

    def _text(self, value: bytes, part: Sql | None, *, in_row: bool = False) -> bytes:
        identity = self._identity
        text = value.decode(identity.codec, "surrogateescape")
        if in_row and part:
            worded = row_to_client(text, identity.names(), part.translation, identity.schemas())
        else:
            worded = to_client(text, identity.names(), part.translation if part else None, identity.schemas())
        with suppress(UnicodeError):
            return worded.encode(identity.codec, "surrogateescape")
        return worded.encode(identity.codec, "replace")

    def _position(self, position: int, pending: Pending) -> int:
        for part in self._parts(pending):
            if position <= len(part.translation.text) + 1:
                return part.source.offset + part.translation.client_position(position)
            position -= len(part.translation.text) + 1
        return position

    def _parts(self, pending: Pending) -> tuple[Sql, ...]:
        """The statements as they were sent. A plan that serves a shape knows them with other literals."""
        outline, source = pending.outline, pending.source
        if outline and outline.other_literals and source is not None and len(source) <= INLINE_BYTES:
            with suppress(SqlError, UnicodeError):
                context = self._identity.current_context()
                text = source.decode(self._identity.codec)
                compiled = self._services.parsers.compile_at_once(text, context.names, Catalog(context.known))
                if parts := parts_of(compiled):
                    return parts
        return tuple(outline.parts) if outline else ()
