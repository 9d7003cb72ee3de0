"""From what is installed to the owners and privileges that it should have. No I/O."""

import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from policy.sql.builtins import QUERY_FUNCTIONS
from proxy.catalog import functions, relations
from proxy.trust.roles import BUILT_INS, DEFINERS, ENTRIES, INSTALLERS_TABLES, SCHEMAS, TABLES, Service

_CALL = re.compile(r'\b(rolegate\w*)\."?(\w+)"?\(')
_ANY_TYPE = re.compile(r".*_(in|validator)")
"""These take the OID of a type or a function, and run or compile its code."""


class Routine(NamedTuple):
    """One of Rolegate's functions."""

    name: str
    """With its schema."""
    identity: str
    definer: bool
    source: str
    replaces_built_in: bool
    in_view: bool


class Right(NamedTuple):
    privilege: str
    target: str
    """As GRANT names it."""
    grantee: Service | str | None
    """None is PUBLIC."""
    grantable: bool = False


def owner_of(routine: Routine) -> Service:
    """For a SECURITY DEFINER function."""
    return next((role for role, names in DEFINERS.items() if _among(routine.name, names)), Service.READER)


def on_routines(routines: Sequence[Routine]) -> Iterator[Right]:
    public = _with_callees(
        routines, {each.name for each in routines if each.replaces_built_in or each.in_view} | {*ENTRIES[None]}
    )
    tenant = _with_callees(routines, ENTRIES[Service.TENANT])
    for routine in routines:
        target = f"ROUTINE {routine.identity}"
        if routine.name in public:
            yield Right("EXECUTE", target, None)
            continue
        if routine.name in tenant:
            yield Right("EXECUTE", target, Service.TENANT)
        # A function that runs as its caller gives nobody a right.
        if not routine.definer:
            yield Right("EXECUTE", target, Service.READER)


def on_store() -> Iterator[Right]:
    for role, tables in TABLES.items():
        for table, privileges in tables.items():
            yield from (Right(privilege, f"TABLE rolegate.{table}", role) for privilege in privileges)
    for schema, users in SCHEMAS.items():
        yield from (Right("USAGE", f"SCHEMA {schema}", role) for role in users)
    yield Right("CREATE", "SCHEMA rolegate_extensions", Service.STEWARDS)


def for_runner(
    runner: str, readers: Iterable[Right], routines: Sequence[Routine], store: Iterable[tuple[str, bool]]
) -> Iterator[Right]:
    """What `rolegate init` gives. `store` has the relations of the schema `rolegate`, and whether each is a sequence.

    It gets the reader's rights one by one: as a member, it could change the reader's functions.
    """
    yield from (Right(each.privilege, each.target, runner) for each in readers)
    for routine in routines:
        if routine.definer and owner_of(routine) is Service.READER:
            yield Right("EXECUTE", f"ROUTINE {routine.identity}", runner)
    for name, is_sequence in store:
        writing = ("USAGE",) if is_sequence else () if name in INSTALLERS_TABLES else ("INSERT", "UPDATE", "DELETE")
        yield from (Right(privilege, f"TABLE rolegate.{name}", runner) for privilege in ("SELECT", *writing))
        if name == "installation":
            yield Right("UPDATE (extensions)", "TABLE rolegate.installation", runner)
    yield Right("CREATE", "SCHEMA rolegate_anchor", runner)


def on_built_in_relation(name: str, is_open: bool) -> Iterator[Right]:
    """`is_open` says whether PostgreSQL lets ordinary roles read it."""
    if is_open:
        yield Right("SELECT", f"TABLE {name}", Service.READER)
    if is_open or (name != "pg_authid" and isinstance(relations.RULES.get(name), relations.Filtered)):
        yield Right("SELECT", f"TABLE {name}", Service.VIEWS)


def on_built_in_function(name: str, identity: str, volatile: bool) -> Iterator[Right]:
    """For one that PostgreSQL lets ordinary roles call, and PUBLIC has lost."""
    target = f"ROUTINE {identity}"
    roles = [role for role, names in BUILT_INS.items() if _among(name, names)]
    if name in QUERY_FUNCTIONS:
        roles = [] if functions.SUSPECT.fullmatch(name) else [Service.TENANT]
    elif not roles and not _ANY_TYPE.fullmatch(name) and (name in functions.RULES or not volatile):
        roles = [Service.READER]
    yield from (Right("EXECUTE", target, role) for role in roles)


def _with_callees(routines: Sequence[Routine], names: Iterable[str]) -> set[str]:
    calls: dict[str, set[str]] = {}
    for routine in routines:
        if not routine.definer:
            calls.setdefault(routine.name, set()).update(map(".".join, _CALL.findall(routine.source)))
    found, waiting = set(names), list(names)
    while waiting:
        fresh = calls.get(waiting.pop(), set()) - found
        found |= fresh
        waiting += fresh
    return found


def _among(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
