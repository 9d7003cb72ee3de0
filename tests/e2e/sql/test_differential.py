"""The analyser's verdict is PostgreSQL's. ROLEGATE_TEST_SCALE=20 makes the run twenty times as long."""

import os
import random
from itertools import islice

import psycopg
import pytest

from tests.e2e.sql.generator import Generator
from tests.support.corpus import LOOSER, QUERIES, STRICTER

SCALE = int(os.environ.get("ROLEGATE_TEST_SCALE", "1"))

TABLES = 't u s "S" serials defaults checked parent child grandchild whole part ruled replaced'.split()  # noqa: SIM905
VIEWS = ["v", "invoker", "stacked", "filtered", "calling", "triggered", "m", "joined", "upper", "checking", "locking"]
WRITES = ["SELECT", "INSERT", "UPDATE", "DELETE"]
GRANTS = [
    *(f"{privilege} ON TABLE {name}" for name in TABLES for privilege in [*WRITES, "TRUNCATE"]),
    *(f"{privilege} ON TABLE {name}" for name in VIEWS for privilege in WRITES),
    *(f"{privilege} ON SEQUENCE q" for privilege in ("USAGE", "SELECT", "UPDATE")),
    *(f"EXECUTE ON FUNCTION {name}" for name in ("f(integer)", "f(integer, integer)", "pairs()", "doubled(t)")),
    "EXECUTE ON FUNCTION same(integer, integer)",
    "EXECUTE ON PROCEDURE p",
]


def outcome(connection, text, before=""):
    """`allowed`, the wall that refused, or the SQLSTATE of another error. Nothing is kept."""
    connection.execute(f"BEGIN; {before}", prepare=False)
    try:
        if text.startswith("COPY"):
            with connection.cursor().copy(text) as copy:
                assert "STDIN" in text or list(copy) == []
        else:
            connection.execute(text, prepare=False)
    except psycopg.errors.InsufficientPrivilege as error:
        return "PostgreSQL" if error.diag.source_file else "proxy"
    except psycopg.Error as error:
        return error.sqlstate
    finally:
        connection.execute("ROLLBACK")
    return "allowed"


def native(plain, text, grants):
    return outcome(plain.connection, text, "".join(f"GRANT {grant};" for grant in grants) + f"SET ROLE {plain.subject}")


def native_grants(plain, needs, admin):
    """The needs as grants, but for those that the owner of a view meets by being its owner, or an admin."""
    grants = set()
    asked = {(need.privilege, need.object, need.of_role) for need in needs}
    for need in needs:
        target = need.object
        if need.of_role in (target.owner, admin):
            continue
        if any((other, target, need.of_role) in asked for other in need.alternatives):
            continue
        name = f"ROUTINE {target.name}({target.arguments})" if target.type == "FUNCTION" else f'"{target.name}"'
        grants.add(f"{need.privilege} ON {name} TO {plain.keeper if need.of_role else plain.subject}")
    return grants


def differences(analyser, plain, text):
    """PostgreSQL must accept exactly the analyser's needs, and must miss each one of them."""
    grants = native_grants(plain, analyser.resolve(text).demands.needs, analyser.database.owner)
    if native(plain, text, grants) == "PostgreSQL":
        return [f"{text}: PostgreSQL asks for more than {sorted(grants)}"]
    spare = [grant for grant in grants if native(plain, text, grants - {grant}) != "PostgreSQL"]
    return [f"{text}: PostgreSQL does not ask for {grant}" for grant in spare]


def test_written_statements_need_exactly_what_postgresql_asks_for(analyser, plain):
    assert [text for text in QUERIES if outcome(plain.connection, text) not in ("allowed", "PostgreSQL")] == []
    found = [each for text in QUERIES for each in differences(analyser, plain, text)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("texts", "difference"), [(STRICTER, "does not ask for"), (LOOSER, "asks for more than")])
def test_the_differences_that_the_manual_lists(analyser, plain, texts, difference):
    assert [text for text in texts if difference not in "".join(differences(analyser, plain, text))] == []


@pytest.mark.parametrize("seed", range(SCALE))
def test_generated_statements_need_exactly_what_postgresql_asks_for(analyser, plain, seed):
    generator = Generator(seed)
    texts = (generator.statement() for _ in range(1500))
    valid = list(islice((text for text in texts if outcome(plain.connection, text) == "allowed"), 200))
    assert len(valid) == 200
    found = [each for text in valid for each in differences(analyser, plain, text)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_both_walls_agree_with_a_native_role_of_equal_privileges(shop, plain, seed):
    chance = random.Random(seed)
    share = (0.3, 0.5, 0.7, 0.85)[seed % 4]
    mine = [grant for grant in GRANTS if chance.random() < share]
    keepers = [grant for grant in GRANTS if chance.random() < 0.7 and grant.split()[-1] in ("t", "u", "s")]
    session = shop.user(f"user{seed}", f"role{seed}")
    shop.admin.execute(
        "REVOKE IF EXISTS ALL ON TABLE t FROM keeper; REVOKE IF EXISTS ALL ON TABLE u FROM keeper;"
        "REVOKE IF EXISTS ALL ON TABLE s FROM keeper;"
        + "".join(f"GRANT {grant} TO role{seed};" for grant in mine)
        + "".join(f"GRANT {grant} TO keeper;" for grant in keepers)
    )
    generator = Generator(seed + 1_000_000)
    texts = QUERIES + [generator.statement() for _ in range(60)]
    texts = [text for text in texts if outcome(plain.connection, text) in ("allowed", "PostgreSQL")]
    if plain.connection.info.server_version < 160000:
        texts = [text for text in texts if not text.endswith("ACCESS SHARE MODE")]  # Before 16 only SELECT would do.
    grants = [f"{grant} TO {plain.subject}" for grant in mine] + [f"{grant} TO {plain.keeper}" for grant in keepers]
    plain.connection.execute("".join(f"GRANT {grant};" for grant in grants))
    try:
        expected = {text: native(plain, text, ()).replace("PostgreSQL", "proxy") for text in texts}
    finally:
        plain.connection.execute("".join(f"REVOKE {grant.replace(' TO ', ' FROM ')};" for grant in grants))
    assert {"allowed", "proxy"} == set(expected.values())
    assert {text: outcome(session, text) for text in texts} == expected
