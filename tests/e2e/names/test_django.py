import shutil
import sys
from pathlib import Path

import pytest

from tests.support.gate import run


@pytest.fixture(scope="module")
def manage(tmp_path_factory):
    project = shutil.copytree(Path(__file__).with_name("django_project"), tmp_path_factory.mktemp("django") / "site")

    def manage(dsn, *arguments):
        environment = {"DATABASE": dsn, "DJANGO_SETTINGS_MODULE": "settings"}
        done = run(sys.executable, "-m", "django", *arguments, env=environment, cwd=project)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return manage


@pytest.fixture(scope="module")
def migrated_directly(cluster, manage):
    dsn = cluster.dsn_for(cluster.create_database("django"))
    manage(dsn, "makemigrations", "library")
    manage(dsn, "migrate")
    return dsn


def test_migrate_then_inspectdb_as_on_postgresql(manage, migrated_directly, tenant):
    assert "Applying library.0001_initial... OK" in manage(tenant.dsn(), "migrate")
    models = manage(tenant.dsn(), "inspectdb")
    assert "class LibraryBook(" in models
    assert models == manage(migrated_directly, "inspectdb")


@pytest.mark.usefixtures("migrated_directly")
def test_the_test_runner_makes_uses_and_drops_its_database(manage, tenant):
    output = manage(tenant.dsn(), "test", "--no-input", "library.checks")
    assert "Ran 3 tests" in output
    assert "Warning" not in output
    assert [row[0] for row in tenant.admin.execute("SHOW DATABASES")] == ["postgres", "shop"]
