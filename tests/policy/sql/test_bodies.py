import pytest

from policy.sql.asks import Access, Call
from policy.sql.resolution.bodies import read_body

BODY = """
#variable_conflict use_column
<<outer>>
DECLARE
    n int := (SELECT count(*) FROM a);
    r record;
    k t.id%TYPE;
    c CURSOR (x int) FOR SELECT * FROM b;
    l text[] DEFAULT ARRAY['a'];
BEGIN
    IF EXISTS (SELECT FROM c) THEN NEW.x := f(1); ELSIF n > 1 THEN n = 2; ELSE NULL; END IF;
    FOR r IN SELECT * FROM d LOOP EXIT outer WHEN g(r); END LOOP;
    FOR i IN REVERSE 10..h() BY 2 LOOP CONTINUE; END LOOP;
    FOREACH k IN ARRAY l LOOP l[1] := 'x'; END LOOP;
    WHILE n < 3 LOOP PERFORM 1 FROM e; END LOOP;
    CASE n WHEN 1, 2 THEN INSERT INTO i VALUES (CASE WHEN true THEN 1 END) RETURNING id INTO n; ELSE NULL; END CASE;
    SELECT x, y INTO STRICT r.x, n FROM j;
    UPDATE u SET x = 1;
    GET DIAGNOSTICS n = ROW_COUNT;
    RAISE NOTICE 'no; delete from z %', m() USING HINT = 'x';
    RAISE EXCEPTION USING MESSAGE = 'x', ERRCODE = 'P0001';
    RETURN QUERY SELECT * FROM q;
    RETURN NEXT;
    RETURN NEW;
EXCEPTION WHEN unique_violation OR SQLSTATE '22012' THEN DELETE FROM v; RAISE;
END outer
"""


def test_every_statement_and_expression_of_a_body_is_found():
    body = read_body("plpgsql", BODY)
    asks = [ask for statement in body.statements for ask in statement.asks]
    assert body.unseen is None
    assert {(ask.privilege, ask.relation.name) for ask in asks if isinstance(ask, Access)} == {
        *(("SELECT", name) for name in "abcdejq"),
        ("INSERT", "i"),
        ("SELECT", "i"),
        ("UPDATE", "u"),
        ("DELETE", "v"),
    }
    assert {ask.function.name for ask in asks if isinstance(ask, Call)} == {"count", "f", "g", "h", "m"}


@pytest.mark.parametrize(
    ("language", "source"),
    [
        ("plpgsql", "BEGIN EXECUTE 'SELECT 1' INTO n; END"),
        ("plpgsql", "BEGIN EXECUTE q = 'x'; END"),
        ("plpgsql", "BEGIN RETURN QUERY EXECUTE q; END"),
        ("plpgsql", "BEGIN FOR r IN EXECUTE q LOOP END LOOP; END"),
        ("plpgsql", "BEGIN OPEN c FOR EXECUTE q; END"),
        ("plpgsql", "BEGIN SET ROLE x; END"),
        ("plpgsql", "BEGIN SET role = x; END"),
        ("plpgsql", "BEGIN PERFORM set_config('role', 'x', true); END"),
        ("plpgsql", "BEGIN EXECUTE ['x']; END"),
        ("plperl", "1"),
    ],
)
def test_what_cannot_be_followed_is_unseen(language, source):
    assert read_body(language, source).unseen
