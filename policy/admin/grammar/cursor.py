"""A place in a statement's tokens. It remembers what was tried there, so that an error can say what was expected."""

import re
import string
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from pglast.parser import ParseError, scan

from policy.accounts import MAX_NAME_BYTES
from policy.admin.statements import Name, Own
from policy.errors import FEATURE_NOT_SUPPORTED, SYNTAX_ERROR, SqlError
from policy.sql.tree import parse

T = TypeVar("T")

MAX_LENGTH = 200_000

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_OWN = {"current_user": Own.USER, "session_user": Own.USER, "current_role": Own.ROLE}


class Kind(Enum):
    WORD = auto()
    QUOTED = auto()
    STRING = auto()
    NUMBER = auto()
    SYMBOL = auto()
    END = auto()


class Token(NamedTuple):
    kind: Kind
    start: int
    end: int
    key: str = ""
    """A word in lower case, or a symbol."""
    reserved: bool = False


class Cursor:
    def __init__(self, text: str, *, secret: bool) -> None:
        """With `secret`, any token may be a misplaced password, so no error quotes one."""
        self.text = text
        self._secret = secret
        self._tokens = _scan(text)
        self._index = 0
        self._expected: list[str] = []
        self._shown: set[int] = set()

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._index + ahead, len(self._tokens) - 1)]

    def advance(self, count: int = 1) -> Token:
        token = self.peek()
        self._index = min(self._index + count, len(self._tokens) - 1)
        self._expected = []
        return token

    def at(self, phrase: str, ahead: int = 0) -> bool:
        return all(self.peek(ahead + n).key == word for n, word in enumerate(phrase.lower().split()))

    def skip(self, *phrases: str) -> str | None:
        """Like `take`, for spellings that an error need not advertise."""
        for phrase in phrases:
            if self.at(phrase):
                self.advance(len(phrase.split()))
                return phrase
        return None

    def take(self, *phrases: str) -> str | None:
        """Pass the first of the phrases that is here."""
        found = self.skip(*phrases)
        if found is None:
            self._expected += [phrase if phrase[0].isalpha() else f'"{phrase}"' for phrase in phrases]
        return found

    def expect(self, *phrases: str) -> str:
        found = self.take(*phrases)
        if found is None:
            raise self.error()
        return found

    def comes_first(self, word: str, *others: str) -> bool:
        """Whether `word` is ahead, with none of `others` before it."""
        return next((t.key for t in self._tokens[self._index :] if t.key == word or t.key in others), None) == word

    def at_end(self) -> bool:
        return self.peek().kind is Kind.END

    def finish(self) -> None:
        if not self.at_end():
            raise self.error("the end of the statement")

    def separated(self, item: Callable[[], T]) -> tuple[T, ...]:
        items = [item()]
        while self.take(","):
            items.append(item())
        return tuple(items)

    def identifier(self, what: str, *, keywords: bool = False) -> str:
        """A name by PostgreSQL's rules: folded unless quoted, and cut to 63 bytes."""
        return self._name(what, keywords).encode()[:MAX_NAME_BYTES].decode(errors="ignore")

    def new_name(self, what: str) -> str:
        """The name of an account, a user or a role, which may also be in single quotes."""
        if self.peek().kind is not Kind.STRING:
            return self._name(what, False)
        self._shown.add(self._index)
        return self.string(what)

    def principal(self, what: str) -> Name:
        return _OWN[self.advance().key] if self.peek().key in _OWN else self.new_name(what)

    def string(self, what: str) -> str:
        if self.peek().kind is not Kind.STRING:
            raise self.error(what)
        return self._unquote()

    def value(self) -> str:
        """The value of an option, in lower case."""
        sign = self.skip("-") or ""
        if self.peek().kind is Kind.NUMBER:
            token = self.advance()
            return sign + self.text[token.start : token.end]
        return (self.string("") if self.peek().kind is Kind.STRING else self._name("a value", True)).lower()

    def error(self, expected: str | None = None, hint: str | None = None) -> SqlError:
        token = self.peek()
        *others, last = dict.fromkeys([*self._expected, *([expected] if expected else [])])
        if token.kind is Kind.END:
            place = " at end of input"
        elif token.kind is Kind.STRING or self._secret:
            place = ""
        else:
            place = f' at or near "{self.text[token.start : token.end][:100]}"'
        choices = f"{', '.join(others)} or {last}" if others else last
        return SqlError(SYNTAX_ERROR, f"syntax error{place}: expected {choices}", hint=hint, position=token.start + 1)

    def unsupported(self, what: str, hint: str | None = None) -> SqlError:
        return SqlError(FEATURE_NOT_SUPPORTED, f"{what} is not supported", hint=hint)

    def redacted(self) -> str:
        """What has been read so far, with no comments, and no strings except names."""
        parts, end = [], None
        for index, token in enumerate(self._tokens[: self._index]):
            hidden = token.kind is Kind.STRING and index not in self._shown
            space = " " if end is not None and token.start > end else ""
            parts.append(space + ("?" if hidden else self.text[token.start : token.end]))
            end = token.end
        return "".join(parts) + ("" if self.at_end() else " ...")

    def _name(self, what: str, keywords: bool) -> str:
        token = self.peek()
        if token.kind is Kind.WORD and (keywords or not token.reserved):
            return self.advance().key
        if token.kind is Kind.QUOTED:
            return self._unquote()
        raise self.error(what, "A reserved word is a name only in double quotes." if token.kind is Kind.WORD else None)

    def _unquote(self) -> str:
        token = self.advance()
        source = self.text[token.start : token.end]
        quote = source[0]
        if quote in "'\"" and quote not in source[1:-1].replace(quote * 2, ""):
            return source[1:-1].replace(quote * 2, quote)
        if quote in "uU" and self.at("uescape") and self.peek(1).kind is Kind.STRING:
            source = self.text[token.start : self.peek(1).end]
            self.advance(2)
        if token.kind is Kind.QUOTED:  # Read as a string, so that the name is not cut short.
            body, _, escape = source[3:].rpartition('"')
            source = "U&'" + body.replace('""', '"').replace("'", "''") + "'" + escape
        try:
            (statement,) = parse("SELECT " + source)
            (target,) = statement.node["SelectStmt"]["targetList"]
            return str(target["ResTarget"]["val"]["A_Const"]["sval"].get("sval", ""))
        except (SqlError, ValueError, KeyError):
            raise SqlError(SYNTAX_ERROR, "syntax error: invalid quoted text", position=token.start + 1) from None


def _scan(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise SqlError("54000", f"an administrative statement may have at most {MAX_LENGTH} characters")
    if "\0" in text or not _encodable(text):
        raise SqlError("22021", 'invalid byte sequence for encoding "UTF8"')
    try:
        # pglast takes quadratic time over other characters, and to the lexer they are all just letters.
        scanned = scan(_NOT_ASCII.sub("z", text))
    except ParseError as error:
        message, index = str(error.args[0]), error.args[1] if len(error.args) > 1 else 0
        problem = message.partition(" at or near ")[0].partition(":")[0]
        raise SqlError(SYNTAX_ERROR, f"syntax error: {problem}", position=(index or 0) + 1) from None

    tokens = []
    for each in scanned:
        start, end = each.start, each.end + 1
        source = text[start:end]
        if each.name in ("SCONST", "USCONST"):
            tokens.append(Token(Kind.STRING, start, end))
        elif each.name in ("ICONST", "FCONST"):
            tokens.append(Token(Kind.NUMBER, start, end))
        elif each.name in ("IDENT", "UIDENT") and source.endswith('"'):
            tokens.append(Token(Kind.QUOTED, start, end))
        elif each.name == "IDENT" or each.kind != "NO_KEYWORD":
            reserved = each.kind == "RESERVED_KEYWORD" and source.isascii()
            tokens.append(Token(Kind.WORD, start, end, source.translate(_ASCII_LOWER), reserved))
        elif not each.name.endswith("_COMMENT"):
            tokens.append(Token(Kind.SYMBOL, start, end, source))
    end = len(text.rstrip())
    while tokens and tokens[-1].key == ";":
        end = tokens.pop().start
    return [*tokens, Token(Kind.END, end, end)]


def _encodable(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
