# ruff: noqa: E501

import re

import pytest
from pglast import ast

from policy.errors import SqlError
from policy.objects import Lookup, Space
from policy.sql.shape import literals, shape
from policy.sql.tree import parse
from proxy.names.rewrite import grammar
from proxy.naming import upstream_schema
from tests.proxy.names.shop import ARCHIVE, DEDICATED, PUBLIC, SHOP, both, translated

QUALIFIED = """
SELECT §.t.c, §.t.*, «shop.public¦¶».t.c, §.f(1)::§.ty FROM ONLY §.t TABLESAMPLE §.m (1)
SELECT a OPERATOR(§.+) b COLLATE §.c, a OPERATOR(§.!=) ANY (SELECT 1) ORDER BY 1 USING OPERATOR(§.<)
SELECT §.ty 'x', CAST(1 AS §.ty[]) FROM §.f() AS x (a §.ty COLLATE §.c), XMLTABLE('a' PASSING b COLUMNS c §.ty)
SELECT * INTO §.t FROM §.u
SELECT 'é', "é" FROM «"public"¦¶»."é" JOIN «PUBLIC¦¶» /* . */ . u ON true
SELECT * FROM «U&"!0070ublic" UESCAPE '!'¦¶».t, «u&"\\0070ublic"¦¶».u, «shop . "public"¦¶».v
SELECT * FROM«"public"¦ ¶».t
INSERT INTO §.t (public.x) VALUES (1) ON CONFLICT (a COLLATE §.c §.ops) DO UPDATE SET public.x = §.t.a
UPDATE §.t SET (a, b) = (SELECT 1, 2 FROM §.u) RETURNING §.t.a
DELETE FROM §.t USING §.u
MERGE INTO §.t USING §.u ON true WHEN MATCHED THEN DELETE
COPY §.t FROM STDIN
CALL §.p(§.f())
TRUNCATE §.a, §.b
LOCK §.a
VACUUM §.a (b)
CLUSTER §.a USING i
REINDEX TABLE §.a
REINDEX (VERBOSE) SCHEMA CONCURRENTLY §;
REFRESH MATERIALIZED VIEW §.m
SET CONSTRAINTS §.c DEFERRED
PREPARE p (§.ty) AS TABLE §.t
DECLARE c CURSOR FOR TABLE §.t
CREATE TABLE §.t (a §.ty COLLATE §.c REFERENCES §.u, LIKE §.v, CHECK (§.t.a > 0)) INHERITS (§.p)
CREATE TABLE §.t (a int GENERATED ALWAYS AS IDENTITY (SEQUENCE NAME §.s), EXCLUDE (a §.ops WITH OPERATOR(§.&&), b WITH §.=))
CREATE TABLE §.t PARTITION OF §.p DEFAULT PARTITION BY RANGE (a COLLATE §.c §.ops)
CREATE TABLE §.t OF §.ty
CREATE TABLE §.pg_class AS SELECT 1
CREATE INDEX ON §.public (a §.ops) WHERE public.ops > 0
CREATE VIEW §.v AS TABLE §.t
CREATE RECURSIVE VIEW §.v (a) AS SELECT 1 FROM §.t
CREATE MATERIALIZED VIEW §.v AS TABLE §.t
CREATE SEQUENCE §.s AS §.ty OWNED BY §.t.c
ALTER SEQUENCE §.s OWNED BY public.c
CREATE TYPE §.e AS ENUM ('public.e')
CREATE TYPE §.c AS (a §.ty)
CREATE TYPE §.r AS RANGE (subtype = §.ty, subtype_diff = §.f, multirange_type_name = §.m)
CREATE TYPE §.shell
CREATE DOMAIN §.d AS §.ty COLLATE §.c
CREATE COLLATION §.c FROM §.d
CREATE CONVERSION §.c FOR 'LATIN1' TO 'UTF8' FROM §.f
CREATE STATISTICS §.s ON a, b FROM §.t
CREATE FUNCTION §.f(a §.t.c%TYPE, b public.c%TYPE) RETURNS SETOF §.t.c%TYPE SUPPORT §.g RETURN §.f(1)
CREATE FUNCTION §.f() RETURNS TABLE (a §.ty) SET public.f = 1 BEGIN ATOMIC TABLE §.t; END
CREATE FUNCTION §.f() RETURNS SETOF §.ty LANGUAGE c AS 'public', 'f'
CREATE AGGREGATE §.a (§.ty) (sfunc = §.f, stype = §.ty, sortop = OPERATOR(§.<))
CREATE OPERATOR §.=== (function = §.f, leftarg = §.ty, commutator = OPERATOR(§.===))
CREATE OPERATOR CLASS §.c FOR TYPE §.ty USING btree FAMILY §.f AS OPERATOR 1 §.< FOR ORDER BY §.g, FUNCTION 1 §.h(§.ty)
CREATE OPERATOR FAMILY §.f USING btree
CREATE CAST (§.a AS §.b) WITH FUNCTION §.f(§.a)
CREATE TRIGGER x AFTER INSERT ON §.t FOR EACH ROW WHEN (§.f(new.a)) EXECUTE FUNCTION §.f('public.t')
CREATE CONSTRAINT TRIGGER x AFTER INSERT ON §.t FROM §.u FOR EACH ROW EXECUTE FUNCTION §.f()
CREATE RULE r AS ON INSERT TO §.t DO (DELETE FROM §.u; NOTIFY «c¦"rg_10:c"»)
CREATE TEXT SEARCH CONFIGURATION §.c (COPY = §.d)
ALTER TEXT SEARCH CONFIGURATION §.c ALTER MAPPING REPLACE §.a WITH §.b
ALTER TEXT SEARCH DICTIONARY §.d (language = english)
ALTER TABLE §.t ALTER a TYPE §.ty COLLATE §.c USING a::§.ty, INHERIT §.p, OF §.ty
ALTER TABLE §.t ATTACH PARTITION §.u DEFAULT
ALTER TABLE §.public RENAME TO public
ALTER TABLE §.t SET SCHEMA §
ALTER TYPE §.e ADD VALUE 'public'
ALTER TYPE §.e RENAME TO public
ALTER TYPE §.c RENAME ATTRIBUTE a TO b
ALTER TYPE §.c ADD ATTRIBUTE a §.ty
ALTER TYPE §.c SET (storage = plain)
ALTER TYPE §.e SET SCHEMA § ; -- public
ALTER DOMAIN §.d SET DEFAULT §.d(1)
ALTER DOMAIN §.d RENAME CONSTRAINT a TO b
ALTER FUNCTION §.f(§.f) STABLE
ALTER OPERATOR §.+ (§.ty, NONE) SET (restrict = §.f)
ALTER OPERATOR CLASS §.c USING btree SET SCHEMA §
ALTER OPERATOR FAMILY §.f USING btree ADD OPERATOR 1 §.< (int, int)
ALTER COLLATION §.c REFRESH VERSION
ALTER STATISTICS §.s SET STATISTICS 5
ALTER TRIGGER x ON §.t RENAME TO y
DROP TABLE §.a, public, «shop.public¦¶».public
DROP TYPE §.a, §.b
DROP FUNCTION §.f(§.ty), §.g
DROP OPERATOR §.-(NONE, int), §.->>(int, int)
DROP OPERATOR CLASS §.c USING btree
DROP OPERATOR CLASS c USING public
DROP CAST (§.a AS §.b)
DROP TRIGGER x ON §.t
DROP TRIGGER x ON public
DROP POLICY IF EXISTS x ON §.t
DROP SCHEMA IF EXISTS §, pg_temp, § CASCADE
COMMENT ON COLUMN §.t.c IS 'public.t.c'
COMMENT ON COLUMN public.c IS ''
COMMENT ON CONSTRAINT c ON §.t IS NULL
COMMENT ON CONSTRAINT c ON DOMAIN §.d IS NULL
COMMENT ON SCHEMA § IS 'public'
COMMENT ON TEXT SEARCH DICTIONARY §.d IS NULL
SELECT public, public.public, (public).public.public, 'public.t' AS public FROM public AS public
SELECT * FROM pg_temp.t, pg_toast.t, «shop.pg_temp¦pg_temp».t
"""

CATALOGS = """
SELECT «pg_catalog¦rolegate_catalog».pg_class.relname FROM «pg_catalog¦rolegate_catalog».pg_class FOR SHARE OF pg_class
SELECT «¦®»format_type(1, 2), pg_catalog.lower('a'), 'pg_class'::pg_catalog.regclass::oid FROM «¦®»pg_class, §.pg_type
SELECT 1::information_schema.cardinal_number FROM «information_schema¦rolegate_information».tables
SELECT 1 FROM «¦®»U&"pg_clas\\0073"
WITH pg_class AS (TABLE «¦®»pg_class), a AS (TABLE «¦®»pg_type), pg_type AS (TABLE pg_class) TABLE pg_type
WITH RECURSIVE a AS (TABLE pg_class), pg_class AS (TABLE pg_class) TABLE a
SELECT (WITH pg_class AS (SELECT) TABLE pg_class) FROM «¦®»pg_class
CREATE TABLE pg_class (LIKE «¦®»pg_class)
COPY «¦®»pg_class TO STDOUT
SELECT «CURRENT_USER¦®"current_user"()», «user¦®"user"()», «current_schema¦®"current_schema"()», «¦®»current_schema(), current_date
SELECT «current_role¦®"current_role"()», «¦®»current_account_name(), "current_user" FROM «session_user¦®"session_user"()»
CREATE POLICY p ON t TO «reader¦x1_r4», PUBLIC USING (a = «current_user¦®"current_user"()»)
SET search_path = «public, pg_temp, ''¦'¶', 'rg:public', 'pg_temp', 'rg:pg_temp', 'rg:', 'rolegate_extensions'»;
SET LOCAL «SCHEMA¦search_path TO» «'public'¦'¶', 'rg:public', 'rolegate_extensions'»
SET search_path TO DEFAULT
ALTER FUNCTION f SET search_path = «pg_catalog¦'pg_catalog', 'rg:pg_catalog'» STABLE
SET restrict_nonsystem_relation_kind = «'view, foreign-table'¦'foreign-table'»
LISTEN «listen¦"rg_10:listen"»
UNLISTEN *
"""

REG_VALUES = """
SELECT nextval('§.s'), setval('§.s'::text, 1), nextval('s'), length('public.s'), nextval('123')
SELECT 1 WHERE a IN ('§.t'::regclass, regclass '§."T.x"', CAST(«E'\\x70ublic.t'¦'¶.t'» AS regclass))
SELECT 1 WHERE a IN («$$ Public . t$$¦' ¶.t'»::regclass, «'pub'\\n'lic.t'¦'¶.t'»::regclass, '«shop.public¦¶».t'::regclass)
SELECT 1 WHERE a IN ('§.f(§.ty[], double precision)'::regprocedure, '§'::regnamespace, '«reader¦x1_r4»'::regrole)
SELECT 1 WHERE a = ANY ('{«public.a¦"¶.a"», b, NULL}'::regclass[]) OR a = ANY (ARRAY['§.a']::regclass[])
SELECT to_tsvector('§.c', a), to_tsvector('public.c'), ts_headline('public.c', q, 'MaxWords=9')
SELECT nextval(«¦®upstream_name(»$1«¦)»), setval(«¦®upstream_name(»f(a, b) || c«¦)», 1), nextval(§.f()::oid)
SELECT 1 WHERE a = «¦®upstream_name(»$1«¦)»::regclass AND b = -«¦®upstream_name(»((a || 'é')::text)«¦)»::regclass
SELECT 1 WHERE a = CAST(«¦®upstream_namespace(»a || b«¦)» AS regnamespace) + «¦®upstream_name(»(a).b[1]«¦)»::regtype
SELECT 1 WHERE a = «¦®upstream_name(»CASE WHEN a THEN b END«¦)»::regclass + «¦®upstream_name(»(SELECT 1)«¦)»::regclass
SELECT 1 WHERE «¦®client_text(®upstream_name(»§.f(a)«¦)»::regclass«¦::text)»::text = 'a'
SELECT «¦®client_text(®upstream_name(»c.oid«¦)»::pg_catalog.regclass«¦::text) AS oid», 1 FROM c
SELECT («¦®client_text(»'t'::regclass«¦::text)»)«¦ AS regclass», «¦®client_text(»pg_typeof(a)«¦::text) AS pg_typeof»
SELECT «¦®upstream_name(»a«¦)»::regclass::timestamp with time zone«¦ AS a» FROM t
SELECT 'a' || «¦®client_text(»'t'::regclass«¦::text)», format('%s', «¦®client_text(»'t'::regclass«¦::text)»), a || 't'::regclass
SELECT «¦®client_text(»'t'::regclass«¦::text)» AS a UNION SELECT NULL
SELECT 't'::regclass UNION SELECT oid FROM t
SELECT «¦®client_text(»aggtransfn«¦::text) AS aggtransfn» FROM «¦®»pg_aggregate
SELECT aggtransfn FROM t
INSERT INTO t SELECT 't'::regclass RETURNING «¦®client_text(®upstream_name(»tableoid«¦)»::regclass«¦::text)» AS a
CREATE VIEW v AS SELECT «¦®upstream_name(»a«¦)»::regclass«¦ AS a» FROM t
"""

TEMPLATES = [line.replace("\\n", "\n") for line in (QUALIFIED + CATALOGS + REG_VALUES).splitlines() if line]


@pytest.mark.parametrize("template", TEMPLATES)
def test_translates_exactly_the_names(template):
    client, upstream = both(template)
    assert translated(client).text == upstream
    assert len(parse(upstream)) == 1


@pytest.mark.parametrize("template", TEMPLATES)
def test_text_before_a_statement_changes_nothing(template):
    client, upstream = both("/* żółć 🐘 */ " * 40 + template)
    assert translated(client).text == upstream


@pytest.mark.parametrize("template", TEMPLATES)
def test_other_literals_translate_alike_unless_they_are_read(template):
    client = both(template)[0]
    other = re.sub(r"(?<=[ (])'[\w.]*'", "'public.other'", client)
    first = translated(client)
    if not first.reads_literals and shape(other.encode()) == shape(client.encode()):
        second = translated(other).text.encode()
        assert shape(second) == shape(first.text.encode())
        assert literals(second) == literals(other.encode())


def test_every_list_in_the_grammar_that_may_be_a_name_is_known():
    """Fails when a new version of the parser adds one."""
    suspects = {
        field
        for node in vars(ast).values()
        if isinstance(node, type) and issubclass(node, ast.Node) and isinstance(node.__slots__, dict)
        for field, slot in node.__slots__.items()
        if slot.c_type == "List*" and re.search("name|coll|opclass|family|handler|op$", field, re.IGNORECASE)
    }
    no_schemas = {"aliascolnames", "arg_names", "colNames", "colnames", "named_args", "namespaces", "opclassopts"}
    after_analysis = """colCollations colcollations ctecolcollations ctecolnames excludeOpNames funccolcollations
        funccolnames inputcollids ns_names old_conpfeqop passing_names"""
    assert suspects - grammar.NAME_LISTS - no_schemas - set(after_analysis.split()) == {"names"}


def test_another_database_stands_for_its_public_schema():
    archive = upstream_schema(ARCHIVE, "public")
    translation = translated("SELECT archive.t.a FROM archive.t, archive.old.u")
    assert translation.text == f"SELECT {archive}.t.a FROM {archive}.t, {upstream_schema(ARCHIVE, 'old')}.u"


def test_a_schema_comes_before_a_database():
    schema = Lookup(Space.SCHEMA, "archive", database=SHOP.id)
    assert translated("TABLE archive.t", existing=(schema,)).text == f"TABLE {upstream_schema(SHOP, 'archive')}.t"


def test_an_extension_answers_for_the_schema_unless_the_name_is_taken():
    installed, own = (Lookup(Space.MEMBER, "hstore", schema) for schema in ("rolegate_extensions", PUBLIC))
    query = "SELECT NULL::public.hstore"
    assert translated(query, existing=(installed,)).text == "SELECT NULL::rolegate_extensions.hstore"
    assert translated(query, existing=(installed, own)).text == f"SELECT NULL::{PUBLIC}.hstore"
    assert translated(query).text == f"SELECT NULL::{PUBLIC}.hstore"
    assert translated("CREATE TABLE public.hstore ()", existing=(installed,)).text == f"CREATE TABLE {PUBLIC}.hstore ()"


@pytest.mark.parametrize("schema", ["rolegate", "rolegate_catalog", PUBLIC])
def test_an_upstream_schema_is_just_another_name(schema):
    assert translated(f"TABLE {schema}.t").text == f"TABLE {upstream_schema(SHOP, schema)}.t"


def test_a_dedicated_database_keeps_its_names():
    query = "SELECT a::regclass, nextval('public.s') FROM public.t"
    assert translated(query, DEDICATED).text == query
    assert translated("TABLE vault.public.t", DEDICATED).text == "TABLE public.t"
    assert translated("TABLE pg_class", DEDICATED).text == "TABLE rolegate_catalog.pg_class"
    assert translated("LISTEN c", DEDICATED).text == "LISTEN c"


@pytest.mark.parametrize(
    ("query", "sqlstate", "position"),
    [
        ("TABLE shop.t", "0A000", 7),
        ("SELECT 'é' FROM nowhere.public.t", "0A000", 17),
        ("TABLE rolegate.schema", "42501", 7),
        ("SELECT rolegate_catalog.client_text('')", "42501", 8),
        ("SELECT 'rolegate.schema'::regclass", "42501", 8),
        ("DROP SCHEMA rolegate_information", "42501", None),
        ("DO 'BEGIN TABLE rolegate.schema; END'", "42501", None),
        ("CREATE POLICY p ON t TO x1_r4", "42704", 25),
        ("ALTER POLICY p ON t TO alice", "0A000", 24),
        ("ALTER POLICY p ON t TO current_user", "0A000", 24),
        ("SELECT 'x1_r4'::regrole", "42704", 8),
    ],
)
def test_refuses(query, sqlstate, position):
    with pytest.raises(SqlError) as refusal:
        translated(query, DEDICATED)
    assert (refusal.value.sqlstate, refusal.value.position) == (sqlstate, position)


def test_positions_lead_back_to_the_clients_text():
    query = "SELECT 'é', current_user, here FROM public.t, pg_class, public.there"
    translation = translated(query)
    for client, upstream in [("'é'", "'é'"), ("here", "here"), ("public.t", PUBLIC), ("there", "there")]:
        assert translation.client_position(translation.text.index(upstream) + 1) == query.index(client) + 1
    assert translation.client_position(translation.text.index("rolegate_catalog.pg_class") + 1) == 47


def test_a_deep_statement_needs_no_recursion():
    query = " UNION ALL ".join(["SELECT a::regclass::oid FROM public.t"] * 3000)
    assert translated(query).text.count(PUBLIC) == 3000
