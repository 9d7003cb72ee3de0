import pytest

from policy.objects import Catalog
from proxy.parsing.compiler import compile_text
from tests.proxy.names.shop import NAMES


@pytest.mark.parametrize(
    "text",
    [
        "/* c */ SET app.tenant = '1'",
        "SET LOCAL app . tenant TO 1",
        'SET "app.tenant" = 1',
        r'SET U&"app\002etenant" = 1',
        "-- c\nRESET app.tenant",
        f"SELECT '{'x' * 5000}', set_config('app.tenant', '1', false)",
        r"""SELECT pg_catalog.U&"set\005fconfig"(E'app\x2etenant', '1', false)""",
        "SELECT set_config($1, '1', false)",
        "SELECT set_config('work_mem'::public.text, '1', false)",
        "PREPARE p AS SELECT set_config('app.tenant', $1, false)",
        "PREPARE p AS SELECT query_to_xml($1, true, true, '')",
        "EXECUTE p(set_config('app.tenant', '1', false))",
        "DECLARE c CURSOR FOR SELECT set_config('app.tenant', '1', false)",
        "CREATE FUNCTION f() RETURNS int LANGUAGE sql SET app.tenant = '1' RETURN 1",
        "ALTER FUNCTION f() SET app.tenant = '1'",
        "ALTER TABLE t ADD c text DEFAULT set_config('app.tenant', '1', false)",
        "INSERT INTO t VALUES " + "(set_config('work_mem', '1', true)), " * 50 + "(set_config('app.a', '1', true))",
        "DO 'BEGIN END'",
    ],
    ids=lambda text: text[:40],
)
def test_a_statement_that_may_define_a_custom_setting_prevents_reuse(text):
    assert compile_text(text, NAMES, Catalog()).prevents_reuse


@pytest.mark.parametrize(
    "text",
    [
        "SET work_mem TO '1.5MB'",
        "SELECT 'set_config' /* set_config */",
        "SELECT set_config('search_path', 'public', false)",
        "SELECT current_setting('app.tenant', true)",
    ],
)
def test_any_other_does_not(text):
    assert not compile_text(text, NAMES, Catalog()).prevents_reuse


def test_stars_within_stars_do_not_multiply():
    text = "SELECT 1::regclass AS a"
    for _ in range(6):
        text = f"SELECT {'*, ' * 50}* FROM ({text}) AS s"
    assert compile_text(text, NAMES, Catalog()).translation.text == text


def test_a_row_whose_literal_decides_what_another_argument_means_is_no_copy():
    rows = "(ts_headline('public.cfg', 'one', 'cat')), (ts_headline('my document', 'cat', 'MaxWords=5'))"
    assert (
        "'my document'"
        in compile_text(f"INSERT INTO t VALUES {rows} -- {'x' * 1000}", NAMES, Catalog()).translation.text
    )
