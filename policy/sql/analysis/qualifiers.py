"""The qualified column names in a statement, any of which may be a call: `x.f` can mean `f(x)`."""

from policy.objects import Lookup
from policy.sql.analysis.calls import add_fields
from policy.sql.analysis.draft import Draft, relation
from policy.sql.analysis.scope import alias_of
from policy.sql.asks import Fields
from policy.sql.tree import Node

_ANY_NAME = ""


def add_qualified(draft: Draft, names: dict[str, set[str]], tables: list[Node], others: list[Node]) -> None:
    """`names` are by qualifier. Scope is left aside: a qualifier may mean any FROM item that has its name."""
    relations: dict[str, set[Lookup]] = {}
    unknown = {"old", "new"}
    for table in tables:
        alias = table.get("alias")
        name = table["relname"] if alias is None else alias["aliasname"]
        relations.setdefault(name, set()).add(relation(table))
        if alias is not None and "colnames" in alias:
            unknown.add(name)
    unknown.update(alias_of(item) for item in others)
    # A function in FROM may give a single value. Without an alias it is named by rules that aren't followed here.
    scalars = {_function_alias(item) for item in others if "RangeFunction" in item}
    for qualifier, fields in names.items():
        row = qualifier not in scalars and _ANY_NAME not in scalars
        known = relations.get(qualifier, ()) if row and qualifier not in unknown else ()
        add_fields(draft, Fields(frozenset(fields), frozenset(known), row, draft.deferred))


def _function_alias(item: Node) -> str:
    fields = item["RangeFunction"]
    plain = "alias" in fields or "FuncCall" in fields["functions"][0]["List"]["items"][0]
    return alias_of(item) if plain else _ANY_NAME
