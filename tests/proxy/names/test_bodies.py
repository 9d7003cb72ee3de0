import pytest

from policy.errors import SqlError
from policy.sql.tree import parse
from tests.proxy.names.shop import PUBLIC, both, translated

BLOCKS = [
    "DECLARE a §.ty; b CONSTANT §.ty[] NOT NULL := §.f(); c text COLLATE §.c DEFAULT §.f(); d ALIAS FOR a; BEGIN END",
    "DECLARE a §.t%ROWTYPE; b §.t.c%TYPE; c public.c%TYPE; d «¦®»pg_class%ROWTYPE; e §.t.c%TYPE[]; BEGIN END",
    "DECLARE a regclass := '§.t'; b CONSTANT regtype NOT NULL DEFAULT '§.ty'; c text := 'public.t'; BEGIN END",
    "DECLARE a NO SCROLL CURSOR (x §.ty) FOR TABLE §.t; b CURSOR IS TABLE §.t; BEGIN OPEN a(§.f()); END",
    "#variable_conflict use_column\n<<public>> DECLARE t record; BEGIN public.t.a := public.t.b + §.f(); END public",
    "BEGIN a[§.f()] = §.g(); loop := §.f(); x := a FROM §.t; END",
    "BEGIN IF EXISTS (TABLE «¦®»pg_type) THEN TABLE §.t; ELSIF §.f() THEN NULL; ELSE CALL §.p(); END IF; END",
    "BEGIN CASE §.f() WHEN §.f(), 2 THEN TABLE §.t; END CASE; CASE WHEN §.f() THEN NULL; END CASE; END",
    "BEGIN WHILE §.f() LOOP EXIT WHEN §.f(); CONTINUE; END LOOP; LOOP TABLE §.t; END LOOP; END",
    "BEGIN FOR i IN REVERSE §.f()..§.g() BY §.h() LOOP END LOOP; FOR i IN 1..§.g() LOOP END LOOP; END",
    "BEGIN FOR a, b IN SELECT * FROM §.t LOOP END LOOP; FOR r IN c(§.f()) LOOP END LOOP; END",
    "BEGIN FOR r IN EXECUTE 'TABLE public.t' USING §.f() LOOP END LOOP; FOREACH a IN ARRAY §.f() LOOP END LOOP; END",
    "BEGIN SELECT a INTO STRICT public.a, b FROM §.t; SELECT INTO a b FROM §.t; END",
    "BEGIN INSERT INTO §.t VALUES ('é') RETURNING a INTO public.a; WITH x AS (SELECT) INSERT INTO §.t TABLE x; END",
    "BEGIN PERFORM a FROM §.t; ASSERT §.f(), §.g(); RETURN NEXT §.f(); RETURN QUERY TABLE §.t; RETURN §.f(); END",
    "BEGIN RAISE NOTICE '%', §.f() USING HINT = §.f(), DETAIL := §.g(); RAISE §.f(); RAISE USING HINT = §.f(); END",
    "BEGIN EXECUTE §.f() INTO public.a USING §.g(), 1; OPEN c FOR TABLE §.t; FETCH ABSOLUTE §.f() FROM c INTO a; END",
    "BEGIN NULL; EXCEPTION WHEN SQLSTATE '22012' OR others THEN DROP TABLE §.t; END",
    'BEGIN a := «current_role¦®"current_role"»(); b := «current_user¦®"current_user"()»; END',
    "BEGIN a := «¦®client_schema(»TG_TABLE_SCHEMA«¦)»; b := «¦®upstream_name(»a«¦)»::regclass; END",
    "BEGIN EXECUTE format('TABLE %I.t', TG_TABLE_SCHEMA); END",
    "BEGIN «CREATE SCHEMA IF NOT EXISTS app¦PERFORM rolegate.create_schema('app', True, NULL)»; END",
    "BEGIN «SHOW search_path¦SELECT ®current_setting('search_path') AS search_path» INTO a; END",
    "BEGIN CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; TABLE §.t; END; TABLE §.u; END",
    "BEGIN DO 'BEGIN PERFORM nextval(''§.s''); END'; END",
    "BEGIN SELEC 1 FROM public.t; TABLE §.t; -- public.t\nEND",
]
QUOTINGS = [
    lambda body: f"$b${body}$b$",
    lambda body: "'" + body.replace("'", "''") + "'",
    lambda body: "E'" + body.replace("'", "\\'") + "'",
]


def body_of(statement: str) -> str:
    node = parse(statement)[0].node
    if "DoStmt" in node:
        return node["DoStmt"]["args"][0]["DefElem"]["arg"]["String"]["sval"]
    return node["CreateFunctionStmt"]["options"][-1]["DefElem"]["arg"]["List"]["items"][0]["String"]["sval"]


@pytest.mark.parametrize("block", BLOCKS)
def test_translates_the_sql_in_a_block(block):
    client, upstream = both(block)
    for quoted in QUOTINGS:
        assert body_of(translated(f"DO {quoted(client)}").text) == upstream


@pytest.mark.parametrize("quoted", QUOTINGS)
def test_a_changed_function_carries_the_clients_text(quoted):
    client, upstream = both("SELECT 'é' FROM §.t; CREATE RULE r AS ON INSERT TO §.t DO (TABLE §.a; TABLE §.b) -- end")
    stored = body_of(translated(f"CREATE FUNCTION f() RETURNS void LANGUAGE sql AS {quoted(client)}").text)
    assert stored == f"{upstream}\n--rg:{client.encode().hex()}"


def test_a_function_cannot_pass_for_another():
    forged = "SELECT 1\n--rg:" + b"SELECT 2".hex()
    stored = body_of(translated(f"CREATE FUNCTION f() RETURNS int LANGUAGE sql AS $${forged}$$").text)
    assert stored == f"{forged}\n--rg:{forged.encode().hex()}"


def test_a_name_cannot_close_the_quotes_around_its_body():
    text = translated(r"DO $$BEGIN PERFORM nextval(E'public.\x24\x24'); END$$").text
    assert body_of(text) == f"BEGIN PERFORM nextval('{PUBLIC}.$$'); END"


@pytest.mark.parametrize("block", BLOCKS)
def test_a_body_cut_anywhere_is_left_to_postgresql(block):
    client = both(block)[0]
    for end in range(0, len(client), 3):
        assert len(parse(translated(f"DO $b${client[:end]}$b$").text)) == 1


def test_bodies_nest_only_so_far():
    text = "SELECT 1"
    for level in range(9):
        text = f"DO $l{level}$BEGIN {text}; END$l{level}$"
    with pytest.raises(SqlError) as refusal:
        translated(text)
    assert refusal.value.sqlstate == "54001"
