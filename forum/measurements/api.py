"""`/api/v1/measurements/`."""

import csv
import io
import re
from collections.abc import Generator, Iterable
from datetime import date as Day
from datetime import datetime
from itertools import islice
from typing import Any

import django_filters
from django.db.models import QuerySet
from django.utils import timezone
from rest_framework import mixins, serializers, viewsets
from rest_framework.renderers import BaseRenderer, JSONRenderer
from rest_framework.request import Request

from forum.access import audit
from forum.access.models import Action
from forum.access.roles import Ability
from forum.archive import identity
from forum.archive.errors import MissingField
from forum.db.batches import in_batches
from forum.measurements.models import Measurement
from forum.web import responses
from forum.web.rest.formats import XmlRenderer
from forum.web.rest.permissions import actor

_PATIENT = "instance__series__study__patient"
_DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d"]


class MeasurementSerializer(serializers.ModelSerializer[Measurement]):
    patient_id = serializers.CharField(source="instance.series.study.patient.patient_id")
    issuer = serializers.CharField(source="instance.series.study.patient.issuer")
    measured_at = serializers.SerializerMethodField()
    unreliable = serializers.BooleanField(source="is_unreliable")
    sop_instance_uid = serializers.CharField(source="instance.uid")

    class Meta:
        model = Measurement
        fields = [
            "patient_id",
            "issuer",
            "kind",
            "eye",
            "value",
            "unit",
            "measured_at",
            "method",
            "unreliable",
            "sop_instance_uid",
        ]

    def get_measured_at(self, one: Measurement) -> str | None:
        if not (text := one.at[:14].ljust(14, "0")).strip("0"):
            return None
        # A leap second is no time to Python.
        return timezone.make_aware(datetime.strptime(text[:12] + min(text[12:], "59"), "%Y%m%d%H%M%S")).isoformat()


class MeasurementFilters(django_filters.FilterSet):  # type: ignore[misc]
    patient_id = django_filters.CharFilter(method="by_patient", help_text="Status 409 if it fits two people.")
    issuer = django_filters.CharFilter(method="by_issuer", help_text="Of that ID.")
    patient = django_filters.NumberFilter(_PATIENT, min_value=0, max_value=10**18)
    sop_instance_uid = django_filters.CharFilter("instance__uid")
    kind = django_filters.CharFilter(method="by_kind", help_text="One, or several with commas between.")
    eye = django_filters.ChoiceFilter(
        method="by_eye", choices=[(eye, eye) for eye in ("R", "L", "B", "r", "l", "b", "unknown")]
    )
    date = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)
    date_from = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)
    date_to = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)

    def by_patient(self, found: QuerySet[Measurement], _: str, patient_id: str) -> QuerySet[Measurement]:
        patient = identity.look_up(patient_id, self.form.cleaned_data["issuer"])
        return found.filter(**{_PATIENT: patient}) if patient else found.none()

    def by_issuer(self, found: QuerySet[Measurement], *_: str) -> QuerySet[Measurement]:
        if not self.form.cleaned_data["patient_id"]:
            raise MissingField("patient_id", "An issuer needs a patient ID.")
        return found

    def by_kind(self, found: QuerySet[Measurement], _: str, kinds: str) -> QuerySet[Measurement]:
        return found.filter(kind__in=[kind.strip().lower() for kind in kinds.split(",")[:100]])

    def by_eye(self, found: QuerySet[Measurement], _: str, eye: str) -> QuerySet[Measurement]:
        return found.filter(eye="" if eye == "unknown" else eye.upper())

    def by_day(self, found: QuerySet[Measurement], name: str, day: Day) -> QuerySet[Measurement]:
        text = day.isoformat().replace("-", "")
        return found.filter(
            at__range=(
                "0" if name == "date_to" else text,
                "~" if name == "date_from" else f"{text}~",
            )
        )


def _as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    def safe(cell: object) -> object:
        """A spreadsheet would run text that starts like a formula, also after what it takes for a separator."""
        return re.sub(r"(^|[;\t\r\n])(?=\s*\"*[=+\-@])", r"\1'", cell) if isinstance(cell, str) else cell

    csv.writer(text := io.StringIO()).writerows([*map(safe, row)] for row in rows)
    return text.getvalue().encode()


class CsvRenderer(BaseRenderer):
    """Results are streamed past it, so it sees only errors."""

    media_type, format = "text/csv", "csv"

    def render(self, data: Any, accepted_media_type: str | None = None, renderer_context: Any = None) -> bytes:
        return _as_csv(
            (name, " ".join(problem) if isinstance(problem, list) else problem) for name, problem in data.items()
        )


class Measurements(mixins.ListModelMixin, viewsets.GenericViewSet[Measurement]):
    """Oldest first. With `format=csv`, all of them in one file, in the order of their arrival."""

    queryset = Measurement.objects.filter(instance__series__isnull=False).select_related(_PATIENT).order_by("at", "pk")
    serializer_class = MeasurementSerializer
    filterset_class = MeasurementFilters
    renderer_classes = [JSONRenderer, XmlRenderer, CsvRenderer]
    needs = {"*": Ability.VIEW}

    def paginate_queryset(self, queryset: Any) -> Any:
        page = super().paginate_queryset(queryset)
        self._audit(page or (), Action.READ)
        return page

    def _audit(self, found: Iterable[Measurement], action: str) -> None:
        audit.seen(actor(self.request), action, {one.instance.series.study.patient_id for one in found}, "Measurements")

    def list(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        if request.accepted_renderer.format != "csv":
            return super().list(request, *args, **kwargs)
        found = in_batches(self.filter_queryset(self.get_queryset()), 1000)

        def chunks() -> Generator[bytes, None, None]:
            yield _as_csv([MeasurementSerializer.Meta.fields])
            while batch := tuple(islice(found, 1000)):
                self._audit(batch, Action.EXPORTED)
                yield _as_csv(row.values() for row in MeasurementSerializer(batch, many=True).data)

        response = responses.streamed(chunks(), "text/csv; charset=utf-8")
        response["Content-Disposition"] = 'attachment; filename="measurements.csv"'
        return response
