"""What reading and writing a relation needs: of the relation, and of what its definition brings into play."""

from typing import NamedTuple

from policy.objects import CatalogObject, Link, Space, Via
from policy.privileges import PRIVILEGES, ObjectType, Privilege
from policy.sql.asks import Access, AnyOf, Mention
from policy.sql.builtins import SYSTEM_COLUMNS
from policy.sql.resolution.functions import add_function
from policy.sql.resolution.ledger import Ledger, read_only

_ALL_GIVEN = 1 << 16


class Use(NamedTuple):
    relation: CatalogObject
    privilege: Privilege
    role: int | None = None
    """The owner of the view or the rule through which the relation is reached."""
    given: frozenset[str] | int = _ALL_GIVEN
    defaulted: frozenset[str | int] = frozenset()
    locks: bool = False
    copies: bool = False


def add_access(ledger: Ledger, access: Access) -> None:
    for relation in ledger.find(access.relation):
        if access.mentions and not any(_means(ledger, mention, relation) for mention in access.mentions):
            continue
        if relation.traits.linked or relation.database is None or relation.type is not ObjectType.TABLE:
            use = Use(relation, access.privilege, None, access.given, access.defaulted, access.locks, access.copies)
            add_uses(ledger, [use])
        else:
            ledger.need(access.privilege, relation)


def _means(ledger: Ledger, mention: Mention, relation: CatalogObject) -> bool:
    if not mention.whole_row and not _has_column(relation, mention.name):
        return False
    for source in mention.nearer.sources:
        found = ledger.find(source)
        if found and all(_has_column(nearer, mention.name) for nearer in found):
            return False
    return True


def _has_column(source: CatalogObject, name: str) -> bool:
    return name in source.columns or (name in SYSTEM_COLUMNS and source.type is ObjectType.TABLE)


def add_uses(ledger: Ledger, pending: list[Use]) -> None:
    while pending:
        use = pending.pop()
        relation = use.relation
        if relation.database is None:
            if use.privilege is not Privilege.SELECT:
                raise read_only(relation)
            continue
        # For an index or a type, or a write to a sequence, PostgreSQL has a better error than ours.
        if use.privilege not in PRIVILEGES.get(relation.type, ()) or relation.kind in ("i", "I"):
            continue
        ledger.need(use.privilege, relation, of_role=use.role)
        if relation.traits.linked and relation.kind != "m" and ledger.first_time((use, ledger.role)):
            for used in ledger.catalog.related(Space.USES, relation):
                if used.link is not None:
                    pending += _follow(ledger, use, used, used.link)
            if use.locks and relation.kind == "v" and _rights_are_known(relation):
                locked = ledger.catalog.related(Space.LOCKED, relation)
                pending += [Use(under, Privilege.UPDATE, _role_of(relation), locks=True) for under in locked]


def _follow(ledger: Ledger, use: Use, used: CatalogObject, link: Link) -> list[Use]:
    """The further uses that one part of a relation's definition makes."""
    command = "SELECT" if use.locks else use.privilege.value
    if link.via is Via.QUERY:
        return _through_view(ledger, use, used, link)
    if link.via is Via.DEFAULT:
        if not _takes_default(use, link):
            return []
    elif command not in link.commands or (use.copies and link.via is Via.RULE):
        return []
    if link.via in (Via.TRIGGER, Via.POLICY):
        # A trigger's function needs no EXECUTE, and whether a policy applies depends on the role.
        ledger.behind.append((used, ledger.role, f"a {link.via} on {use.relation.name}"))
    elif used.type is ObjectType.FUNCTION:
        add_function(ledger, used, named=False)
    elif link.via is Via.DEFAULT:
        if used.database is not None and (used.parent is None or used.parent.oid != use.relation.oid):
            ledger.need(Privilege.USAGE, used, Privilege.UPDATE)
    elif use.relation.owner is not None:
        return [Use(used, Privilege(privilege), use.relation.owner) for privilege in link.privileges]
    return []


def _takes_default(use: Use, link: Link) -> bool:
    if link.column in use.defaulted or link.position in use.defaulted:
        return True
    if use.privilege is not Privilege.INSERT:
        return False
    return link.position >= use.given if isinstance(use.given, int) else link.column not in use.given


def _through_view(ledger: Ledger, use: Use, used: CatalogObject, link: Link) -> list[Use]:
    view = use.relation
    if use.locks or not _rights_are_known(view):
        return []
    role = _role_of(view)
    passes_on = use.privilege is not Privilege.SELECT and use.privilege not in view.traits.instead
    if passes_on and used.type is not ObjectType.FUNCTION and link.position == 0:
        same_names = isinstance(use.given, frozenset) and view.columns <= used.columns
        return [Use(used, use.privilege, role, use.given if same_names else _ALL_GIVEN)]
    if use.privilege is Privilege.INSERT and not (passes_on and view.traits.check_option):
        return []
    if used.type is ObjectType.FUNCTION:
        add_function(ledger, used, named=True)
        return []
    return [Use(used, Privilege(name), role, locks=name == "UPDATE") for name in link.privileges]


def _role_of(view: CatalogObject) -> int | None:
    """Whose rights a view reads with, if not the session's."""
    return None if view.traits.invoker else view.owner


def _rights_are_known(view: CatalogObject) -> bool:
    """Of an owner that is no role of the account, only PostgreSQL knows the rights."""
    return view.owner is not None or view.traits.invoker or view.temporary


def add_query_of(ledger: Ledger, view: CatalogObject) -> None:
    """What refreshing a materialized view needs of its owner."""
    if view.traits.linked and view.owner is not None:
        for used in ledger.catalog.related(Space.USES, view):
            ledger.behind.append((used, view.owner, f"materialized view {view.name}"))
            if used.type is not ObjectType.FUNCTION:
                add_uses(ledger, [Use(used, Privilege.SELECT, view.owner)])


def add_linked(ledger: Ledger, used: CatalogObject) -> None:
    """What a trigger or a policy uses."""
    if used.type is ObjectType.FUNCTION:
        add_function(ledger, used, named=False, checked=used.link is None or used.link.via is not Via.TRIGGER)
    else:
        add_uses(ledger, [Use(used, Privilege.SELECT)])


def add_any_of(ledger: Ledger, ask: AnyOf) -> None:
    pending: list[tuple[CatalogObject, int | None]] = [(relation, None) for relation in ledger.find(ask.relation)]
    while pending:
        relation, role = pending.pop()
        privileges = [privilege for privilege in ask.privileges if privilege in PRIVILEGES.get(relation.type, ())]
        if not privileges or (relation.database is None and Privilege.SELECT in privileges):
            continue
        ledger.need(privileges[0], relation, *privileges[1:], of_role=role)
        # Locking a view locks the tables and views under it.
        role = _role_of(relation)
        if relation.kind == "v" and (role or relation.traits.invoker) and ledger.first_time((ask, relation.oid)):
            for used in ledger.catalog.related(Space.USES, relation):
                if used.link and used.link.via is Via.QUERY and used.type in _LOCKABLE and used.kind != "m":
                    pending.append((used, role))


_LOCKABLE = (ObjectType.TABLE, ObjectType.VIEW)
