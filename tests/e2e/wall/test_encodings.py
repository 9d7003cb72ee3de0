"""A server in LATIN5 and Turkish, where I is not the capital of i, with adopted databases in other encodings."""

import re
import shutil
import tempfile
from pathlib import Path

import pytest

import proxy
from proxy.embedded.access import ServerUser
from tests.e2e.adopt.legacy import PASSWORD, Legacy
from tests.support.cluster import Cluster
from tests.support.gate import Gate, run
from tests.support.refusals import denied, refused_upstream

TURKISH = "ENCODING 'UTF8' LOCALE 'tr_TR.UTF-8'"
LATIN5 = "ENCODING 'LATIN5' LOCALE 'tr_TR.ISO-8859-9'"
SESSION = " client_encoding=UTF8 options=--search_path=public"


@pytest.fixture(scope="module")
def gate():
    if not (shutil.which("localedef") and Path("/usr/share/i18n/locales/tr_TR").exists()):
        pytest.skip("needs Debian's package locales")
    with tempfile.TemporaryDirectory() as locales, pytest.MonkeyPatch.context() as patch:
        Path(locales).chmod(0o755)
        for charset in ("UTF-8", "ISO-8859-9"):
            run("localedef", "-i", "tr_TR", "-f", charset, f"{locales}/tr_TR.{charset}", check=True)
        plain = ServerUser.surroundings
        patch.setattr(
            ServerUser, "surroundings", lambda user: plain(user) | {"env": plain(user)["env"] | {"LOCPATH": locales}}
        )
        with Cluster() as cluster:
            with cluster.connect() as server:
                server.execute(f"CREATE DATABASE home TEMPLATE template0 {TURKISH}")
                server.execute(f"CREATE DATABASE latin TEMPLATE template0 {LATIN5} IS_TEMPLATE true")
                server.execute("ALTER DATABASE template0 RENAME TO first; ALTER DATABASE latin RENAME TO template0")
                server.execute("UPDATE pg_database SET datcollversion = NULL WHERE datname = 'template0'")
            with Gate(cluster, home="home") as gate:
                yield gate


def adopted(gate: Gate, options: str) -> Legacy:
    legacy = Legacy(gate)
    with gate.cluster.connect() as server:
        server.execute(f"DROP DATABASE {legacy.name} WITH (FORCE)")
        server.execute(f"CREATE DATABASE {legacy.name} OWNER {legacy['app']} TEMPLATE template0 {options}")
    legacy.run("adopt")
    return legacy


def check_a_revoke_arrives(admin, ann) -> None:
    admin.execute("CREATE TABLE items AS SELECT 1 AS n; GRANT SELECT ON TABLE *.* TO reader")
    ann.execute("DO $$ BEGIN PERFORM FROM items; END $$")
    notices = []
    admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    admin.execute("REVOKE SELECT ON TABLE *.* FROM reader")
    assert notices == []
    with denied("SELECT", "items"):
        ann.execute("SELECT * FROM items")
    with refused_upstream("items"):
        ann.execute("DO $$ BEGIN PERFORM FROM items; END $$")


def test_a_dedicated_database_is_in_utf8_whatever_the_server(gate, new_tenant):
    tenant = new_tenant(gate, dedicated=True)
    assert tenant.admin.execute("SHOW server_encoding").fetchone() == ("UTF8",)
    user = tenant.user("李", "reader")
    assert user.execute("SELECT current_user").fetchone() == ("李",)
    check_a_revoke_arrives(tenant.admin, user)


@pytest.mark.parametrize(
    ("options", "shown"),
    [(LATIN5, "ş|#"), ("ENCODING 'WIN1252' LOCALE 'C'", "#|#"), ("ENCODING 'SQL_ASCII' LOCALE 'C'", "ş|李")],
    ids=["LATIN5", "WIN1252", "SQL_ASCII"],
)
def test_a_revoke_reaches_an_adopted_database_in_any_encoding(gate, options, shown):
    with adopted(gate, options) as legacy:
        legacy.admin()
        admin = legacy.connect(gate.dsn(f"{legacy.name}:admin", PASSWORD, legacy.name) + SESSION)
        admin.execute(f'CREATE USER "李" PASSWORD {PASSWORD!r}; CREATE USER "ş" PASSWORD {PASSWORD!r}')
        admin.execute('CREATE ROLE reader; GRANT reader TO "李"; CREATE DATABASE "库"')
        # No conversion lets this byte out of WIN1252 or SQL_ASCII.
        admin.execute("DO $$ BEGIN EXECUTE format('CREATE TABLE %I ()', chr(129)); END $$")
        users = [legacy.connect(gate.dsn(f"{legacy.name}:{name}", PASSWORD, legacy.name) + SESSION) for name in "ş李"]
        names = [user.execute("SELECT current_user").fetchone()[0] for user in users]
        assert len(set(names)) == 2
        assert "|".join(re.sub(r"\d+$", "", name) for name in names) == shown
        check_a_revoke_arrives(admin, users[1])
        assert gate.doctor() == []


def test_a_database_whose_name_its_encoding_would_misread_is_not_adopted(gate):
    with gate.cluster.connect() as server:
        server.execute('CREATE DATABASE "café" TEMPLATE template0')
    done = gate.run("adopt", "--account", "cafe", "--database", "café")
    assert (done.returncode, "is in LATIN5, so its name must be ASCII" in done.stderr) == (1, True)


def test_keywords_and_names_fold_as_ascii_under_a_turkish_locale(gate, new_tenant):
    tenant = new_tenant(gate)
    admin = tenant.admin
    assert admin.execute("SELECT upper('i')").fetchone() == ("İ",)
    check_a_revoke_arrives(admin, tenant.user("ann", "reader"))
    admin.execute("CREATE VIEW who AS SELECT SESSION_USER AS name; CREATE INDEX i ON items (n); DROP TABLE IF EXISTS x")
    assert "SESSION_USER" in admin.execute("SELECT pg_get_viewdef('who')").fetchone()[0]
    assert admin.execute("SELECT pg_has_role('ADMIN', 'ACCOUNTADMIN', 'MEMBER')").fetchone() == (True,)
    assert admin.execute("SELECT current_setting('SESSION_AUTHORIZATION')").fetchone() == ("admin",)
    admin.execute(
        "CREATE ROLE fitter; GRANT DROP TABLE ON DATABASE shop TO fitter; GRANT INDEX ON TABLE items TO fitter"
    )
    tenant.user("bob", "fitter").execute("DROP INDEX CONCURRENTLY i")
    assert gate.doctor() == []


def test_no_installed_sql_folds_case_by_the_locale():
    folding = re.compile(r"\b(lower|upper)\(|~\*|\bILIKE\b")
    lines = [
        f"{path.name}: {line.strip()}"
        for path in Path(proxy.__file__).parent.rglob("*.sql")
        for line in path.read_text().splitlines()
        if folding.search(line) and not re.search(r'COLLATE (pg_catalog\.)?"C"', line)
    ]
    assert lines == []
