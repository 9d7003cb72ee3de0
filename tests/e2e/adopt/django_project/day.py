"""A doctor's day, through the site's pages. With an argument, it first hires the doctor."""

import sys

import django

django.setup()

from django.contrib.auth.models import User  # noqa: E402
from django.test import Client  # noqa: E402

if sys.argv[1:]:
    User.objects.create_user("doctor", password="stethoscope")
browser = Client()
assert browser.login(username="doctor", password="stethoscope")
patient = browser.post("/admit", {"name": "A"}).json()["id"]
assert browser.post(f"/rename/{patient}", {"name": "B"}).json() == {"name": "B", "visits": 1}
assert browser.post(f"/discharge/{patient}").json() == {"deleted": 2}
browser.logout()
