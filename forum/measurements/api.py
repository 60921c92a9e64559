"""Serves `/api/v1/measurements/`, as JSON, XML or CSV."""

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
_MAX_KINDS = 100
_CSV_BATCH = 1000


class MeasurementSerializer(serializers.ModelSerializer[Measurement]):
    patient_id = serializers.CharField(source="patient.patient_id")
    issuer = serializers.CharField(source="patient.issuer")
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
        digits = one.at[:14].ljust(14, "0")  # YYYYMMDDHHMMSS
        if not digits.strip("0"):
            return None
        # Python cannot hold a leap second.
        seconds = min(digits[12:], "59")
        moment = datetime.strptime(digits[:12] + seconds, "%Y%m%d%H%M%S")
        return timezone.make_aware(moment).isoformat()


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
        """Keep the measurements of the one patient with this ID, and with the `issuer` if that is given."""
        patient = identity.look_up(patient_id, self.form.cleaned_data["issuer"])
        return found.filter(**{_PATIENT: patient}) if patient else found.none()

    def by_issuer(self, found: QuerySet[Measurement], *_: str) -> QuerySet[Measurement]:
        """Raise `MissingField` if an issuer comes without a patient ID. The filtering is left to `by_patient`."""
        if not self.form.cleaned_data["patient_id"]:
            raise MissingField("patient_id", "An issuer needs a patient ID.")
        return found

    def by_kind(self, found: QuerySet[Measurement], _: str, kinds: str) -> QuerySet[Measurement]:
        return found.filter(kind__in=[kind.strip().lower() for kind in kinds.split(",")[:_MAX_KINDS]])

    def by_eye(self, found: QuerySet[Measurement], _: str, eye: str) -> QuerySet[Measurement]:
        return found.filter(eye="" if eye == "unknown" else eye.upper())

    def by_day(self, found: QuerySet[Measurement], name: str, day: Day) -> QuerySet[Measurement]:
        """Keep the measurements of this day, from it or up to it, as the parameter's `name` says."""
        text = day.isoformat().replace("-", "")
        # Times are compared as text, in which a tilde sorts after every digit.
        first = "0" if name == "date_to" else text
        last = "~" if name == "date_from" else f"{text}~"
        return found.filter(at__range=(first, last))


def _as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([*map(_without_formulas, row)] for row in rows)
    return text.getvalue().encode()


def _without_formulas(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    It would do so at the start of a cell, and also after anything that it takes for a separator.
    """
    if not isinstance(cell, str):
        return cell
    return re.sub(r"(^|[;\t\r\n])(?=\s*\"*[=+\-@])", r"\1'", cell)


class CsvRenderer(BaseRenderer):
    """The renderer for `format=csv`. It only ever renders errors, because results are streamed past it."""

    media_type = "text/csv"
    format = "csv"

    def render(self, data: Any, accepted_media_type: str | None = None, renderer_context: Any = None) -> bytes:
        return _as_csv(
            (name, " ".join(problem) if isinstance(problem, list) else problem) for name, problem in data.items()
        )


class Measurements(mixins.ListModelMixin, viewsets.GenericViewSet[Measurement]):
    """List measurements, oldest first. With `format=csv`, all come in one file, in the order of their arrival."""

    queryset = Measurement.objects.filter(instance__series__isnull=False).select_related(_PATIENT).order_by("at", "pk")
    serializer_class = MeasurementSerializer
    filterset_class = MeasurementFilters
    renderer_classes = [JSONRenderer, XmlRenderer, CsvRenderer]
    needs = {"*": Ability.VIEW}

    def paginate_queryset(self, queryset: Any) -> Any:
        page = super().paginate_queryset(queryset)
        self._audit(page or (), Action.READ)
        return page

    def _audit(self, measurements: Iterable[Measurement], action: str) -> None:
        """Write an event to the audit trail for each patient whose measurements these are."""
        patient_keys = {measurement.patient.pk for measurement in measurements}
        audit.seen(actor(self.request), action, patient_keys, "Measurements")

    def list(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        if request.accepted_renderer.format != "csv":
            return super().list(request, *args, **kwargs)
        measurements = in_batches(self.filter_queryset(self.get_queryset()), _CSV_BATCH)

        def chunks() -> Generator[bytes, None, None]:
            yield _as_csv([MeasurementSerializer.Meta.fields])
            while batch := tuple(islice(measurements, _CSV_BATCH)):
                self._audit(batch, Action.EXPORTED)
                yield _as_csv(row.values() for row in MeasurementSerializer(batch, many=True).data)

        response = responses.streamed(chunks(), "text/csv; charset=utf-8")
        response["Content-Disposition"] = 'attachment; filename="measurements.csv"'
        return response
