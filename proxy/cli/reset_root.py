"""`rolegate reset-root`: the way back in for an operator, who can write the policy store anyway."""

import secrets
from collections.abc import Callable
from dataclasses import replace

from policy.model import SYSTEM_ACCOUNT
from proxy.login.scram import make_verifier
from proxy.store import StartupError, Store
from proxy.store.store import ROOT


async def reset_root(store: Store, given: str | None, report: Callable[[str], None]) -> None:
    password = given or secrets.token_urlsafe(18)
    verifier = make_verifier(password)
    async with store.change(None, [SYSTEM_ACCOUNT]) as change:
        system = change.accounts.get(SYSTEM_ACCOUNT)
        root = system.user_named(ROOT) if system else None
        if system is None or root is None:
            raise StartupError(f'the account "{SYSTEM_ACCOUNT}" has no user "{ROOT}"')
        users = {**system.users, root.id: replace(root, verifier=verifier, locked=False)}
        change.write({system.id: replace(system, users=users)}, (), [{"statement": "rolegate reset-root"}])
    # The password is committed, so it is printed even if the wait for the workers fails.
    report(f"The password of root is {'the one that was given' if given else f'{password} (it is not shown again)'}.")
    await change.publish()
