"""Serves `/api/v1/treatments/`, and holds what it shares with the typed values under `/api/v1/measurements/`."""

from typing import Any

import django_filters
from django.db.models import QuerySet
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access.roles import Ability
from forum.archive import identity
from forum.archive.errors import BadField, MissingField, Unknown
from forum.archive.identity import corrections
from forum.archive.models import FormerIdentity, Patient
from forum.clinical import entries, validation
from forum.clinical.models import PatientEntry, Treatment
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.web.rest import fields
from forum.web.rest.permissions import actor
from forum.web.rest.viewsets import AuditedViewSet

# An `id` in a URL. One that is no UUID gets 404.
ID_PATTERN = "[0-9a-fA-F-]+"
_EYES = {"R": "R", "OD": "R", "RIGHT": "R", "L": "L", "OS": "L", "LEFT": "L", "B": "B", "OU": "B", "BOTH": "B"}
_DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d"]


def eye_named(word: str) -> str:
    """Return R, L or B for a word such as OD or left. Raise `BadField` for any other."""
    if word.upper() not in _EYES:
        raise BadField("eye", "It must be R, L or B.")
    return _EYES[word.upper()]


class EyeField(serializers.CharField):
    """An eye, which is R, L or B in answers. OD, OS, OU, right, left and both are taken too, in any case."""

    def to_internal_value(self, data: Any) -> str:
        try:
            return eye_named(super().to_internal_value(data))
        except BadField as error:
            raise serializers.ValidationError(str(error)) from None


class KindField(serializers.CharField):
    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value(data).lower()


class DayField(serializers.DateField):
    """A date, in the spellings that the rest of the API takes. Empty text counts as null, since XML has no other."""

    def validate_empty_values(self, data: Any) -> Any:
        return super().validate_empty_values(None if data == "" else data)

    def to_internal_value(self, value: Any) -> Any:
        day = values.as_date(values.read_date(str(value).strip()) or "")
        if not day:
            raise serializers.ValidationError("Give a date as YYYY-MM-DD.")
        return day


class EntrySerializer(fields.StrictSerializer):
    """The fields that every entry of a patient has."""

    id = serializers.UUIDField(read_only=True)
    patient_id = fields.Text(source="patient.patient_id", required=True, allow_blank=False)
    issuer = fields.Text(source="patient.issuer")
    author = serializers.CharField(read_only=True)
    created_at = serializers.DateTimeField(read_only=True)
    in_doubt = serializers.BooleanField(
        source="is_in_doubt", read_only=True, help_text="It was written during a merge that has been undone."
    )


def patient_named(stated: dict[str, str]) -> Patient:
    """Return the one patient with the `patient_id`, and any `issuer`, of a request's body."""
    patient = identity.look_up(stated["patient_id"], stated.get("issuer", ""))
    if not patient and FormerIdentity.objects.filter(patient_id=stated["patient_id"]).exists():
        raise Unknown("patient_id", "This ID was retired by a merge or a change of ID. Use the patient's present one.")
    if not patient:
        raise Unknown("patient_id", "No patient has this ID. Register the patient first.")
    return patient


def add_once(entry: PatientEntry, stated: dict[str, str], request: Request) -> tuple[Any, int]:
    """Add an entry for the stated patient, and return it with the status 201.

    If the patient has the very same one, return that with 200. So a caller that got no answer can safely ask again.
    """
    with corrections.locked():
        patient = patient_named(stated)
        entry.check_content(patient)
        same = type(entry).of(patient).filter(**{name: getattr(entry, name) for name in entry.CONTENT}).first()
        if same:
            return same, 200
        return entries.add(entry, patient, actor(request)), 201


def change(entry: entries.AnyEntry, patient: Patient, given: dict[str, Any], request: Request) -> entries.AnyEntry:
    """Change an entry as a request says. The request may repeat the patient's ID, but not name another."""
    stated = {"patient_id": patient.patient_id, "issuer": ""} | given.pop("patient", {})
    if not identity.has_id(patient, stated):
        raise BadField("patient_id", "It cannot be changed. Delete this, and post it for the right patient.")
    return entries.change(entry, given, patient, actor(request))


class TreatmentSerializer(EntrySerializer):
    kind = KindField(help_text="injection, laser, surgery or drops.")
    eye = EyeField(help_text="R, L, or B for both.")
    name = serializers.CharField(help_text="The drug or the procedure.")
    date = DayField(help_text="The day, or the first day of drops.")
    end_date = DayField(required=False, allow_null=True, help_text="The last day of drops.")
    comment = fields.Text()


class TreatmentFilters(django_filters.FilterSet):  # type: ignore[misc]
    patient_id = django_filters.CharFilter(method="by_patient", help_text="Status 409 if it fits two people.")
    issuer = django_filters.CharFilter(method="by_issuer", help_text="Of that ID.")
    patient = django_filters.NumberFilter("patient", min_value=0, max_value=10**18)
    kind = django_filters.CharFilter(method="by_kind", help_text="injection, laser, surgery or drops.")
    eye = django_filters.CharFilter(method="by_eye", help_text="R and L include the treatments of both eyes.")
    date_from = django_filters.DateFilter("date", "gte", input_formats=_DATE_FORMATS)
    date_to = django_filters.DateFilter("date", "lte", input_formats=_DATE_FORMATS)

    def by_patient(self, found: QuerySet[Treatment], _: str, patient_id: str) -> QuerySet[Treatment]:
        patient = identity.look_up(patient_id, self.form.cleaned_data["issuer"])
        return found.filter(patient=patient) if patient else found.none()

    def by_issuer(self, found: QuerySet[Treatment], *_: str) -> QuerySet[Treatment]:
        """Raise `MissingField` if an issuer comes without a patient ID. The filtering is left to `by_patient`."""
        if not self.form.cleaned_data["patient_id"]:
            raise MissingField("patient_id", "An issuer needs a patient ID.")
        return found

    def by_eye(self, found: QuerySet[Treatment], _: str, eye: str) -> QuerySet[Treatment]:
        return found.filter(eye__in=[eye_named(eye), "B"])

    def by_kind(self, found: QuerySet[Treatment], _: str, kind: str) -> QuerySet[Treatment]:
        return found.filter(kind=validation.one_of("kind", kind.lower(), Treatment.Kind.values))


class Treatments(AuditedViewSet):
    """List treatments, oldest first."""

    queryset = Treatment.objects.filter(is_removed=False).select_related("patient").order_by("date", "created_at", "pk")
    serializer_class = TreatmentSerializer
    filterset_class = TreatmentFilters
    lookup_value_regex = ID_PATTERN
    needs = {"list": Ability.VIEW, "retrieve": Ability.VIEW, "*": Ability.WRITE}

    def patient_key(self, row: Treatment) -> PrimaryKey:
        return row.patient_id

    @extend_schema(responses={201: TreatmentSerializer, 200: TreatmentSerializer})
    def create(self, request: Request) -> Response:
        """Record a treatment. The very same one again gets 200, and adds nothing."""
        given = self.given()
        stated = given.pop("patient")
        treatment, status = add_once(Treatment(**given), stated, request)
        return Response(TreatmentSerializer(treatment).data, status=status)

    def update(self, request: Request, pk: str, partial: bool = False) -> Response:
        """Correct a treatment. The earlier version stays in its history."""
        treatment = self.get_object()
        changed = change(treatment, treatment.patient, self.given(partial=partial), request)
        return Response(TreatmentSerializer(changed).data)

    def partial_update(self, request: Request, pk: str) -> Response:
        """Correct a treatment, or give drops their end."""
        return self.update(request, pk, partial=True)

    def destroy(self, request: Request, pk: str) -> Response:
        """Remove a treatment that was recorded by mistake. It stays in the record's history."""
        treatment = self.get_object()
        entries.remove(treatment, treatment.patient, actor(request))
        return Response(status=204)
