"""Which wall refused? PostgreSQL's errors name the source file that raised them, and the proxy's don't."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytest


@contextmanager
def denied(*words: str, sqlstate: str = "42501") -> Iterator[pytest.ExceptionInfo]:
    """The proxy refuses, and its message, detail or hint has all of `words`. For psycopg, psycopg2 and asyncpg."""
    with _refusal(words, sqlstate) as caught:
        yield caught
    assert _source_file(caught.value) is None, f"PostgreSQL refused, not the proxy: {caught.value}"


@contextmanager
def refused_upstream(*words: str, sqlstate: str = "42501") -> Iterator[pytest.ExceptionInfo]:
    """PostgreSQL itself refuses."""
    with _refusal(words, sqlstate) as caught:
        yield caught
    assert _source_file(caught.value) is not None, f"the proxy refused, not PostgreSQL: {caught.value}"


@contextmanager
def _refusal(words: tuple[str, ...], sqlstate: str) -> Iterator[pytest.ExceptionInfo]:
    with pytest.raises(Exception) as caught:  # noqa: PT011 (each driver has its own classes)
        yield caught
    error = caught.value
    if (getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)) != sqlstate:
        raise error
    for word in words:
        assert word in str(error), f"{word!r} is not in: {error}"


def _source_file(error: BaseException) -> str | None:
    return error.diag.source_file if hasattr(error, "diag") else error.server_source_filename
