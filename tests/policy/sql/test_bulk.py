"""Thinning out a bulk INSERT changes neither its needs nor its translation."""

import json
import os
import random
from itertools import count

import pytest
from pglast.parser import ParseError, parse_sql_json

from policy.accounts import new_account
from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql import analyse
from policy.sql.bulk import without_constant_rows
from policy.sql.tree import parse
from proxy.catalog.builtins import Builtins
from proxy.names import NameMap, translate
from proxy.naming import Naming

SCALE = int(os.environ.get("ROLEGATE_TEST_SCALE", "1"))

HEADS = ["INSERT INTO public.t VALUES", 'insert into "é"(a, b)values', "INSERT INTO t SELECT x.values"]
CONSTANTS = ["1", "-2.5e3", "$1", "NULL", "true", "'é'", "''''", "'),('", "'\\'", "E'\\''", "'x'::uuid", "$2::TEXT"]
OTHERS = ["DEFAULT", "(TABLE public.u)", "nextval('q')", "'public.t'::regclass", "f(1)", "1::public.d", "'a'\n'b'"]
TAILS = ["", " RETURNING a", " UNION TABLE public.s", " ON CONFLICT (a) DO NOTHING", "; DELETE FROM u"]
FRAGMENTS = [*"'\"\\,()\ne-", "--", "/*", "*/", "$$", "U&", "''"]


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("INSERT INTO t VALUES (1), ('é', NULL),($1::int) RETURNING a", "INSERT INTO t VALUES (1) RETURNING a"),
        ("INSERT INTO t VALUES (1), (2), (DEFAULT), (3)", "INSERT INTO t VALUES (1) , (DEFAULT), (3)"),
        ("INSERT INTO t SELECT x.values (1), (2)", None),
        ("SELECT 'INSERT INTO t VALUES (1), (2)'", None),
    ],
)
def test_what_is_left(text, kept):
    thinned = without_constant_rows(text.encode())
    assert (len(thinned), thinned.decode().split()) == (len(text.encode()), (kept or text).split())


def test_a_thinned_statement_has_the_same_needs_and_translation():
    account = new_account(count(1), "acme", "admin", "verifier")
    names = NameMap(
        Naming("rg", "home"), account, *account.databases.values(), *account.users.values(), Builtins(frozenset())
    )

    def compiled(text, node):
        try:
            return analyse(node), translate(text, node, names, Catalog()).text
        except SqlError as error:
            return error.message

    chance = random.Random(1)
    compared = 0
    for _ in range(4000 * SCALE):
        rows = [", ".join(chance.choices(CONSTANTS * 4 + OTHERS, k=2)) for _ in range(4)]
        text = f"{chance.choice(HEADS)} ({'), ('.join(rows)}){chance.choice(TAILS)}"
        for _ in range(chance.randrange(3)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(FRAGMENTS) + text[at:]
        text += " " * 1000
        try:
            whole = [raw["stmt"] for raw in json.loads(parse_sql_json(text))["stmts"]]
        except (ParseError, UnicodeError):
            with pytest.raises(SqlError):
                parse(text)
            continue
        thinned = [raw.node for raw in parse(text)]
        if thinned != whole:
            assert [compiled(text, node) for node in thinned] == [compiled(text, node) for node in whole], text
            compared += 1
    assert compared > 300
