"""What the stages of the slow path work with. They keep no state, so each is made when it is needed."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from proxy.session.session import Session


class Stage:
    def __init__(self, session: "Session") -> None:
        self._session, self._services = session, session.services
        self._transaction, self._link, self._gate = session.transaction, session.link, session.gate
        self._identity, self._judge, self._journal = session.identity, session.judge, session.journal
        self._statements, self._parameters = session.statements, session.parameters
