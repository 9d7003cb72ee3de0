from django.contrib.auth.decorators import login_required
from django.db import transaction
from django.db.models import Count
from django.http import JsonResponse
from django.urls import path

from .models import Patient


@login_required
@transaction.atomic
def admit(request):
    patient = Patient.objects.create(name=request.POST["name"], doctor=request.user)
    patient.visit_set.create(note="admitted")
    return JsonResponse({"id": patient.pk})


@login_required
@transaction.atomic
def rename(request, pk):
    patient = Patient.objects.select_for_update().get(pk=pk)
    patient.name = request.POST["name"]
    patient.save()
    return JsonResponse(Patient.objects.values("name").annotate(visits=Count("visit")).get(pk=pk))


@login_required
def discharge(request, pk):
    return JsonResponse({"deleted": Patient.objects.get(pk=pk).delete()[0]})


urlpatterns = [path("admit", admit), path("rename/<int:pk>", rename), path("discharge/<int:pk>", discharge)]
