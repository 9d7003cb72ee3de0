"""Errors and notices, in the form in which a PostgreSQL client receives them."""

from dataclasses import dataclass
from typing import Any

INSUFFICIENT_PRIVILEGE = "42501"
FEATURE_NOT_SUPPORTED = "0A000"
SYNTAX_ERROR = "42601"
UNDEFINED_OBJECT = "42704"
DUPLICATE_OBJECT = "42710"
INVALID_GRANT_OPERATION = "0LP01"
INVALID_AUTHORIZATION = "28000"
INVALID_NAME = "42602"
UNDEFINED_DATABASE = "3D000"
WRONG_OBJECT_TYPE = "42809"


class SqlError(Exception):
    """A refusal that reaches the client as an ErrorResponse. `position` counts characters from 1."""

    def __init__(
        self,
        sqlstate: str,
        message: str,
        *,
        detail: str | None = None,
        hint: str | None = None,
        position: int | None = None,
    ) -> None:
        super().__init__(message)
        self.sqlstate = sqlstate
        self.message = message
        self.detail = detail
        self.hint = hint
        self.position = position

    def let_go(self) -> None:
        """Forget the frames that raised it. They may hold both it and a huge text, in a cycle that would linger."""
        self.__traceback__ = self.__context__ = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Large statements are analysed in another process, and their errors must survive the way back.
        return type(self), (self.sqlstate, self.message), self.__dict__


@dataclass(frozen=True, slots=True)
class Notice:
    """A NoticeResponse: the statement goes on."""

    message: str
    severity: str = "NOTICE"
    sqlstate: str = "00000"
    detail: str | None = None
    hint: str | None = None
