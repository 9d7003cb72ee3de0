from django.conf import settings
from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models


class Book(models.Model):
    title = models.CharField(max_length=80, unique=True, db_comment="as printed")
    public = models.BooleanField(db_default=True)
    tags = ArrayField(models.TextField(), default=list)
    details = models.JSONField(default=dict)
    readers = models.ManyToManyField(settings.AUTH_USER_MODEL)

    class Meta:
        indexes = (GinIndex(fields=["tags"]),)
        constraints = (models.CheckConstraint(condition=~models.Q(title=""), name="titled"),)
