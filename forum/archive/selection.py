"""Reads from a request which of a patient's documents a page is to send or export."""

from dataclasses import dataclass

from django.db.models import Count, Q, QuerySet, Sum
from django.http import HttpRequest

from forum.archive.models import Instance, Patient, Study
from forum.db.keys import PrimaryKey
from forum.web.requests import keys_in


@dataclass(frozen=True)
class Choice:
    """The documents of one patient that a person has chosen: single ones, or whole studies."""

    patient: Patient
    # The instances that were ticked one by one. If there are any, the studies do not count.
    ticked: list[PrimaryKey]
    study_keys: list[PrimaryKey]

    @classmethod
    def of(cls, request: HttpRequest, patient: Patient) -> "Choice":
        """Read the choice from a request's parameters: `d` for each document, and `study` for each study."""
        query = request.POST if request.method == "POST" else request.GET
        return cls(patient, keys_in(query, "d"), keys_in(query, "study"))

    @property
    def instances(self) -> QuerySet[Instance]:
        """The chosen instances. Any that belong to another patient are left out."""
        chosen = Q(pk__in=self.ticked) if self.ticked else Q(series__study__in=self.study_keys)
        return Instance.objects.filter(chosen, series__study__patient=self.patient)

    @property
    def documents(self) -> QuerySet[Instance]:
        """The chosen instances with their series, newest first, for listing on a page."""
        return self.instances.select_related("series").order_by("-acquired_at")

    @property
    def studies(self) -> QuerySet[Study]:
        """All the patient's studies to choose from, newest first, each with its `count` of instances and `size`."""
        totals = {"count": Count("series__instances"), "size": Sum("series__instances__size")}
        return self.patient.studies.annotate(**totals).order_by("-date", "-time")
