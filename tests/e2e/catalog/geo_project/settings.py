import os

from psycopg.conninfo import conninfo_to_dict

_where = conninfo_to_dict(os.environ["DATABASE"])
DATABASES = {
    "default": {
        "ENGINE": "django.contrib.gis.db.backends.postgis",
        "NAME": _where["dbname"],
        **{key.upper(): _where[key] for key in ("host", "port", "user", "password")},
    }
}
INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.gis", "atlas"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SECRET_KEY = "only for tests"
