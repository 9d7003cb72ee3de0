from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy.dialects import postgresql
from sqlalchemy.engine import ObjectKind

ENVIRONMENT = """
from alembic import context

attributes = context.config.attributes
with attributes["engine"].begin() as connection:
    model = attributes["model"]
    context.configure(connection, target_metadata=model, include_schemas=True, compare_server_default=True)
    context.run_migrations()
"""


def engine_for(dsn):
    return sa.create_engine("postgresql+psycopg://", connect_args=conninfo_to_dict(dsn), poolclass=sa.NullPool)


def model():
    metadata = sa.MetaData()
    sa.Table(
        "customers",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(40), nullable=False, unique=True, comment="as on the invoice"),
        sa.Column("mood", sa.Enum("public", "private", name="mood"), server_default="public"),
        sa.Column("tags", postgresql.ARRAY(sa.Text)),
    )
    sa.Table(
        "invoice",
        metadata,
        sa.Column("id", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("customer", sa.ForeignKey("customers.id", ondelete="CASCADE"), index=True),
        sa.Column("lines", postgresql.JSONB),
        sa.CheckConstraint("id > 0", name="positive"),
        schema="billing",
    )
    return metadata


def test_alembic_migrates_and_then_finds_no_change(tenant, tmp_path):
    tenant.admin.execute("CREATE SCHEMA billing")
    config = Config(tmp_path / "alembic.ini")
    command.init(config, str(tmp_path / "migrations"))
    (tmp_path / "migrations" / "env.py").write_text(ENVIRONMENT)
    config = Config(tmp_path / "alembic.ini", attributes={"engine": engine_for(tenant.dsn()), "model": model()})

    command.revision(config, autogenerate=True)
    command.upgrade(config, "head")
    command.check(config)

    invoice = config.attributes["model"].tables["billing.invoice"]
    invoice.append_column(sa.Column("paid", sa.Boolean))
    assert "add_column('invoice'" in Path(command.revision(config, autogenerate=True).path).read_text()
    command.upgrade(config, "head")
    command.check(config)
    with config.attributes["engine"].begin() as connection:
        assert connection.scalar(invoice.insert().values(paid=True).returning(invoice.c.id)) == 1


def reflected(dsn):
    inspector = sa.inspect(engine_for(dsn))
    found = {"schemas": inspector.get_schema_names(), "enums": inspector.get_enums("*")}
    found["domains"] = inspector.get_domains("*")
    for schema in (None, "Sales Dept"):
        for aspect in (
            "columns",
            "pk_constraint",
            "foreign_keys",
            "indexes",
            "unique_constraints",
            "check_constraints",
        ):
            by_table = getattr(inspector, f"get_multi_{aspect}")(schema=schema, kind=ObjectKind.ANY)
            found |= {(aspect, *table): repr(value) for table, value in by_table.items()}
        found["sequences", schema] = sorted(inspector.get_sequence_names(schema))
    found["view"] = inspector.get_view_definition("spending")
    return found


@pytest.mark.filterwarnings("ignore:Did not recognize type")
def test_reflection_finds_what_it_finds_on_postgresql(cluster, plain, tenant, rich_schema):
    tenant.admin.execute(rich_schema)
    expected = reflected(cluster.dsn_for(plain))
    assert "customers" in expected["foreign_keys", "Sales Dept", "orders"]
    assert reflected(tenant.dsn()) == expected
