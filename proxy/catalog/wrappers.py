"""Writes the functions of rolegate_catalog, from the rules and the server's own signatures."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from proxy.catalog import locks
from proxy.catalog.functions import RULES, AdvisoryLock, Converted, Guarded, PrivilegeTest

LOCK_KEYS = {
    1: {1: "{} # rolegate_catalog.lock_mask()"},
    2: {
        1: "{} # rolegate_catalog.high_half(rolegate_catalog.lock_mask())",
        2: "{} # rolegate_catalog.low_half(rolegate_catalog.lock_mask())",
    },
}
"""By the number of arguments."""


@dataclass(frozen=True)
class Overload:
    name: str
    types: Sequence[str]
    parameters: str
    """As in CREATE FUNCTION, with names and OUT parameters."""
    result: str
    volatility: str
    is_strict: bool


def wrappers(overloads: Iterable[Overload]) -> Iterator[str]:
    """Definers come first: a body in the SQL standard's form is bound when its function is created."""
    definers = [locks.BRAKE]
    invokers: list[str] = []
    for overload in overloads:
        rule = RULES.get(overload.name)
        if isinstance(rule, AdvisoryLock):
            guard = "true" if "unlock" in overload.name else "rolegate_catalog.await_lock_room()"
            rule = Guarded(guard, arguments=LOCK_KEYS[len(overload.types)])
        if isinstance(rule, Converted):
            # An overload that takes an OID where the others take a name needs no help.
            applies = overload.types[rule.position - 1] == "text" or overload.name.startswith("lo_")
            arguments = _arguments(overload, {rule.position: rule.expression} if applies else {})
            invokers.append(_invoker(overload, f"pg_catalog.{overload.name}", arguments))
        elif isinstance(rule, PrivilegeTest):
            _privilege_test(overload, rule, definers, invokers)
        elif isinstance(rule, Guarded) and rule.uses_path:
            _definition(overload, rule, definers, invokers)
        elif isinstance(rule, Guarded):
            definers.append(
                _definer(overload, f"pg_catalog.{overload.name}", _arguments(overload, rule.arguments), rule)
            )
    yield from definers
    yield from invokers


def _definition(overload: Overload, rule: Guarded, definers: list[str], invokers: list[str]) -> None:
    """The definer's own path is pinned, so a function in front of it passes the caller's."""
    inner = replace(overload, name=f"_{overload.name}", parameters=", ".join([*overload.types, "path name[]"]))
    by_name = {1: rule.by_name} if rule.by_name and overload.types[0] == "text" else {}
    if not by_name:
        definers.append(_definer(inner, f"pg_catalog.{overload.name}", _arguments(overload, {}), rule))
    arguments = [*_arguments(overload, by_name or {1: rule.prepared}), "pg_catalog.current_schemas(false)"]
    invokers.append(_invoker(overload, f"rolegate_catalog.{inner.name}", arguments))


def _privilege_test(overload: Overload, rule: PrivilegeTest, definers: list[str], invokers: list[str]) -> None:
    names_role = len(overload.types) == rule.arity
    object_position = 2 if names_role else 1
    conversions = {1: "rolegate_catalog.role_named({})"} if names_role and overload.types[0] == "name" else {}
    if rule.by_name and overload.types[object_position - 1] != "oid":
        conversions[object_position] = rule.by_name
    if names_role and not conversions:
        arguments = _arguments(overload, {1: "rolegate_catalog.subject({})", 2: rule.object})
        original = rule.original or f"pg_catalog.{overload.name}"
        inner = replace(overload, name=f"_{overload.name}")
        definers.append(_definer(inner, original, arguments, Guarded(rule.guard)))
    caller = [] if names_role else ["rolegate_catalog.upstream_oid(current_user)"]
    invokers.append(
        _invoker(overload, f"rolegate_catalog._{overload.name}", caller + _arguments(overload, conversions))
    )


def _arguments(overload: Overload, replaced: Mapping[int, str]) -> list[str]:
    return [replaced.get(position, "{}").format(f"${position}") for position in range(1, len(overload.types) + 1)]


def _header(overload: Overload) -> str:
    return (
        f"CREATE OR REPLACE FUNCTION rolegate_catalog.{overload.name}({overload.parameters})"
        f" RETURNS {overload.result} {overload.volatility}"
    )


def _invoker(overload: Overload, function: str, arguments: Sequence[str]) -> str:
    return f"{_header(overload)} LANGUAGE sql RETURN {function}({', '.join(arguments)})"


def _definer(overload: Overload, function: str, arguments: Sequence[str], rule: Guarded) -> str:
    call = rule.result.format(f"{function}({', '.join(arguments)})")
    if overload.result.startswith("SETOF"):
        answer, otherwise = f"RETURN QUERY SELECT * FROM {call};", ""
    elif overload.result == "void":
        answer, otherwise = f"PERFORM {call};", ""
    else:
        answer, otherwise = f"RETURN {call};", "RETURN NULL;"
    return f"""{_header(overload)} {"STRICT" if overload.is_strict else ""}
        LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
        BEGIN
            IF {rule.guard} THEN
                {"PERFORM rolegate_catalog.take_path(path);" if rule.uses_path else ""}
                {answer}
            END IF;
            {otherwise}
        END $body$"""
