import os

from psycopg.conninfo import conninfo_to_dict

_where = conninfo_to_dict(os.environ["DATABASE"])
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": _where["dbname"],
        **{key.upper(): _where[key] for key in ("host", "port", "user", "password")},
    }
}
_CONTRIB = ("admin", "auth", "contenttypes", "flatpages", "messages", "postgres", "redirects", "sessions", "sites")
INSTALLED_APPS = [*(f"django.contrib.{app}" for app in _CONTRIB), "library"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SECRET_KEY = "only for tests"
SITE_ID = 1
# There are no pages, so the admin site needs no templates or middleware.
SILENCED_SYSTEM_CHECKS = ["admin.E403", "admin.E408", "admin.E409", "admin.E410"]
