"""A statement as it may be logged."""

from policy.sql.tokens import Kind, tokens

MAX_LENGTH = 2000
_MAX_READ = 100_000


def redact(text: str) -> str:
    """`text` with `?` for each literal and no comments, cut to MAX_LENGTH. It need not be valid SQL."""
    parts: list[str] = []
    length = end = 0
    about_login = secret = False
    for token in tokens(text[:_MAX_READ]):
        # A password is hidden even when it was put in the wrong quotes, or in none.
        part = "?" if token.kind is Kind.LITERAL or (secret and token.value != "by") else text[token.start : token.end]
        about_login = about_login or token.value in ("user", "role", "account")
        secret = (about_login and token.value in ("identified", "password")) or (secret and token.value == "by")
        parts.append(" " + part if parts and token.start > end else part)
        length += len(parts[-1])
        end = token.end
        if length > MAX_LENGTH:
            break
    redacted = "".join(parts)
    return redacted[: MAX_LENGTH - 3] + "..." if length > MAX_LENGTH or len(text) > _MAX_READ else redacted
