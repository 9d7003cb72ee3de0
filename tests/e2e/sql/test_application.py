"""What a database's owner does in application work, a holder of ALL ON DATABASE does through the proxy."""

import re
import secrets
from pathlib import Path

import psycopg
import pytest

_LINES = re.findall(r"^(?!--)(?:(\d+) )?(.+)$", Path(__file__).with_name("application.sql").read_text(), re.MULTILINE)


def result(connection, text):
    try:
        cursor = connection.execute(text, prepare=False)
    except psycopg.Error as error:
        return f"{error.sqlstate} {error}"
    return cursor.statusmessage, cursor.fetchall() if cursor.description else None


@pytest.mark.parametrize("dedicated", [False, True], ids=["shared", "dedicated"])
def test_each_statement_gives_what_it_gives_a_native_owner(cluster, new_tenant, dedicated):
    role, database = f"developers_{secrets.token_hex(4)}", cluster.create_database()
    tenant = new_tenant(dedicated=dedicated)
    developer = tenant.user("developer", role)
    tenant.admin.execute(f"GRANT ALL ON DATABASE shop TO {role}")
    with cluster.connect(database) as owner:
        owner.execute(
            f"CREATE ROLE {role}; ALTER DATABASE {database} OWNER TO {role}; SET SESSION AUTHORIZATION {role}"
        )
        major = owner.info.server_version // 10000
        texts = [text.replace("developers", role) for least, text in _LINES if int(least or 0) <= major]
        expected = [(text, result(owner, text)) for text in texts]
    assert [each for each in expected if isinstance(each[1], str)] == []
    differing = [f"{text}\n  {ours}" for text, theirs in expected if (ours := result(developer, text)) != theirs]
    assert not differing, "\n".join(differing)
