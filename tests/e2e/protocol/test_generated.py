"""Generated sequences of messages, with denials mixed in. ROLEGATE_TEST_TRANSCRIPTS sets how many seeds are tried."""

import os
import random

import pytest

from tests.support import wire
from tests.support.twins import DENIED, Twins

SEEDS = int(os.environ.get("ROLEGATE_TEST_TRANSCRIPTS", "200"))
BATCHES = 4
NAMES = ["", "", "", "a", "b"]
FORGET_COPY = wire.SYNC + wire.close(b"S") + wire.SYNC
"""Or a later Bind would start a COPY that gets no data."""


def statement(dice: random.Random, twins: Twins) -> str:
    key = dice.randrange(6)
    groups = {
        6: [
            f"SELECT {key}",
            "SELECT generate_series(1, 3)",
            "SELECT * FROM public.items ORDER BY id",
            f"INSERT INTO items VALUES ({key}, 'é')",
            f"UPDATE public.items SET label = 'new' WHERE id = {key} RETURNING id",
            f"DELETE FROM items WHERE id = {key}",
            "COPY (SELECT id FROM items ORDER BY id) TO STDOUT",
            "",
        ],
        2: [DENIED, f"SELECT id FROM public.items WHERE id IN (SELECT id + {key} FROM vault.secrets) ORDER BY id"],
        1: ["SELECT 1 / 0", "SELEC 1", "SELECT * FROM public.nothing", "SELECT nothing FROM public.items"],
        4: ["BEGIN", "BEGIN", "COMMIT", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s", "COMMIT AND CHAIN"],
        3: [
            f"SET ROLE {twins.keeper}",
            f"SET LOCAL ROLE {twins.keeper}",
            "RESET ROLE",
            "SET search_path = nowhere, public",
            "SET LOCAL search_path = nowhere",
            "RESET search_path",
            f"SET application_name = 'app{key}'",
            "DO $$BEGIN RAISE NOTICE 'hello'; END$$",
            "PREPARE a AS SELECT count(*) FROM items",
            "DEALLOCATE ALL",
            "DISCARD ALL",
        ],
    }
    return dice.choice(dice.choices(list(groups.values()), list(groups))[0])


def step(dice: random.Random, twins: Twins) -> bytes:
    sql, name, portal = statement(dice, twins), dice.choice(NAMES), dice.choice(NAMES)
    rows = b"".join(
        wire.copy_data(dice.choice([b"%d\tcopied\n" % (10 + n), b"bad\n"])) for n in range(dice.randrange(3))
    )
    copy = rows + dice.choice([wire.COPY_DONE, wire.COPY_DONE, wire.copy_fail("no")])
    steps = [
        (5, wire.query(sql)),
        (3, wire.query("; ".join([sql, *(statement(dice, twins) for _ in range(dice.randint(1, 3)))]))),
        (5, wire.run(sql)),
        (4, wire.run(sql) + wire.SYNC),
        (2, wire.parse(sql, name)),
        (2, wire.parse(sql, name) + wire.bind(statement=name, portal=portal) + wire.execute(portal, dice.randrange(3))),
        (2, wire.bind(statement=name, portal=portal, binary=dice.random() < 0.3) + wire.execute(portal)),
        (1, wire.bind(statement=name, portal=portal)),
        (1, wire.execute(portal, dice.randrange(3))),
        (1, wire.describe(dice.choice([b"S", b"P"]), name)),
        (1, wire.close(dice.choice([b"S", b"P"]), name)),
        (1, wire.FLUSH),
        (6, wire.SYNC),
        (1, wire.query("COPY public.items FROM STDIN") + copy),
        (1, wire.run("COPY public.items FROM STDIN") + dice.choice([b"", wire.SYNC]) + copy + FORGET_COPY),
    ]
    chosen = dice.choices([data for _, data in steps], [weight for weight, _ in steps])[0]
    # PostgreSQL 18 loses track of its own transaction when a Query follows an Execute with no Sync between.
    return wire.SYNC + chosen if chosen.startswith(b"Q") else chosen


def sequence(seed: int, twins: Twins) -> list[bytes]:
    dice = random.Random(seed)
    return [step(dice, twins) for _ in range(dice.randint(3, 20))]


def difference(twins: Twins, steps: list[bytes], write_size: int | None) -> str | None:
    twins.empty()
    try:
        twins.compare(*steps, write_size=write_size)
    except (AssertionError, TimeoutError) as error:
        return str(error)
    return None


def shrunk(twins: Twins, steps: list[bytes], write_size: int | None) -> list[bytes]:
    for index in reversed(range(len(steps))):
        shorter = steps[:index] + steps[index + 1 :]
        if difference(twins, shorter, write_size):
            steps = shorter
    return steps


@pytest.mark.parametrize("batch", range(BATCHES))
def test_the_replies_are_postgresqls(twins, batch):
    for seed in range(batch, SEEDS, BATCHES):
        steps, write_size = sequence(seed, twins), (None, None, 7, 64)[seed // BATCHES % 4]
        if found := difference(twins, steps, write_size):
            steps = shrunk(twins, steps, write_size)
            listing = "\n".join(map(repr, steps))
            pytest.fail(f"seed {seed} shrinks to\n{listing}\n{difference(twins, steps, write_size) or found}")
