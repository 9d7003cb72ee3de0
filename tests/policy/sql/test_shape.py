"""Two texts with one shape must have the same needs and the same translation."""

import os
import random
from itertools import count

import pytest
from pglast.parser import ParseError, scan

from policy.accounts import new_account
from policy.errors import SqlError
from policy.objects import Catalog
from policy.sql import analyse
from policy.sql.shape import literals, segments, shape
from policy.sql.stencil import MASK, cut
from policy.sql.tree import parse
from proxy.catalog.builtins import Builtins
from proxy.names import NameMap, translate
from proxy.naming import Naming
from tests.support.corpus import DEFINITIONS, QUERIES

SCALE = int(os.environ.get("ROLEGATE_TEST_SCALE", "1"))

STRINGS = [
    b"''",
    b"'q'",
    b"'public.t'",
    b"'role'",
    b"'search_path'",
    b"'off'",
    b"'c'",
    b"'\\'",
    b"'--'",
    b"'/*'",
    b"'$$'",
]
STRINGS += [b"''' FROM u --'", b"'\"'", b"'\n'", b"'!'", "'é'".encode(), b"'*/'", b"'pg_class'"]
NUMBERS = [b"0", b"1", b"30", b"1.5", b"99999999999"]
FRAGMENTS = [
    *"'\"$\\.\n e_&-*/,;()1",
    "''",
    "--",
    "/*",
    "*/",
    "$$",
    "$a$",
    "$1",
    "E'",
    "U&",
    "x'",
    "0x",
    "1e",
    "t1",
    "'a'",
]
FRAGMENTS += [" 2 ", " 'b' ", " UESCAPE ", "\r"]
WITH_LITERALS = [
    "SELECT 'a', 1 FROM public.t WHERE a = 2 AND b = 'public.t' LIMIT 3",
    "SELECT 'a' FROM t WHERE 't'::regclass = 1",
    "SELECT to_regclass('t'), pg_get_serial_sequence('t', 'id'), regclass 't', CAST('t' AS regtype)",
    "SELECT set_config('jit', 'on', false), current_setting('jit')",
    "SELECT pg_notify('a', 'b'), 'a'\n'b'",
    "SELECT nextval('q'), 1",
    "SELECT setval('q', 1), x.doubled ~~~ 2, ('q').nextval FROM public.t AS x",
    "INSERT INTO public.t VALUES (1, 'a'), (2, 'public.t'::regclass), (3, DEFAULT) RETURNING 'b'",
    "UPDATE public.t SET a = 1, l[2] = 3 WHERE b = (SELECT 'x' FROM u ORDER BY 1)",
    "SELECT to_tsvector('public.c', 'a'), 't'::regclass::text || 'b' FROM pg_class",
    "SET search_path = 'a', 'b'",
    "SET standard_conforming_strings = 'on'",
    "SET standard_conforming_strings = 1",
    "SET NAMES 'utf8'",
    "SET work_mem = 64",
    "COPY t TO ''",
    "COPY t FROM STDIN (DELIMITER ',')",
    "DO 'BEGIN END' LANGUAGE 'plpgsql'",
    "NOTIFY a, 'b'",
    "DROP FUNCTION f(float(1))",
    "PREPARE p AS SELECT nextval('q')",
    "EXPLAIN (ANALYZE 0) SELECT 1 FROM public.t",
]


@pytest.mark.parametrize(
    ("text", "taken"),
    [
        ("SELECT t1.a2, $1, 3, 4.5, 'a''b', -6 FROM \"7'\" -- 8 '\n/* 9 */ WHERE 0", ["3", "4.5", "'a''b'", "6", "0"]),
        ("SELECT 'a'\n'b'", ["'a'", "'b'"]),
        *((f"SELECT 1, {tricky}, 2", ["1"]) for tricky in ("1e5", "1.", ".5", "0x1", "1a", "1_0", "1..2", "'open")),
        *((f"SELECT 1, {tricky}, 2", ["1"]) for tricky in ("E'a'", "U&'a'", 'U&"a"', "b'1'", "$$a$$", "/* /* */ */")),
        ("SELECT 1\0, 2", []),
    ],
)
def test_what_is_taken_out(text, taken):
    assert literals(text.encode()) == [literal.encode() for literal in taken]


def test_texts_that_differ_elsewhere_have_other_shapes():
    texts = [b"a ", b"a 1", b"a ''", b"a '", b"a \0", b"a '\0", b"a 1 ", b"a1", b"a2", b"a $1", b"a $2", b'"1"', b'"2"']
    texts += [b"''1 a'", b"''1 b'"]
    assert len({shape(text) for text in texts}) == len(texts)


def join(between, values):
    return b"".join(part for pair in zip(between, [*values, b""], strict=True) for part in pair)


def twin(chance, text):
    """Another text of the same shape."""
    assert join(segments(text), literals(text)) == text
    other = join(segments(text), [chance.choice(STRINGS if old[0] == 39 else NUMBERS) for old in literals(text)])
    assert shape(other) == shape(text)
    return other


def mangled(chance, text):
    for _ in range(chance.randrange(4)):
        at = chance.randrange(len(text) + 1)
        text = text[:at] + chance.choice(FRAGMENTS) + text[at:]
    return text.encode()


def lexed(text):
    """PostgreSQL's own tokens, without the values of constants."""
    source = text.decode()
    constants = {"SCONST": "string", "ICONST": "number", "FCONST": "number"}
    try:
        return [constants.get(token.name) or source[token.start : token.end + 1] for token in scan(source)]
    except ParseError:
        return None


def test_one_shape_is_one_sequence_of_tokens():
    chance = random.Random(1)
    compared = 0
    for _ in range(15_000 * SCALE):
        text = "".join(chance.choices(FRAGMENTS, k=chance.randrange(1, 9))).encode()
        other = twin(chance, text)
        if other != text:
            assert lexed(text) == lexed(other), (text, other)
            compared += lexed(text) is not None
    assert compared > 1000


def test_a_text_that_fits_a_stencil_has_its_shape():
    chance = random.Random(3)
    fitted = refused = 0
    for _ in range(15_000 * SCALE):
        text = "".join(chance.choices(FRAGMENTS, k=chance.randrange(1, 9))).encode()
        if not literals(text):
            continue
        other = bytes(chance.choice([byte, 48, 55]) if 48 <= byte <= 57 else byte for byte in text)
        assert other.translate(MASK) == text.translate(MASK)
        stencil = cut(text)
        fits = stencil.other_digits is None or stencil.other_digits(other) == stencil.expected
        assert fits == (shape(other) == shape(text)), (text, other)
        assert b"%b|" * len(literals(text)) % stencil.literals(other) == b"|".join([*literals(other), b""])
        fitted, refused = fitted + fits, refused + (not fits)
    assert min(fitted, refused) > 500


def compiled(text, names):
    """The translation and the analysis, the error if it isn't one of syntax, or None."""
    try:
        (raw,) = parse(text.decode())
    except (SqlError, ValueError):
        return None
    try:
        translation = translate(text.decode(), raw.node, names, Catalog())
        return translation, analyse(parse(translation.text)[0].node)
    except SqlError as error:
        return error


def test_one_shape_has_one_analysis_and_one_translation():
    account = new_account(count(1), "acme", "admin", "verifier")
    builtins = Builtins(frozenset({"pg_class"}), functions=frozenset({"set_config", "current_setting"}))
    names = NameMap(Naming("rg", "home"), account, *account.databases.values(), *account.users.values(), builtins)
    chance = random.Random(2)
    compared = 0
    for _ in range(6000 * SCALE):
        text = mangled(chance, chance.choice(chance.choice([WITH_LITERALS, QUERIES, list(DEFINITIONS)])))
        other = twin(chance, text)
        first = compiled(text, names) if other != text else None
        if not isinstance(first, tuple) or first[0].reads_literals or first[1].reads_literals:
            continue
        if (second := compiled(other, names)) is not None:
            assert isinstance(second, tuple), (text, other)
            assert second[1] == first[1], (text, other)
            sent = first[0].text.encode()
            if literals(sent) == literals(text):
                assert second[0].text.encode() == join(segments(sent), literals(other)), (text, other)
                compared += 1
    assert compared > 200
