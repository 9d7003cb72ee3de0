"""The password check. It looks and lasts the same whether the account, the user or only the password is wrong."""

from dataclasses import dataclass

from policy.errors import SqlError
from policy.login import split_login
from policy.model import Account, User, fold
from proxy.login.scram import Exchange, Verifier
from proxy.store import Store
from proxy.wire.messages import PROTOCOL_VIOLATION
from proxy.wire.startup import Authentication, authentication
from proxy.wire.stream import Stream

INVALID_PASSWORD = "28P01"

_MAX_MESSAGE = 2048


@dataclass(frozen=True, slots=True)
class Claim:
    """Who a client says it is."""

    text: str
    account: str
    user: str
    role: str | None

    @classmethod
    def of(cls, text: str, default_account: str) -> "Claim":
        try:
            return cls(text, *split_login(text, default_account))
        except SqlError:
            return cls(text, "", text, None)

    @property
    def name(self) -> str:
        """The same for all the spellings that would mean one user."""
        return f"{fold(self.account)}:{fold(self.user)}"

    def look_up(self, store: Store) -> tuple[Account | None, User | None]:
        account = store.account_named(self.account)
        return account, account.user_named(self.user) if account else None

    def refusal(self) -> SqlError:
        return SqlError(INVALID_PASSWORD, f'password authentication failed for user "{self.text}"')


async def check_password(
    client: Stream, claim: Claim, user: User | None, secret: bytes, binding: bytes | None
) -> bytes | None:
    """Run the exchange up to the verdict. Returns the messages that accept the client, unsent, or else None."""
    # The decoy is built and a verifier is parsed either way, so that the time taken says nothing.
    decoy = Verifier.decoy(secret, claim.name)
    decoy_text = str(decoy)
    exchange = Exchange(Verifier.parse(user.verifier if user else decoy_text) or decoy, binding)
    client.write(authentication(Authentication.SASL, exchange.mechanisms))
    mechanism, client_first = exchange.choose(await _response(client))
    if client_first is None:
        client.write(authentication(Authentication.SASL_CONTINUE))
        client_first = await _response(client)
    client.write(authentication(Authentication.SASL_CONTINUE, exchange.challenge(mechanism, client_first)))
    server_final = exchange.conclude(await _response(client))
    if server_final is None:
        return None
    return authentication(Authentication.SASL_FINAL, server_final) + authentication(Authentication.OK)


async def _response(client: Stream) -> bytes:
    type, body = await client.read_message(_MAX_MESSAGE)
    if type != b"p":
        raise SqlError(PROTOCOL_VIOLATION, f"expected SASL response, got message type {type[0]}")
    return body
