"""REVOKE ... CASCADE: which grants rested only on a grant option that is gone."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from policy.model import Grant, Membership

G = TypeVar("G", Grant, Membership)


def passed_on(revoked: Iterable[G], remaining: Sequence[G], allows: Callable[[G, G], bool]) -> set[G]:
    """The grants among `remaining` that go too. `allows(option, grant)` says that `option` lets `grant` be made.

    A grant stays if another option still allows it, but grants that only allow each other in a ring do not.
    """
    doomed: set[G] = set()
    waiting = [grant for grant in revoked if grant.grant_option]
    while waiting:
        option = waiting.pop()
        found = [grant for grant in remaining if grant not in doomed and allows(option, grant)]
        doomed.update(found)
        waiting += [grant for grant in found if grant.grant_option]
    waiting = [grant for grant in remaining if grant.grant_option and grant not in doomed]
    while waiting and doomed:
        option = waiting.pop()
        saved = {grant for grant in doomed if allows(option, grant)}
        doomed -= saved
        waiting += [grant for grant in saved if grant.grant_option]
    return doomed
