"""Under the least memory that the parser may be given, rows as ORMs write them run, and a large tree is refused."""

import psycopg
import pytest
import sqlalchemy

from tests.support.gate import Gate
from tests.support.refusals import denied, refused_upstream
from tests.support.tenant import Tenant

ROWS = 5000
"""Parsed in full, they would take more than the parser has."""


@pytest.fixture(scope="module")
def shop(cluster):
    with Gate(cluster, "--workers", "1", "--max-parser-memory", "256MB") as gate, Tenant(gate) as tenant:
        tenant.user("u", "r")
        tenant.admin.execute(
            "CREATE TYPE mood AS ENUM ('é'); CREATE SEQUENCE s; CREATE SEQUENCE secret;"
            "CREATE TABLE t (id int PRIMARY KEY, n int DEFAULT 7, at timestamptz, m mood, a int[], d date, who text);"
            "GRANT SELECT, INSERT ON TABLE t TO r; GRANT USAGE ON SEQUENCE s TO r"
        )
        yield tenant


def insert(last="nextval('public.s')", count=ROWS):
    row = "({}, DEFAULT, now(), 'é'::public.mood, ARRAY[abs({n}), CAST('{n}' AS int)], DATE '2020-01-01', current_user)"
    rows = (row.format(last if n == count else "nextval('public.s')", n=n) for n in range(1, count + 1))
    return f"INSERT INTO t VALUES {', '.join(rows)} ON CONFLICT DO NOTHING RETURNING n, m::text, a, who"


def test_rows_with_calls_casts_and_defaults_run(shop):
    assert shop.connect("u").execute(insert()).fetchall() == [(7, "é", [n, n], "u") for n in range(1, ROWS + 1)]


def test_the_last_row_is_judged_and_its_errors_are_placed(shop):
    user = shop.connect("u")
    with denied("secret"):
        user.execute(insert("nextval('public.secret')", 500))
    with denied("pg_read_file"):
        user.execute(insert("pg_read_file('x')", 500))
    with refused_upstream(sqlstate="22P02") as caught:
        user.execute(text := insert("'wrong'", 500))
    assert int(caught.value.diag.statement_position) == text.index("'wrong'") + 1


def test_sqlalchemy_inserts_many_rows_in_order(shop):
    columns = sqlalchemy.Column("id", sqlalchemy.Integer, primary_key=True), sqlalchemy.Column("n", sqlalchemy.Integer)
    table = sqlalchemy.Table("many", sqlalchemy.MetaData(), *columns, schema="public")
    engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(shop.dsn()))
    with engine.begin() as connection:
        table.create(connection)
        statement = table.insert().returning(table.c.n, sort_by_parameter_order=True)
        assert connection.scalars(statement, [{"n": n} for n in range(1000)]).all() == list(range(1000))
    engine.dispose()


def test_a_script_too_long_to_hold_at_once_is_still_one_transaction(shop):
    shop.admin.execute("CREATE TABLE once (a int)")
    with pytest.raises(psycopg.errors.DivisionByZero):
        shop.admin.execute("INSERT INTO once VALUES (1);" * 1001 + "SELECT 1 / 0")
    assert shop.admin.execute("SELECT count(*) FROM once").fetchone() == (0,)


def test_past_the_cap_the_statement_is_refused_and_counted(shop):
    user = shop.connect("u")
    with denied("max_parser_memory", sqlstate="54000"):
        user.execute("SELECT true" + " OR abs(1) = 2" * 100_000)
    assert user.execute("SELECT 1").fetchone() == (1,)
    assert shop.gate.metrics().total("rolegate_limits_reached_total", account=shop.name, limit="parser_memory") == 1
    assert "MemoryContext" not in shop.gate.output()
