"""Which of a patient's documents a page is to send or export: all, some studies, or those that were ticked."""

from dataclasses import dataclass

from django.db.models import Count, Q, QuerySet, Sum
from django.http import HttpRequest

from forum.archive.models import Instance, Patient, Study
from forum.web.requests import keys_in


@dataclass(frozen=True)
class Choice:
    patient: Patient
    ticked: list[int]
    study_keys: list[int]

    @classmethod
    def of(cls, request: HttpRequest, patient: Patient) -> "Choice":
        query = request.POST if request.method == "POST" else request.GET
        return cls(patient, keys_in(query, "d"), keys_in(query, "study"))

    @property
    def instances(self) -> QuerySet[Instance]:
        chosen = Q(pk__in=self.ticked) if self.ticked else Q(series__study__in=self.study_keys)
        return Instance.objects.filter(chosen, series__study__patient=self.patient)

    @property
    def documents(self) -> QuerySet[Instance]:
        return self.instances.select_related("series").order_by("-acquired_at")

    @property
    def studies(self) -> QuerySet[Study]:
        totals = {"count": Count("series__instances"), "size": Sum("series__instances__size")}
        return self.patient.studies.annotate(**totals).order_by("-date", "-time")
