"""Thinning out a bulk INSERT changes neither its needs nor its translation."""

import os
import random

import pytest

from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql.bulk import SHORTEST_TEXT, thin
from proxy.parsing.compiler import Script, compile_in_full, compile_text
from tests.proxy.names.shop import DEDICATED, NAMES

SCALE = int(os.environ.get("ROLEGATE_TEST_SCALE", "1"))
PADDING = " " * SHORTEST_TEXT

FORMS = [
    "INSERT INTO public.t VALUES {}",
    'insert into "é"(a, b)values{} RETURNING a, public.f(b)::regclass',
    "/* values (é), ( */ INSERT INTO t (a, b) VALUES {} ON CONFLICT (a) DO UPDATE SET b = public.f(excluded.b)",
    "INSERT INTO t (a, b) SELECT p0::int, p1 FROM (VALUES {}) AS v(p0, p1) ORDER BY 1",
    "WITH pg_class AS (TABLE u) INSERT INTO t VALUES {} UNION TABLE public.s",
    "SELECT 'é'; INSERT INTO t VALUES {}; DELETE FROM public.u",
    "INSERT INTO t VALUES {}; SHOW GRANTS FOR ROLE r",
    "INSERT INTO t SELECT x.values {}",
    "INSERT INTO t SELECT 1 FROM u values {}",
]
# In a value, # stands for any number, @ for any string and ? for any name in a string.
NUMBERS = ["1", "22", "-3", " -4.5", "6e-7", "$1", "$23"]
STRINGS = ["'é'", "''''", "'),('", "'\\'", "E'\\''", "e'a\\\\'", "'--'", "'\"'", "'public.t'", "'a'\n'b'", "$$)$$"]
NAMED = ["'q'", "'public.q'", "'archive.public.q'", "'english'", "'a.b'", "'search_path'"]
VALUES = [
    *("#", "@", "NULL", "true", "DEFAULT", "(DEFAULT)", "@::uuid", "#::TEXT", "now()", "abs(#)", "f(#, @)", "f1(#)"),
    *("f2(#)", '"f1"(#)', '"f2"(#)', "CAST(@ AS numeric(10, 2))", "DATE @", "date@", "ARRAY[#,#]", "ARRAY[@]::text[]"),
    *("@::public.d", 'ARRAY[@, @]::"public"."é"[]', "CAST(# AS public.d)", "public.f(@, public.g(#))", "# + f(#)"),
    *("# OPERATOR(public.+) #", "current_user", "current_role()", "format_type(#, #)", "(@ || #)::regclass::text"),
    *("nextval(?)", "?::regclass", "nextval(#::regclass)", "nextval(lower(@))", "to_tsvector(?, @)", "setval(?, #)"),
    *("set_config(?, @, true)", "(TABLE public.u)", "(SELECT # FROM pg_class)", "query_to_xml(@)", "(f(#)).g"),
    *("@ COLLATE public.c", "f(# /* ) */)", "f(# -- )\n)", "((((((((f(#)))))))))", 'U&"f\\0031"(#)'),
]
REFUSED = ["pg_read_file(@)", "vault.public.f(#)", "'vault.public.t'::regclass", "set_config('role', @, true)", "# #"]
FRAGMENTS = [*"'\"\\,()[]\n\fe-$.;", "--", "/*", "*/", "$$", "U&", "''"]


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("(1), ('é', NULL),($1::int) RETURNING a", "(1) RETURNING a"),
        ("(1, 1), (2, 2), (DEFAULT, 3), (DEFAULT, 4), (5, DEFAULT)", "(1, 1), (DEFAULT, 3), (5, DEFAULT)"),
        ("(f(1), now()), (f(-22), now()), (g(3), now()), (f(4), 5)", "(f(1), now()), (g(3), now())"),
        ("(f($1)), (f($2)), (f('a')), (f('b'))", "(f($1)), (f('a'))"),
        ("(nextval('a')), (nextval('a')), (nextval('b')), (nextval('b'))", "(nextval('a')), (nextval('b'))"),
        ("(f(1)), (2), ($$)$$ /* ' */), (f(3)), (4)", "(f(1)), ($$)$$ /* ' */)"),
    ],
)
def test_what_is_left(rows, kept):
    thinned = thin(f"INSERT INTO t VALUES {rows}{PADDING}", lambda value: "nextval" in value)
    assert thinned.text.rstrip() == f"INSERT INTO t VALUES {kept}"


@pytest.mark.parametrize(
    "text",
    [
        "INSERT INTO t SELECT x.values (1), (2)",
        "SELECT 'INSERT INTO t VALUES (1), (2)'",
        "INSERT INTO t VALUES (NULL) -- values (1), (2)",
        "INSERT INTO t VALUES (1), ('\0')",
    ],
)
def test_what_only_looks_like_rows_stays(text):
    assert thin(text + PADDING, lambda _: False) is None


def outcome(compile, text, names):
    catalog = Catalog()
    try:
        compiled = compile(text, names, catalog)
    except SqlError as error:
        return error.sqlstate, error.position
    pieces, parts = (list(compiled.pieces), compiled.together) if isinstance(compiled, Script) else ([], [compiled])
    return pieces, parts and catalog.missing, [facts(part) for part in parts or ()]


def facts(part):
    statement, translation = part.statement, part.translation
    positions = [translation.client_position(at) for at in range(1, len(translation.text) - len(PADDING) + 2)]
    # The asks are a set: their order follows the last row that has each.
    fields = {name: getattr(statement, name) for name in statement.__slots__} | {"asks": set(statement.asks)}
    return (
        part.source,
        fields,
        part.prevents_reuse,
        translation.text,
        translation.reads_literals,
        translation.schemas,
        positions,
    )


def generated(chance):
    def value(template):
        choices = {"#": NUMBERS, "@": STRINGS, "?": NAMED}
        return "".join(chance.choice(choices[each]) if each in choices else each for each in template)

    usual = chance.sample(VALUES, 2)
    rows = [[value(each if chance.random() < 0.9 else chance.choice(VALUES)) for each in usual] for _ in range(7)]
    if chance.random() < 0.15:
        chance.choice(rows)[1] = value(chance.choice(REFUSED))
    text = chance.choice(FORMS).format(", ".join(f"({', '.join(row)})" for row in rows))
    for _ in range(chance.choice([0, 0, 0, 1, 2])):
        at = chance.randrange(len(text))
        text = text[:at] + chance.choice(FRAGMENTS) + text[at:]
    return text + PADDING


def test_the_short_cut_gives_what_the_full_path_gives():
    chance = random.Random(1)
    allowed = refused = 0
    for _ in range(700 * SCALE):
        text, names = generated(chance), chance.choice([NAMES, DEDICATED])
        expected = outcome(compile_in_full, text, names)
        assert outcome(compile_text, text, names) == expected, text.rstrip()
        if thin(text, lambda _: True):
            allowed, refused = allowed + (len(expected) == 3), refused + (len(expected) == 2)
    assert allowed > 100
    assert refused > 30
