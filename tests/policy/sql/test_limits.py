import json
import random

import pytest
from pglast.parser import parse_sql_json

from policy.errors import SqlError
from policy.sql import analyse
from policy.sql.resolution.bodies import read_body
from policy.sql.tree import _decode_deep, parse, walk
from tests.support.corpus import DEFINITIONS, QUERIES


def nested(opening, core, closing, depth):
    return opening * depth + core + closing * depth


@pytest.mark.parametrize(
    "text",
    [
        " UNION ALL ".join(f"SELECT '{{[\"\\' FROM t{n}" for n in range(5000)),
        "SELECT " + "1 + " * 3000 + "(SELECT 1 FROM t0)",
        "UPDATE u SET a = " + nested("(SELECT ", "b FROM t0", ")", 800),
        "SELECT FROM t0" + " JOIN t ON true" * 3000,
        nested("WITH c AS (", "SELECT FROM t0", ") SELECT FROM c", 500),
    ],
    ids=["unions", "operators", "subqueries", "joins", "with"],
)
def test_the_table_at_the_bottom_of_a_deep_tree_is_found(text):
    (raw,) = parse(text)
    assert "t0" in {ask.relation.name for ask in analyse(raw.node).asks}
    assert any(fields.get("relname") == "t0" for _, fields in walk(raw.node))


@pytest.mark.parametrize(
    "text",
    [
        " UNION ALL ".join(["SELECT 1"] * 21_000),
        "SELECT " + "1 + " * 50_000 + "1",
        "SELECT " + nested("(", "1", ")", 20_000),
        "SELECT 1" + "::int" * 50_000,
        nested("WITH c AS (UPDATE t SET (a, b) /**/ = (", "SELECT 1, 2", ")) SELECT 1, 2", 40),
        "UPDATE t SET (" + "a, " * 2000 + "a) = (" + "1, " * 2000 + "1)",
        "UPDATE t SET a = " + nested("(SELECT a + ", "1", " FROM " + "u, " * 30 + "u)", 600),
    ],
    ids=["unions", "operators", "brackets", "casts", "doubling", "square", "scopes"],
)
def test_past_the_limit(text):
    with pytest.raises(SqlError) as caught:
        analyse(parse(text)[0].node)
    assert caught.value.sqlstate == "54001"


def test_decoding_in_pieces_gives_the_same_tree():
    document = parse_sql_json(" UNION ALL ".join(f"SELECT 'NaN]\\\"', {'1 + ' * n}é" for n in range(0, 220, 2)))
    assert _decode_deep(document) == json.loads(document)


def test_offsets_count_bytes_and_error_positions_characters():
    text = "SELECT 'é';; SELECT 'ü'"
    assert [text.encode()[raw.start : raw.end].decode() for raw in parse(text)] == ["SELECT 'é'", "SELECT 'ü'"]
    with pytest.raises(SqlError) as caught:
        parse("SELECT 'éé' FROM FROM")
    assert (caught.value.sqlstate, caught.value.position) == ("42601", 18)


@pytest.mark.parametrize("text", ["SELECT 1\0; DROP TABLE t", "SELECT '\ud800'", "SELECT E'\\xff'"])
def test_text_that_is_not_utf8(text):
    with pytest.raises(SqlError) as caught:
        parse(text)
    assert caught.value.sqlstate == "22021"


def test_mangled_statements_are_analysed_or_refused():
    chance = random.Random(1)
    texts = [text.replace("(", " ( ").replace(")", " ) ").split() for text in [*QUERIES, *DEFINITIONS]]
    analysed = 0
    for _ in range(8000):
        words, other = list(chance.choice(texts)), chance.choice(texts)
        here, there = chance.randrange(len(words) + 1), chance.randrange(len(other))
        words[here : here + chance.randrange(3)] = other[there : there + chance.randrange(4)]
        text = " ".join(words)
        read_body("plpgsql", chance.choice(["", "FOR x IN ", "RAISE ", "DECLARE ", "RETURN ", "IF "]) + text[:80])
        try:
            analysed += len([analyse(raw.node) for raw in parse(text)])
        except SqlError as error:
            assert "does not know" not in error.message, text  # noqa: PT017
    assert analysed > 500
