"""What a statement asks of the policy."""

from dataclasses import dataclass, field

from policy.objects import CatalogObject
from policy.privileges import Privilege


@dataclass(frozen=True, slots=True)
class Need:
    """One privilege on one object.

    A DATABASE privilege may be asked of an object in the database, as in DROP TABLE of a table: the object's owner
    meets it too. CREATE privileges and TEMPORARY are asked of the database or of the schema that is created in.
    """

    privilege: Privilege
    object: CatalogObject
    alternatives: tuple[Privilege, ...] = ()
    """Any of these will do in place of `privilege`."""
    primary_only: bool = False
    """Creating is authorised by the primary role alone."""
    of_role: int | None = None
    """Asked of this role and not of the session: what a view reads is asked of its owner."""
    overloads: tuple[CatalogObject, ...] = ()
    """Other functions that the call may mean. The privilege on any will do, and PostgreSQL checks the exact one."""
    cascade: tuple[CatalogObject, ...] = ()
    """The object only goes with these, which are dropped by name. In one database, control of them all will do."""
    obstacle: str = field(default="", compare=False)
    """Why the statement needs control, where a lesser privilege usually does."""


@dataclass(frozen=True, slots=True)
class Demands:
    """Everything about a statement that the decision rests on."""

    needs: tuple[Need, ...] = ()
    opaque: str | None = None
    """Names the code that the statement runs or defines and that can't be seen into, such as `a DO block`."""
    grows: bool = False
    """It does more than read and delete, which a RESTRICTED account may not."""
