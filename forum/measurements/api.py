"""Serves `/api/v1/measurements/`, as JSON, XML or CSV."""

from collections.abc import Generator, Iterable
from datetime import date as Day
from datetime import datetime
from decimal import Decimal
from itertools import islice
from typing import Any
from uuid import UUID

import django_filters
from django.db.models import Q, QuerySet
from django.utils import timezone
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework import mixins, serializers, viewsets
from rest_framework.generics import get_object_or_404
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access import audit
from forum.access.models import Action
from forum.access.roles import Ability
from forum.archive import identity
from forum.archive.errors import MissingField
from forum.clinical import api as clinical_api
from forum.clinical import entries
from forum.db.batches import in_batches
from forum.measurements.models import Measurement, TypedValue
from forum.measurements.typed_serializer import TypedValueSerializer
from forum.web import responses
from forum.web.rest.csv_format import CsvRenderer, as_csv
from forum.web.rest.formats import XmlRenderer
from forum.web.rest.permissions import actor

_PATIENT = "instance__series__study__patient"
_DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d"]
_MAX_KINDS = 100
_CSV_BATCH = 1000
_ID = OpenApiParameter("id", UUID, OpenApiParameter.PATH, description="That of a typed value.")
_CSV_COLUMNS = [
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


class MeasurementSerializer(serializers.ModelSerializer[Measurement]):
    patient_id = serializers.CharField(source="patient.patient_id")
    issuer = serializers.CharField(source="patient.issuer")
    measured_at = serializers.SerializerMethodField()
    unreliable = serializers.SerializerMethodField()
    sop_instance_uid = serializers.CharField(source="instance.uid", default="", help_text="Empty for a typed value.")
    id = serializers.UUIDField(source="typed_value_id", allow_null=True, help_text="Only a typed value has one.")
    author = serializers.CharField(source="typed_value.author", default="", help_text="Who typed it.")
    in_doubt = serializers.BooleanField(source="typed_value.is_in_doubt", default=False)

    class Meta:
        model = Measurement
        fields = [*_CSV_COLUMNS, "id", "author", "in_doubt"]

    def get_unreliable(self, one: Measurement) -> bool:
        # A program that knows nothing of `in_doubt` must not take such a value for a good one.
        return one.is_unreliable or bool(one.typed_value and one.typed_value.is_in_doubt)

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
    patient = django_filters.NumberFilter(method="by_patient_key", min_value=0, max_value=10**18)
    sop_instance_uid = django_filters.CharFilter("instance__uid")
    kind = django_filters.CharFilter(method="by_kind", help_text="One, or several with commas between.")
    eye = django_filters.CharFilter(method="by_eye", help_text="R, L, B or unknown.")
    date = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)
    date_from = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)
    date_to = django_filters.DateFilter(method="by_day", input_formats=_DATE_FORMATS)

    def by_patient(self, found: QuerySet[Measurement], _: str, patient_id: str) -> QuerySet[Measurement]:
        """Keep the measurements of the one patient with this ID, and with the `issuer` if that is given."""
        patient = identity.look_up(patient_id, self.form.cleaned_data["issuer"])
        return found.filter(Measurement.of_patient(patient.pk)) if patient else found.none()

    def by_patient_key(self, found: QuerySet[Measurement], _: str, patient_key: Decimal) -> QuerySet[Measurement]:
        return found.filter(Measurement.of_patient(int(patient_key)))

    def by_issuer(self, found: QuerySet[Measurement], *_: str) -> QuerySet[Measurement]:
        """Raise `MissingField` if an issuer comes without a patient ID. The filtering is left to `by_patient`."""
        if not self.form.cleaned_data["patient_id"]:
            raise MissingField("patient_id", "An issuer needs a patient ID.")
        return found

    def by_kind(self, found: QuerySet[Measurement], _: str, kinds: str) -> QuerySet[Measurement]:
        return found.filter(kind__in=[kind.strip().lower() for kind in kinds.split(",")[:_MAX_KINDS]])

    def by_eye(self, found: QuerySet[Measurement], _: str, eye: str) -> QuerySet[Measurement]:
        return found.filter(eye="" if eye == "unknown" else clinical_api.eye_named(eye))

    def by_day(self, found: QuerySet[Measurement], name: str, day: Day) -> QuerySet[Measurement]:
        """Keep the measurements of this day, from it or up to it, as the parameter's `name` says."""
        text = day.isoformat().replace("-", "")
        # Times are compared as text, in which a tilde sorts after every digit.
        first = "0" if name == "date_to" else text
        last = "~" if name == "date_from" else f"{text}~"
        return found.filter(at__range=(first, last))


class Measurements(mixins.ListModelMixin, viewsets.GenericViewSet[Measurement]):
    """List measurements, oldest first. With `format=csv`, all come in one file, in the order of their arrival."""

    # The measurements of an instance in the bin have no series.
    queryset = (
        Measurement.objects.filter(Q(instance__series__isnull=False) | Q(typed_value__isnull=False))
        .select_related(_PATIENT, "typed_value__patient")
        .order_by("at", "pk")
    )
    serializer_class = MeasurementSerializer
    filterset_class = MeasurementFilters
    renderer_classes = [JSONRenderer, XmlRenderer, CsvRenderer]
    lookup_value_regex = clinical_api.ID_PATTERN
    needs = {
        "create": Ability.WRITE,
        "partial_update": Ability.WRITE,
        "destroy": Ability.WRITE,
        "*": Ability.VIEW,
    }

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
            yield as_csv([_CSV_COLUMNS])
            while batch := tuple(islice(measurements, _CSV_BATCH)):
                self._audit(batch, Action.EXPORTED)
                rows = MeasurementSerializer(batch, many=True).data
                yield as_csv([row[column] for column in _CSV_COLUMNS] for row in rows)

        response = responses.streamed(chunks(), "text/csv; charset=utf-8")
        response["Content-Disposition"] = 'attachment; filename="measurements.csv"'
        return response

    @extend_schema(request=TypedValueSerializer, responses={201: MeasurementSerializer, 200: MeasurementSerializer})
    def create(self, request: Request) -> Response:
        """Enter a pressure, a corneal thickness or an acuity. The very same one again gets 200, and adds nothing."""
        given = self._given()
        stated = given.pop("patient")
        value, status = clinical_api.add_once(TypedValue(**given), stated, request)
        return self._answer_with(value, status)

    @extend_schema(parameters=[_ID])
    def retrieve(self, request: Request, pk: str) -> Response:
        """Return one typed value."""
        return self._answer_with(self._typed_value(pk))

    @extend_schema(request=TypedValueSerializer, parameters=[_ID])
    def partial_update(self, request: Request, pk: str) -> Response:
        """Correct a typed value. The earlier version stays in its history."""
        value = self._typed_value(pk)
        return self._answer_with(clinical_api.change(value, value.patient, self._given(value), request))

    @extend_schema(parameters=[_ID])
    def destroy(self, request: Request, pk: str) -> Response:
        """Remove a value that was typed by mistake. It stays in the record's history."""
        value = self._typed_value(pk)
        entries.remove(value, value.patient, actor(request))
        return Response(status=204)

    def _typed_value(self, pk: str) -> TypedValue:
        return get_object_or_404(TypedValue, pk=pk, is_removed=False)

    def _given(self, changed: TypedValue | None = None) -> dict[str, Any]:
        """Return the valid body of a request that enters a value, or that corrects this one."""
        context = {"kind": changed.kind} if changed else {}
        serializer = TypedValueSerializer(data=self.request.data, partial=bool(changed), context=context)
        serializer.is_valid(raise_exception=True)
        return dict(serializer.validated_data)

    def _answer_with(self, value: TypedValue, status: int = 200) -> Response:
        """Answer with the measurement that a typed value gives. An acuity that came as `logmar` goes back as that."""
        sent: Any = {} if self.action == "retrieve" else self.request.data
        kind = "logmar" if str(sent.get("kind")).strip().lower() == "logmar" else value.kind
        measurement = get_object_or_404(value.measurements.all(), kind=kind)
        self._audit([measurement], Action.READ)
        return Response(MeasurementSerializer(measurement).data, status=status)
