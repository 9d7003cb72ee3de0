"""A sample of every administrative statement. Each is paired with the user who runs it."""

from policy.admin import statements
from policy.admin.grammar import parse_admin
from tests.e2e.adopt.legacy import PASSWORD

ROOT = "root"


class Refusable(str):
    """A statement that need not succeed."""


def routine(account: str, database: str, schema: str, extension: str | None) -> list[tuple[str, str]]:
    """These leave things as they were, so they can be run again."""
    by_root = [
        "CREATE ACCOUNT passing ADMIN_NAME admin IDENTIFIED BY 'secret'",
        f"ALTER ACCOUNT {account} RESTRICTED",
        f"ALTER ACCOUNT {account} OPEN",
        "DROP ACCOUNT passing",
    ]
    by_admin = [
        "CREATE ROLE extra",
        f"CREATE USER newcomer IDENTIFIED BY '{PASSWORD}'",
        "ALTER USER newcomer OBSERVE",
        "ALTER ROLE extra RENAME TO other",
        "GRANT other TO newcomer",
        f"GRANT SELECT, INSERT, INDEX ON TABLE {schema}.p, {schema}.t TO other",
        f"GRANT EXECUTE ON FUNCTION {schema}.defaulted(integer), {schema}.mood_json({schema}.mood) TO other",
        f"GRANT ALL ON DATABASE {database} TO other",
        f"REVOKE SELECT ON TABLE {schema}.p FROM other CASCADE",
        "REVOKE other FROM newcomer",
        "DROP USER newcomer",
        "DROP ROLE other",
        "CREATE DATABASE passing",
        "ALTER DATABASE passing RENAME TO passed",
        "DROP DATABASE passed",
        *(f"SHOW {what}" for what in ("ACCOUNTS", "USERS", "ROLES", "DATABASES", "TABLES", "SESSIONS", "DENIALS")),
        "SHOW GRANTS FOR planter",
        "SHOW GRANTS OF ROLE builder",
        f"SHOW GRANTS ON TABLE {schema}.p",
        "SHOW SUGGESTED GRANTS FOR guest",
        Refusable("REASSIGN OWNED BY builder TO heir"),
    ]
    by_planter = [
        "SHOW ROLE",
        "SET ROLE heir",
        "RESET ROLE",
        "SET SECONDARY ROLE ALL",
        "SET SECONDARY ROLE NONE",
        f"EXPLAIN PRIVILEGES INSERT INTO {schema}.p SELECT * FROM {schema}.t",
        f"EXPLAIN PRIVILEGES ALTER TABLE {schema}.p ADD x {schema}.nested",
        "CREATE SCHEMA passing",
        "ALTER SCHEMA passing RENAME TO passed",
        "DROP SCHEMA passed",
        "ALTER SCHEMA lab RENAME TO moved",
        "ALTER SCHEMA moved RENAME TO lab",
        "ALTER STATISTICS lab.t_statistics OWNER TO builder",
    ]
    if extension:
        # In the schema of the shadows, and with dependents whose removal loads code.
        by_planter += [
            f"CREATE EXTENSION {extension} SCHEMA public CASCADE",
            f"COMMENT ON EXTENSION {extension} IS 'planted'",
            f"ALTER TABLE lab.p ADD h public.{extension}",
            f"ALTER TABLE lab.t ADD h public.{extension}",
            f"DROP EXTENSION {extension} CASCADE",
        ]
    else:
        by_planter += [
            "CREATE EXTENSION IF NOT EXISTS plpgsql CASCADE",
            Refusable("COMMENT ON EXTENSION plpgsql IS 'planted'"),
            "DROP EXTENSION IF EXISTS hstore CASCADE",
        ]
    by_planter.append(f"USE {database}")
    users = {ROOT: by_root, "admin": by_admin, "planter": by_planter}
    return [(user, statement) for user, each in users.items() for statement in each]


def transfers(database: str, schemas: list[str]) -> list[tuple[str, str]]:
    """Every new owner that is accepted is a role of the planter's."""
    things = ["TABLE {}.t", "TABLE {}.p", "TABLE {}.by_range", "VIEW {}.v", "VIEW {}.m", "TYPE {}.checked"]
    things += ["FUNCTION {}.defaulted(integer)", "SCHEMA {}"]
    steps = [("admin", f"GRANT OWNERSHIP ON {thing.format(each)} TO heir") for each in schemas for thing in things]
    steps.append(("admin", f"GRANT OWNERSHIP ON DATABASE {database} TO heir"))
    # Nobody who holds accountadmin has accepted these. ANALYZE runs as the table's owner.
    for table in ("by_statistics", "by_range", "by_exclusion", "by_operator"):
        steps.append(("planter", Refusable(f"GRANT OWNERSHIP ON TABLE lab.{table} TO accountadmin")))
        steps.append(("planter", f"ANALYZE lab.{table}"))
    return [
        *steps,
        ("admin", "DROP ROLE builder"),
        ("planter", "SET ROLE heir; ANALYZE lab.t, lab.p, lab.by_statistics; REFRESH MATERIALIZED VIEW lab.m"),
        ("admin", "DROP USER planter"),
    ]


def kinds() -> set[type]:
    """The classes that the grammar can return."""
    classes = {each for each in vars(statements).values() if isinstance(each, type)}
    classes = {each for each in classes if issubclass(each, statements.AdminStatement)}
    return classes - {base for each in classes for base in each.__bases__}


def kind_of(statement: str) -> type:
    return type(parse_admin(statement.split(";")[0]))
