import pytest
from psycopg.conninfo import conninfo_to_dict

from proxy.store import StartupError
from proxy.store.server.dsn import Dsn


@pytest.fixture(autouse=True)
def _no_environment(monkeypatch):
    for name in ("PGHOST", "PGPORT", "PGDATABASE"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("text", "addresses"),
    [
        ("postgresql://u:p@one,two:6000/db", [("one", 5432), ("two", 6000)]),
        ("postgres://u@[::1]:5433,10.0.0.2:5434?sslmode=require", [("::1", 5433), ("10.0.0.2", 5434)]),
        ("postgresql://u:p%40ss%2Fw+rd@%2Ftmp%2Fsockets:5432/a%20b", [("/tmp/sockets", 5432)]),
        ("postgresql://u:what?no#yes@one/db", [("one", 5432)]),
        ("postgresql:///db?host=one,two&port=7000&user=u", [("one", 7000), ("two", 7000)]),
        ("host=one,two port=1,2 user=u password='it\\'s a \\\\ secret' dbname = db", [("one", 1), ("two", 2)]),
        ("user=u", [("localhost", 5432)]),
    ],
)
def test_reads_a_dsn_as_libpq_does(text, addresses):
    dsn = Dsn.parse(text)
    assert list(dsn.addresses) == addresses
    assert dsn.options == {key: value for key, value in conninfo_to_dict(text).items() if key not in ("host", "port")}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "neither"),
        ("hunter2", "neither"),
        ("mysql://u:hunter2@one/db", "neither"),
        ("host=one password='hunter2", "neither"),
        ("postgresql://u:hunter2@[::1/db", "neither"),
        ("postgresql://u:hunter2/x@one/db", "port"),
        ("postgresql://u:hunter2@one:99999/db", "port"),
        ("host=a,b,c port=1,2 password=hunter2", "3 hosts and 2 ports"),
        ("host=a password=hunter2 sslmdoe=require", "sslmdoe"),
    ],
)
def test_a_bad_dsn_is_refused_without_its_password(text, complaint):
    with pytest.raises(StartupError, match=complaint) as caught:
        Dsn.parse(text)
    assert "hunter2" not in str(caught.value)
