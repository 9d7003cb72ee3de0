"""The text form of regclass and its kin."""

import re

from policy.errors import UNDEFINED_OBJECT, SqlError
from proxy.names.quoting import QUOTED_NAME, quote_name, read_name
from proxy.names.rewrite.draft import Context
from proxy.names.rewrite.qualifiers import Use, upstream_qualifier, upstream_schema_name

# Without quotes, a name here may hold more than it may in SQL: 'my-schema.2024' is a valid regclass.
_PART = rf'{QUOTED_NAME}|[^\s."(),\[\]]++'
_NAME = re.compile(rf"(?:{_PART})(?>(?:\s*+\.\s*+(?:{_PART}))*)", re.ASCII)
_PARTS = re.compile(_PART, re.ASCII)
_OID = re.compile(r"[0-9]+|-")
_ELEMENT = re.compile(r'"(?P<quoted>(?>(?:[^"\\]++|\\.)*))"|[^\s{},"][^{},"]*+', re.DOTALL)


def upstream_literal(context: Context, reg_type: str, value: str) -> str:
    """What isn't a well-formed name is left for PostgreSQL to refuse."""
    if _OID.fullmatch(value):
        return value
    if reg_type not in ("regnamespace", "regrole"):
        return _NAME.sub(lambda name: _upstream_name(context, name[0]), value)
    if not _PARTS.fullmatch(value.strip()):
        return value
    name = read_name(value.strip())
    upstream = upstream_schema_name(context, name) if reg_type == "regnamespace" else _upstream_role(context, name)
    return value if upstream == name else quote_name(upstream)


def upstream_array(context: Context, reg_type: str, value: str) -> str:
    def translate(element: re.Match[str]) -> str:
        written = element[0].rstrip() if element["quoted"] is None else re.sub(r"\\(.)", r"\1", element["quoted"])
        if element[0].strip().upper() == "NULL" or element.start() < opening:
            return element[0]
        upstream = upstream_literal(context, reg_type, written)
        return element[0] if upstream == written else '"' + re.sub(r'["\\]', r"\\\g<0>", upstream) + '"'

    opening = value.find("{")
    return _ELEMENT.sub(translate, value)


def _upstream_name(context: Context, written: str) -> str:
    *qualifiers, last = _PARTS.findall(written)
    if not qualifiers:
        return written
    upstream = upstream_qualifier(context, [read_name(part) for part in qualifiers], read_name(last), Use.REFERENCE)
    return written if upstream is None else f"{quote_name(upstream)}.{last}"


def _upstream_role(context: Context, name: str) -> str:
    account, naming = context.names.account, context.names.naming
    if role := account.role_named(name):
        return naming.role(role.id)
    if user := account.user_named(name):
        return naming.user(user.id)
    if name.startswith("pg_"):
        return name
    raise SqlError(UNDEFINED_OBJECT, f'role "{name}" does not exist')
