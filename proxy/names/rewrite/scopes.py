"""Which unqualified relation names mean a WITH query."""

from typing import Any

from policy.sql.tree import Node


def references_to_ctes(statement: Node, names: frozenset[str]) -> set[int]:
    """The `id` of each RangeVar that means a WITH query with one of `names`."""
    found = set()
    pending: list[tuple[Any, frozenset[str]]] = [(statement, frozenset())]
    while pending:
        value, visible = pending.pop()
        if type(value) is list:
            pending.extend((item, visible) for item in value)
        elif type(value) is dict:
            reference = value.get("RangeVar")
            if reference and "schemaname" not in reference and reference["relname"] in visible:
                found.add(id(reference))
            if clause := value.get("withClause"):
                queries = [query["CommonTableExpr"] for query in clause["ctes"]]
                if clause.get("recursive"):
                    visible |= names.intersection(query["ctename"] for query in queries)
                for query in queries:
                    pending.append((query, visible))
                    visible |= names & {query["ctename"]}
            pending.extend((child, visible) for key, child in value.items() if key != "withClause")
    return found
