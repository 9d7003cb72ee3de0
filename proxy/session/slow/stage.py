"""What the stages of the slow path work with. They keep no state, so each is made when it is needed."""

from typing import TYPE_CHECKING

from policy.errors import FEATURE_NOT_SUPPORTED, SqlError

if TYPE_CHECKING:
    from proxy.session.session import Session


class Stage:
    def __init__(self, session: "Session") -> None:
        self._session, self._services = session, session.services
        self._transaction, self._link, self._gate = session.transaction, session.link, session.gate
        self._identity, self._judge, self._journal = session.identity, session.judge, session.journal
        self._statements, self._parameters = session.statements, session.parameters

    def _check_no_changes_outside_block(self, what: str) -> None:
        """For what may end an implicit transaction where the proxy can't step in."""
        if self._transaction.changes and not self._transaction.in_block:
            message = f"{what} can't follow a change of policy in one pipeline; send Sync or BEGIN first"
            raise SqlError(FEATURE_NOT_SUPPORTED, message)
