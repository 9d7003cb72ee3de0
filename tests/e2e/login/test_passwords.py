"""Who gets in, what a stranger can learn, and how guessing and crowding are limited."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg import sql

from tests.support.waiting import eventually
from tests.support.wire import WireClient, fields, sqlstates, types


def attempt(gate, login, password, database="shop", source=None, **options):
    with WireClient(gate.port, source=source) as client:
        return client.log_in(login, password, database, **options)


def salt(replies) -> bytes:
    return base64.b64decode(replies[1][1].split(b",")[1][2:])


def test_every_spelling_of_a_login_works(tenant):
    tenant.user("Ann", "first", "second")
    for spelling, role in (":ann", "first"), ("#ANN", "first"), (":Ann:second", "second"), ("#ann#SECOND", "second"):
        with tenant.gate.connect(tenant.name.upper() + spelling, tenant.password, "shop") as connection:
            assert connection.execute("SELECT current_user, current_role").fetchone() == ("Ann", role)


def test_a_stranger_sees_the_same_replies_whoever_exists(tenant):
    tenant.admin.execute("CREATE USER locked IDENTIFIED BY 'x' LOCK; CREATE USER bare; CREATE ROLE reader")
    names = ["admin", "nobody", "locked", "bare", "reader", "admin:no_role", "admin:a:b", ""]
    seen = set()
    for login in [*map(tenant.login, names), "no_account:admin", "nobody"]:
        replies = attempt(tenant.gate, login, "", "no_database", "127.0.1.1", options="-c role=none -c nonsense")
        challenge = replies[1][1]
        error = replies[2][1].replace(f'"{login}"'.encode(), b"")
        seen.add((types(replies), replies[0], len(challenge), len(salt(replies)), challenge.split(b",")[2], error))
    assert len(seen) == 1
    assert fields(error)["C"] == "28P01"


@pytest.mark.parametrize("user", ["admin", "nobody"])
def test_a_salt_is_the_same_at_every_worker_and_in_every_spelling(guest, user):
    spellings = [f"{guest.name}:{user}", f"{guest.name}#{user}".upper(), f"{guest.name}:{user}:role"] * 4
    salts = {salt(attempt(guest.gate, login, "", source=f"127.0.2.{n}")) for n, login in enumerate(spellings, 1)}
    assert len(salts) == 1
    assert salt(attempt(guest.gate, guest.login("somebody"), "")) not in salts


def test_a_bare_name_has_the_salt_of_its_full_spelling(gate):
    assert salt(attempt(gate, "ghost", "")) == salt(attempt(gate, "sys:ghost", ""))


def test_only_the_right_password_reveals_why_a_login_fails(tenant):
    tenant.admin.execute(f"CREATE USER locked IDENTIFIED BY '{tenant.password}' LOCK; CREATE ROLE other")
    for user, database, sqlstate in (
        ("locked", "shop", "28000"),
        ("admin:other", "shop", "28000"),
        ("admin", "x", "3D000"),
    ):
        assert sqlstates(attempt(tenant.gate, tenant.login(user), tenant.password, database)) == [sqlstate]


def test_a_password_that_changes_during_the_login_no_longer_works(tenant):
    tenant.user("ann")

    class Interrupted(WireClient):
        def send(self, *parts):
            if b",p=" in parts[0]:
                tenant.admin.execute("ALTER USER ann IDENTIFIED BY 'another'")
            super().send(*parts)

    with Interrupted(tenant.gate.port) as client:
        assert sqlstates(client.log_in(tenant.login("ann"), tenant.password, "shop")) == ["28P01"]


def test_a_password_is_normalised_as_libpq_does_it(tenant):
    tenant.admin.execute(
        sql.SQL("CREATE USER ann IDENTIFIED BY {}").format("\N{ROMAN NUMERAL NINE}\N{NO-BREAK SPACE}é")
    )
    tenant.gate.connect(tenant.login("ann"), "IX e\N{COMBINING ACUTE ACCENT}", "shop").close()


def test_guessing_is_slowed_but_the_real_user_still_gets_in(tenant):
    def guess(password):
        start = time.monotonic()
        return sqlstates(attempt(tenant.gate, tenant.login(), password, source="127.0.3.1")), time.monotonic() - start

    with ThreadPoolExecutor(12) as pool:
        assert all(result == ["28P01"] for result, _ in pool.map(guess, "abcdefghijkl"))
        wrong, right = pool.map(guess, ["wrong", tenant.password])
    assert (wrong[0], right[0]) == (["28P01"], [])
    assert min(wrong[1], right[1]) > 0.9


def test_the_limits_on_sessions_hold_across_workers(guarded, guest, new_tenant):
    def refusal(tenant):
        replies = attempt(guarded, tenant.login(), tenant.password)
        return sqlstates(replies), fields(replies[-1][1]).get("M")

    def seated(tenant, worker):
        # A session that has just been closed may hold its seat for a moment longer.
        try:
            return guarded.connect_to(worker, tenant.login(), tenant.password, "shop")
        except psycopg.OperationalError:
            return None

    other = new_tenant(guarded)
    workers = guarded.workers()
    held = [eventually(lambda n=n: seated(guest, workers[n % 2])) for n in range(4)]
    try:
        assert refusal(guest) == (["53300"], f'too many connections for account "{guest.name}"')
        assert sqlstates(attempt(guarded, guest.login(), "wrong")) == ["28P01"]
        held += [eventually(lambda worker=worker: seated(other, worker)) for worker in workers]
        assert refusal(other) == (["53300"], "sorry, too many clients already")
        held.pop(0).close()
        held.append(eventually(lambda: seated(other, workers[1])))
    finally:
        for connection in held:
            connection.close()


def test_logins_are_counted_by_result(gate, tenant):
    def count(result):
        return gate.metrics().total("rolegate_logins_total", result=result)

    before = count("ok"), count("failed")
    tenant.connect()
    attempt(gate, "never_a_label:x", "wrong")
    eventually(lambda: (count("ok"), count("failed")) == (before[0] + 1, before[1] + 1))
    assert "never_a_label" not in gate.metrics().text
