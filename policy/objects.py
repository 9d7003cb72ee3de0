"""What the rules know of PostgreSQL's catalog.

The rules can't ask PostgreSQL. They ask a `Catalog`, which notes each question that it can't answer yet. The proxy
fetches those answers and runs the rule again, until nothing is missing.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from policy.privileges import ObjectType


@dataclass(frozen=True, slots=True)
class CatalogObject:
    """A database, a schema or something in a schema."""

    type: ObjectType
    name: str
    database: int | None
    """None for what is built in or belongs to an extension."""
    owner: int | None
    """The owning role's id."""
    schema: str | None = None
    """The client's name for the schema."""
    schema_key: int | None = None
    key: int | None = None
    """What grants refer to. Unlike the OID it survives a dump and restore. Temporary objects have none."""
    oid: int = 0
    kind: str = ""
    """pg_class.relkind, pg_proc.prokind or pg_type.typtype."""
    arguments: str | None = None
    """A function's argument types, as in `integer, text`."""
    temporary: bool = False
    parent: "CatalogObject | None" = None
    """The table of an index, or of a sequence that a column owns."""
    columns: frozenset[str] = frozenset()
    """A relation's columns, or those that a function returns."""
    upstream_schema: str = field(default="", compare=False, repr=False)
    """For a relation or a type that was found by name."""
    traits: "Traits" = field(default_factory=lambda: Traits(), repr=False)
    link: "Link | None" = field(default=None, compare=False, repr=False)
    """In an answer from `Space.USES` or `Space.DEPENDENTS`, how this object is tied to the one asked about."""

    def __hash__(self) -> int:
        return hash((self.oid, self.name))


class Traits(NamedTuple):
    """What decides the further needs of a statement that uses a relation or a function."""

    linked: bool = False
    """`Space.USES` may have something for this relation."""
    invoker: bool = False
    """A view or a function that runs with its caller's rights."""
    row_security: bool = False
    check_option: bool = False
    instead: tuple[str, ...] = ()
    """The commands that a view's own triggers or rules carry out."""
    fewest_arguments: int = 0
    most_arguments: int | None = None
    takes_row: bool = False
    """A row can be the function's first argument."""
    language: str = ""
    source: str = ""


class Via(StrEnum):
    QUERY = "query"
    """The definition of a view."""
    RULE = "rule"
    DEFAULT = "default"
    CHECK = "check"
    """A check constraint, an index expression or a generated column."""
    TRIGGER = "trigger"
    POLICY = "policy"
    DEPENDENT = "dependent"
    """It goes only with CASCADE."""
    PART = "part"
    """It goes even without, as a partition does."""


class Link(NamedTuple):
    via: Via
    commands: tuple[str, ...] = ()
    """The commands on the relation that bring a rule, a check, a trigger or a policy into play."""
    privileges: tuple[str, ...] = ()
    """What a view, a rule or a policy does to a relation; or what dropping a dependent by name takes."""
    column: str = ""
    position: int = 0
    """For a default, its column's place from 0. For a view, 0 marks the relation that writes go to."""


class Space(StrEnum):
    RELATION = "relation"
    FUNCTION = "function"
    """Every overload that the name can reach."""
    SIGNATURE = "signature"
    """The one function with `Lookup.arguments`."""
    OPERATOR = "operator"
    """The functions behind every operator that the name can reach."""
    TYPE = "type"
    SCHEMA = "schema"
    """The schema called `Lookup.name`; with an empty name, the one in which an unqualified CREATE lands."""
    CONTENTS = "contents"
    """Every schema, table, view, sequence, function and type of `Lookup.database`."""
    MEMBER = "member"
    """Not empty if the schema has anything of this name, be it an operator, a collation or the like.

    With an empty name: if it has any extension.
    """
    CODE_BY_NAME = "code by name"
    """A function that may run tenant code, or a type that may come to, among what the name can lead to.

    `arguments` holds the name's kind, and the OID of the relation that it would go into.
    """
    DEPENDENTS = "dependents"
    """What dropping the object whose OID is `name` takes with it. `arguments` holds its type, and which part goes."""
    # For the rest, `Lookup.name` is a relation's OID.
    USES = "uses"
    """What its definition reads, writes and calls."""
    LOCKED = "locked"
    """The relations whose rows are locked with a view's."""
    REFERRERS = "referrers"
    """The tables that TRUNCATE ... CASCADE empties with it."""
    SEQUENCES = "sequences"
    """The sequences that its columns own."""
    INLETS = "inlets"
    """The relations, itself among them, through which a grant or a rule lets others write to a view."""
    CODE = "code"
    """A function that may run tenant code, among those that it holds. `arguments` holds how far to look."""
    RUNS_AS_OWNER = "runs as owner"
    """Not empty if code can run with the rights of its owner."""


class Lookup(NamedTuple):
    """A question for the catalog.

    With `database`, schema names are the client's. Without, they are as in the text that is sent upstream, and no
    schema means the session's search path. An empty schema is the one in which an unqualified CREATE lands.
    """

    space: Space
    name: str = ""
    schema: str | None = None
    database: int | None = None
    arguments: tuple[str, ...] | None = None


Known = dict[Lookup, tuple[CatalogObject, ...]]
"""Answers from the catalog."""


class Sealed(tuple[CatalogObject, ...]):
    """An empty answer for a name that leads out of the account. PostgreSQL would not call it missing, so we must."""


@dataclass(slots=True)
class Catalog:
    """The answers so far. While `missing` is not empty, any result or error that came from using it is void."""

    known: dict[Lookup, tuple[CatalogObject, ...]] = field(default_factory=dict)
    missing: set[Lookup] = field(default_factory=set)
    absent: bool = False
    """Whether a known answer was "nothing", which may have changed since."""

    def find(self, lookup: Lookup) -> tuple[CatalogObject, ...]:
        found = self.known.get(lookup)
        if found is None:
            self.missing.add(lookup)
            return ()
        if not found:
            self.absent = True
        return found

    def find_any(self, lookup: Lookup) -> tuple[CatalogObject, ...]:
        """Like `find`, where "nothing" is an ordinary answer."""
        found = self.known.get(lookup)
        if found is None:
            self.missing.add(lookup)
            return ()
        return found

    def related(self, space: Space, relation: CatalogObject) -> tuple[CatalogObject, ...]:
        return self.find_any(Lookup(space, str(relation.oid)))
