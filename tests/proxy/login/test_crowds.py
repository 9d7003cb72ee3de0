"""The throttle, the lobby and the seats."""

import asyncio
import subprocess
import sys
from types import SimpleNamespace

import pytest

from policy.errors import SqlError
from proxy.login.lobby import Lobby
from proxy.login.origins import is_loopback, origin_of
from proxy.login.seats import Seats
from proxy.login.throttle import Throttle

ACME = SimpleNamespace(id=1, name="acme")


class Clock:
    now = 1000.0

    def __call__(self) -> float:
        return self.now


def test_the_delay_grows_to_a_bound_and_is_forgotten():
    throttle = Throttle(3, clock := Clock())
    delays = []
    for _ in range(11):
        delays.append(throttle.delay("here", "ann"))
        throttle.failed("here", "ann")
        clock.now += 2
    assert delays == [0, 0, 0, 0, 0, 0.125, 0.25, 0.5, 1, 1, 1]
    assert throttle.delay("elsewhere", "ann") == throttle.delay("here", "bob") == 0
    clock.now += 60
    assert throttle.delay("here", "ann") == 0


def test_trying_many_names_is_throttled_too():
    throttle = Throttle(3, Clock())
    for number in range(100):
        throttle.failed("here", f"user {number}")
    assert throttle.delay("here", "another") > 0


def test_parallel_guesses_queue_but_nobody_waits_past_the_bound():
    throttle = Throttle(3, Clock())
    for _ in range(10):
        throttle.failed("here", "ann")
    delays = [throttle.delay("here", "ann") for _ in range(500)]
    assert delays[:3] == pytest.approx([1, 1.05, 1.1])
    assert max(delays) == 3


def test_an_ipv6_network_is_one_origin():
    assert origin_of("2001:db8::1") == origin_of("2001:db8::2") != origin_of("2001:db8:0:1::1")
    assert origin_of("::ffff:192.0.2.1") == "192.0.2.1"


def test_only_loopback_addresses_count_as_this_host():
    assert all(map(is_loopback, ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"]))
    assert not any(map(is_loopback, ["192.0.2.1", "::ffff:192.0.2.1", "fe80::1%eth0", "::2"]))


async def test_a_flood_only_turns_out_its_own_connections():
    lobby = Lobby(4)
    honest, *flood = [asyncio.create_task(asyncio.sleep(60)) for _ in range(11)]
    lobby.enter("honest", honest)
    for login in flood:
        lobby.enter("flood", login)
    assert [bool(login.cancelling()) for login in (honest, *flood)] == [False] + [True] * 7 + [False] * 3
    for login in honest, *flood:
        login.cancel()


def test_a_refused_login_holds_no_seat():
    seats = Seats(None, overall=1, per_account=1)
    leave = seats.take(SimpleNamespace(id=2, name="other"))
    with pytest.raises(SqlError, match="too many clients"):
        seats.take(ACME)
    leave()
    seats.take(ACME)


def test_a_killed_workers_seats_are_free_at_once(tmp_path):
    program = (
        "import pathlib, sys, types; from proxy.login.seats import Seats;"
        "Seats(pathlib.Path(sys.argv[1]), 2, 1).take(types.SimpleNamespace(id=1, name='acme'));"
        "print(flush=True); input()"
    )
    seats = Seats(tmp_path, overall=2, per_account=1)
    with subprocess.Popen(
        [sys.executable, "-c", program, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as worker:
        assert worker.stdout.readline()
        with pytest.raises(SqlError, match='account "acme"'):
            seats.take(ACME)
        worker.kill()
    seats.take(ACME)
