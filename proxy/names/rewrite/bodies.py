"""The bodies of functions and DO blocks, which are strings to the parser.

A function's body that was changed ends with a comment that holds the client's text, which the catalog views show in
its place. What doesn't parse is left for PostgreSQL to report: it can reach no more than dynamic SQL can.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field

from policy.errors import SYNTAX_ERROR, SqlError
from policy.sql.tree import TOO_COMPLEX, Node, parse
from proxy.names.quoting import quote_string
from proxy.names.rewrite import plpgsql
from proxy.names.rewrite.draft import Context, Draft
from proxy.names.rewrite.edits import Edit, splice
from proxy.names.rewrite.plpgsql import Fragment
from proxy.names.rewrite.source import Source, Span, prepare_text
from proxy.names.rewrite.statement import rewrite_statement

ORIGINAL = "\n--rg:"
MAX_NESTING = 8
"""Each level of functions that create functions triples the text."""


@dataclass(slots=True)
class _Body:
    holder: Draft
    literal: Span
    text: str
    language: str
    stored: bool
    depth: int
    drafts: list[tuple[int, Draft]] = field(default_factory=list)
    """Each with the position of its text in the body."""


def rewrite_with_bodies(draft: Draft, statement: Node) -> None:
    rewrite_statement(draft, statement)
    bodies = list(_body_of(draft, statement, 1))
    for body in bodies:  # It grows: a body may create a function.
        for offset, inner, node in _statements(body, draft.context):
            try:
                rewrite_statement(inner, node)
            except SqlError as error:
                error.position = None
                raise
            body.drafts.append((offset, inner))
            bodies += _body_of(inner, node, body.depth + 1)
    for body in reversed(bodies):
        _put_back(body)


def _body_of(draft: Draft, statement: Node, depth: int) -> Iterator[_Body]:
    stored = "CreateFunctionStmt" in statement
    if not stored and "DoStmt" not in statement:
        return
    listed = statement["CreateFunctionStmt"].get("options", ()) if stored else statement["DoStmt"]["args"]
    options = {option["DefElem"]["defname"]: option["DefElem"] for option in listed}
    if "as" not in options:
        return
    draft.context.reads_literals = True
    language = options["language"]["arg"]["String"].get("sval", "") if "language" in options else "plpgsql"
    if language in ("sql", "plpgsql"):
        if depth > MAX_NESTING:
            raise SqlError(TOO_COMPLEX, "function bodies are nested too deeply")
        argument = options["as"]["arg"]
        text = (argument["List"]["items"][0] if stored else argument)["String"].get("sval", "")
        index = draft.source.index(options["as"]["location"]) + stored
        yield _Body(draft, draft.source.span(index, index), text, language, stored, depth)


def _statements(body: _Body, context: Context) -> Iterator[tuple[int, Draft, Node]]:
    source = Source(body.text)
    stored = body.stored or body.holder.stored
    procedural = body.language == "plpgsql"
    dynamic = procedural and any(
        token.value == "execute" and source.value(index + 1) not in ("function", "procedure", "on")
        for index, token in enumerate(source.tokens)
    )
    for (start, end), prefix, suffix, gap in plpgsql.fragments(source) if procedural else _sql_fragments(source):
        text = body.text[start:end]
        if gap:
            text = body.text[start : gap[0]] + " " * (gap[1] - gap[0]) + body.text[gap[1] : end]
        text = prefix + text + suffix
        if parsed := _parse(text):
            draft = Draft(Source(text), context, body.language, dynamic, prefix == plpgsql.EXPRESSION, stored)
            yield start - len(prefix), draft, parsed


def _sql_fragments(source: Source) -> Iterator[Fragment]:
    first = index = 0
    while first < len(source.tokens):
        if source.value(index) != ";":
            index = source.closing(index) + 1 if source.value(index) == "(" else index + 1
            continue
        if first < index:
            yield Fragment(source.span(first, index - 1))
        first = index = index + 1


def _parse(text: str) -> Node | None:
    try:
        statements = parse(prepare_text(text))
    except SqlError as error:
        if error.sqlstate != SYNTAX_ERROR:
            raise
        return None
    return statements[0].node if len(statements) == 1 else None


def _put_back(body: _Body) -> None:
    """Make the edits to a body into edits to the literal that holds it."""
    edits = [edit.moved(offset) for offset, draft in body.drafts for edit in draft.edits]
    # A body that brings such a comment of its own must not pass for another text.
    if body.stored and (edits or ORIGINAL in body.text):
        edits.append(Edit(len(body.text), len(body.text), ORIGINAL + body.text.encode().hex(), (3,)))
    if not edits:
        return
    holder = body.holder
    start, end = body.literal
    written = holder.source.text[start:end]
    tag = written[: written.index("$", 1) + 1] if written.startswith("$") else None
    if tag and not any("$" in edit.text for edit in edits):
        holder.edits += (edit.moved(start + len(tag)) for edit in edits)
    elif written == quote_string(body.text):
        quotes = [quote.start() for quote in re.finditer("'", body.text)]
        for edit in edits:
            first, last = (start + 1 + at + bisect_left(quotes, at) for at in (edit.start, edit.end))
            holder.edits.append(Edit(first, last, edit.text.replace("'", "''"), edit.order))
    else:
        holder.replace(body.literal, quote_string(splice(body.text, edits)[0]))
