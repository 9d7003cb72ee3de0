"""From what a statement asks for by name to needs on objects."""

from typing import NamedTuple

from policy.errors import SqlError
from policy.needs import Demands
from policy.objects import Catalog, CatalogObject
from policy.sql.asks import Access, Act, AnyOf, Ask, Call, Cascade, Code, Create, Fields, Move, Replace, Retype
from policy.sql.resolution import borrowing, cascades, definitions, functions, rows
from policy.sql.resolution.ledger import Ledger
from policy.sql.statement import UNSEEN_CODE, Effect, Statement

_NOTHING = Demands()
_STORES_CODE = frozenset({"CREATE VIEW", "CREATE RULE"})


class Resolution(NamedTuple):
    demands: Demands
    effects: Effect
    """What the code that the statement sets off may do, besides the statement's own effects."""
    implied: Demands = _NOTHING
    """What that code needs, if each of its branches runs. It is for suggestions: only PostgreSQL can enforce it."""


def resolve(statement: Statement, catalog: Catalog, database: CatalogObject) -> Resolution:
    """The result, or the error, is void while `catalog.missing` is not empty."""
    ledger = Ledger(catalog, database, statement.opaque, statement.grows)
    for ask in statement.asks:
        _add(ledger, ask)
    implied = _follow_code(ledger) if ledger.behind else _NOTHING
    borrowing.add_control(ledger, statement.borrowing)
    effects = Effect.NONE if ledger.effects and statement.command in _STORES_CODE else ledger.effects
    return Resolution(Demands(tuple(ledger.needs), ledger.opaque, ledger.grows), effects, implied)


def _add(ledger: Ledger, ask: Ask) -> None:
    match ask:
        case Access():
            rows.add_access(ledger, ask)
        case Call():
            functions.add_call(ledger, ask)
        case Fields():
            functions.add_fields(ledger, ask)
        case AnyOf():
            rows.add_any_of(ledger, ask)
        case Code():
            functions.add_body(ledger, ask.language, ask.source, "a DO block", None)
        case Create():
            definitions.add_create(ledger, ask)
        case Act():
            definitions.add_act(ledger, ask)
        case Replace():
            definitions.add_replace(ledger, ask)
        case Move():
            definitions.add_move(ledger, ask)
        case Retype():
            definitions.add_retype(ledger, ask)
        case Cascade():
            cascades.add_cascade(ledger, ask)


def _follow_code(ledger: Ledger) -> Demands:
    """Go through the function bodies, triggers and policies that the statement reaches, and those that they reach."""
    inner = Ledger(ledger.catalog, ledger.database, None, False)
    inner.behind, inner.in_code = ledger.behind, True
    # A body may well name what doesn't exist, such as a trigger's transition table. That is no reason to ask again.
    absent = ledger.catalog.absent
    while inner.behind:
        step, inner.role, inner.code = inner.behind.pop()
        try:
            if isinstance(step, Statement):
                functions.add_effects(inner, step)
                for ask in step.asks:
                    _add(inner, ask)
            elif isinstance(step, Code):
                functions.add_body(inner, step.language, step.source, inner.code, inner.role)
            else:
                rows.add_linked(inner, step)
        except SqlError:
            inner.unseen(inner.code)
    borrowing.add_control(inner, None)
    ledger.catalog.absent = absent
    ledger.effects |= inner.effects
    if inner.effects & Effect.PROCEDURAL:
        ledger.opaque = ledger.opaque or inner.opaque
    if ledger.calls and (inner.grows or inner.effects & UNSEEN_CODE == UNSEEN_CODE):
        ledger.grows = True
    return Demands(tuple(need for need in inner.needs if need.of_role is None), inner.opaque, inner.grows)
