"""Short names for what the parts of a session work with."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from proxy.session.session import Session


class Part:
    def __init__(self, session: "Session") -> None:
        self._session, self._services, self._address = session, session.services, session.address
        self._transaction, self._link, self._identity = session.transaction, session.link, session.identity


class Stage(Part):
    """A part above the gate. It keeps no state, so it can be made when it is needed."""

    def __init__(self, session: "Session") -> None:
        super().__init__(session)
        self._gate, self._judge, self._journal = session.gate, session.judge, session.journal
        self._statements, self._parameters = session.statements, session.parameters
