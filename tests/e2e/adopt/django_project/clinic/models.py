from django.conf import settings
from django.db import models


class Patient(models.Model):
    name = models.TextField()
    doctor = models.ForeignKey(settings.AUTH_USER_MODEL, models.PROTECT)


class Visit(models.Model):
    patient = models.ForeignKey(Patient, models.CASCADE)
    note = models.TextField()


class Payroll(models.Model):
    """No page uses it."""

    amount = models.IntegerField()
