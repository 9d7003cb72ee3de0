import base64
import struct

import pytest
from psycopg import sql

from policy.errors import SqlError
from proxy.login.scram import Exchange, Verifier, make_verifier
from proxy.wire.scram import derive_keys, stored_key

PASSWORDS = [
    "plain",
    "tab\tinside",
    "I\N{SOFT HYPHEN}X",
    "\N{SOFT HYPHEN}",
    "\N{ROMAN NUMERAL NINE}",
    "a\N{ZERO WIDTH SPACE}b\N{NO-BREAK SPACE}c",
    "e\N{COMBINING ACUTE ACCENT}",
    "\N{ROMAN NUMERAL NINE}\a",
    "\N{ROMAN NUMERAL NINE}\N{GRINNING FACE}",
    "\N{ARABIC LETTER ALEF}\N{FULLWIDTH DIGIT ONE}",
    "\N{ARABIC LETTER ALEF}\N{FULLWIDTH DIGIT ONE}\N{ARABIC LETTER BEH}",
    "a\N{COMBINING GRAVE TONE MARK}",
]


def test_passwords_hash_as_in_postgresql(cluster):
    with cluster.connect() as connection, connection.transaction(force_rollback=True):
        connection.execute("CREATE ROLE hashed")
        for password in PASSWORDS:
            connection.execute(sql.SQL("ALTER ROLE hashed PASSWORD {}").format(password))
            [text] = connection.execute("SELECT rolpassword FROM pg_authid WHERE rolname = 'hashed'").fetchone()
            theirs = Verifier.parse(text)
            client_key, server_key = derive_keys(password, theirs.salt, theirs.iterations)
            assert str(Verifier(4096, theirs.salt, stored_key(client_key), server_key)) == text, ascii(password)


def test_each_verifier_has_its_own_salt():
    assert Verifier.parse(make_verifier("same")).salt != Verifier.parse(make_verifier("same")).salt


@pytest.mark.parametrize("text", ["", "md5" + "0" * 32, "SCRAM-SHA-256$4096:!$a:b", "SCRAM-SHA-256$x:AA==$AA==:AA=="])
def test_other_kinds_of_password_are_no_verifier(text):
    assert Verifier.parse(text) is None


@pytest.mark.parametrize(
    ("mechanism", "first", "sqlstate"),
    [
        (b"SCRAM-SHA-1", b"n,,n=,r=a", "08P01"),
        (b"SCRAM-SHA-256-PLUS", b"n,,n=,r=a", "08P01"),
        (b"SCRAM-SHA-256-PLUS", b"p=tls-unique,,n=,r=a", "08P01"),
        (b"SCRAM-SHA-256", b"p=tls-server-end-point,,n=,r=a", "08P01"),
        (b"SCRAM-SHA-256", b"n,,n=,r=", "08P01"),
        (b"SCRAM-SHA-256", b"n,a=other,n=,r=a", "0A000"),
        (b"SCRAM-SHA-256", b"n,,m=x,n=,r=a", "0A000"),
    ],
)
def test_a_bad_first_message_is_refused(mechanism, first, sqlstate):
    exchange = Exchange(Verifier.decoy(b"secret", "name"), b"binding")
    with pytest.raises(SqlError) as refusal:
        exchange.challenge(*exchange.choose(mechanism + b"\0" + struct.pack("!I", len(first)) + first))
    assert refusal.value.sqlstate == sqlstate


def test_a_proof_from_another_exchange_is_refused():
    first, second = (Exchange(Verifier.decoy(b"secret", "name"), None) for _ in range(2))
    nonce = first.challenge(b"SCRAM-SHA-256", b"n,,n=,r=a").split(b",")[0]
    second.challenge(b"SCRAM-SHA-256", b"n,,n=,r=a")
    final = b"c=biws," + nonce + b",p=" + base64.b64encode(bytes(32))
    assert first.conclude(final) is None
    with pytest.raises(SqlError, match="malformed"):
        second.conclude(final)
