"""A patient's record."""

from django.db.models import Count
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.access.roles import Ability, page
from forum.archive.models import Patient


def patient_for(request: HttpRequest, key: int, where: str) -> Patient:
    """For a page that shows this patient."""
    if not (patient := Patient.objects.filter(pk=key).first()):
        raise Http404
    audit.seen(Actor.of(request), Action.READ, [patient.pk], where)
    return patient


@page(Ability.PATIENTS)
def record(request: HttpRequest, key: int) -> HttpResponse:
    patient = patient_for(request, key, "Record")
    studies = patient.studies.annotate(count=Count("series__instances")).order_by("-date", "-time", "-pk")
    return render(request, "viewer/record.html", {"patient": patient, "studies": studies})
