"""From a parse tree to what the statement asks for, by name."""

from policy.sql.analysis.borrowing import borrowing
from policy.sql.analysis.draft import Draft
from policy.sql.analysis.statements import add_statement
from policy.sql.statement import Statement
from policy.sql.tree import Node


def analyse(node: Node) -> Statement:
    """Analyse one statement. Raises SqlError if nobody may run it."""
    draft = Draft()
    add_statement(draft, node)
    return draft.finish(borrowing(node))
