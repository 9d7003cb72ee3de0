from django.contrib.gis.db import models


class Region(models.Model):
    name = models.CharField(max_length=40, unique=True)
    border = models.MultiPolygonField(srid=3857)


class Place(models.Model):
    region = models.ForeignKey(Region, models.CASCADE, null=True)
    spot = models.PointField(geography=True)
    path = models.LineStringField(dim=3, null=True)
    relief = models.RasterField(null=True)
