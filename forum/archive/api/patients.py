"""The REST endpoints under `/api/v1/patients/`. `worklist.api.patients` adds what concerns orders."""

from typing import Any

import django_filters
from django.db.models import Count, Prefetch, QuerySet
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from forum.access.roles import Ability
from forum.archive import identity
from forum.archive.api.serializers import PatientSerializer
from forum.archive.errors import BadField, Taken, Unknown
from forum.archive.identity import corrections, merging
from forum.archive.indexing import Fields
from forum.archive.models import Patient, Series, Study
from forum.archive.querying import conditions, search
from forum.db.keys import PrimaryKey
from forum.imaging import names
from forum.web import links
from forum.web.rest import fields
from forum.web.rest.permissions import actor
from forum.web.rest.viewsets import AuditedViewSet


class MergeSerializer(fields.StrictSerializer):
    source = serializers.IntegerField(help_text="The `id` of the record that goes.")  # type: ignore[assignment]


class StudySerializer(fields.StrictSerializer):
    study_instance_uid = serializers.CharField(source="uid")
    accession_number = serializers.CharField()
    date = fields.Date(allow_null=True)
    description = serializers.CharField()
    modalities = serializers.SerializerMethodField()
    number_of_instances = serializers.SerializerMethodField()
    launch_url = serializers.SerializerMethodField()

    def get_modalities(self, study: Study) -> list[str]:
        return sorted({series.modality for series in study.series.all()} - {""})

    def get_number_of_instances(self, study: Study) -> int:
        # `PatientViewSet.studies` annotates each series with its count.
        return sum(vars(series)["count"] for series in study.series.all())

    def get_launch_url(self, study: Study) -> str:
        return links.launch_url(study.uid, self.context["request"])


class PatientFilters(django_filters.FilterSet):  # type: ignore[misc]
    """The query parameters that filter the list of patients."""

    patient_id = django_filters.CharFilter()
    issuer = django_filters.CharFilter()
    conflicted = django_filters.TypedChoiceFilter(choices=[("true", "true"), ("false", "false")], coerce="true".__eq__)
    name = django_filters.CharFilter(method="by_name", help_text="The starts of its words, without case and accents.")
    birth_date = django_filters.DateFilter(method="by_birth_date", input_formats=["%Y-%m-%d", "%Y%m%d"])
    search = django_filters.CharFilter(method="by_anything", help_text="As in the search box.")

    def by_name(self, patients: QuerySet[Patient], _: str, value: str) -> QuerySet[Patient]:
        if not names.words(value):
            return patients.none()
        return patients.filter(conditions.name_words(value))

    def by_birth_date(self, patients: QuerySet[Patient], _: str, value: Any) -> QuerySet[Patient]:
        return patients.filter(birth_date=f"{value:%Y%m%d}")

    def by_anything(self, patients: QuerySet[Patient], _: str, value: str) -> QuerySet[Patient]:
        return patients.filter(pk__in=search.patients(value).order_by())


def with_whole_name(given: Fields, before: str = "") -> Fields:
    """Replace `family_name` and `given_name` in a request's values with a whole DICOM `name`, and return the values.

    `before` is the patient's present name, whose other parts stay. If the request changes `name` itself, that wins.
    """
    parts = {field: given.pop(field, None) for field in ("family_name", "given_name")}
    for field, part in parts.items():
        if part and {"^", "="} & set(part):
            raise BadField(field, "It cannot hold ^ or =.")
    # A caller that sends back all that it read has changed either the name or its parts.
    new_parts = list(parts.values())
    old_parts = names.components(before.partition("=")[0])[:2]
    changes_parts = new_parts not in ([None, None], old_parts)
    changes_name = bool(given.get("name")) and given["name"] != before
    if changes_parts and not changes_name:
        given["name"] = names.with_parts(before, parts["family_name"], parts["given_name"])
    return given


class PatientViewSet(AuditedViewSet):
    queryset = Patient.objects.order_by("pk")
    serializer_class = PatientSerializer
    filterset_class = PatientFilters
    needs = {
        "list": Ability.PATIENTS,
        "retrieve": Ability.PATIENTS,
        "studies": Ability.PATIENTS,
        "merge": Ability.REPAIR,
        "*": Ability.EDIT_PATIENTS,
    }

    def patient_key(self, row: Patient) -> PrimaryKey:
        return row.pk

    @extend_schema(responses={201: PatientSerializer, 200: PatientSerializer})
    def create(self, request: Request) -> Response:
        """Register a patient. The same patient again gets 200, and someone else with that ID 409."""
        given = with_whole_name(self.given())
        with corrections.locked():
            known = identity.look_up(given["patient_id"], given.get("issuer", ""), given)
            if known:
                if any(value and value != getattr(known, field) for field, value in given.items()):
                    raise Taken("patient_id", f"Patient {known.pk} has this ID, and other values.")
                self.audit_reading(known)
                return Response(PatientSerializer(known).data)
            survivor = identity.survivor(dict.fromkeys(corrections.IDENTIFYING, "") | given)
            if survivor:
                raise Taken("patient_id", f"This ID is retired. The patient is now patient {survivor.pk}.")
            patient = corrections.register(given, actor(request))
            self.after_registering(patient)
        return Response(PatientSerializer(patient).data, status=201)

    def after_registering(self, patient: Patient) -> None:
        """Do further work in the transaction that registers a new patient. The archive itself has none."""

    def update(self, request: Request, pk: str, partial: bool = False) -> Response:
        """Edit a patient or change the ID. Fields that are left out stay as they are."""
        patient = self.get_object()
        given = with_whole_name(self.given(partial=partial), patient.name)
        return Response(PatientSerializer(corrections.edit(patient, given, actor(request))).data)

    def partial_update(self, request: Request, pk: str) -> Response:
        """Edit a patient or change the ID."""
        return self.update(request, pk, partial=True)

    @extend_schema(request=MergeSerializer)
    @action(detail=True, methods=["post"])
    def merge(self, request: Request, pk: str) -> Response:
        """Move the studies and orders of `source` to this patient, and retire its ID."""
        target = self.get_object()
        source_key = self.given(MergeSerializer)["source"]
        source = Patient.objects.filter(pk=source_key).first()
        if source:
            target = merging.merge(source, target, actor(request))
        elif not target.former_identities.filter(former_key=source_key).exists():
            raise Unknown("source", "There is no such patient.")
        return Response(PatientSerializer(target).data)

    @extend_schema(responses=StudySerializer(many=True))
    @action(detail=True, filter_backends=[])
    def studies(self, request: Request, pk: str) -> Response:
        """List the patient's studies, newest first."""
        series = Prefetch("series", Series.objects.annotate(count=Count("instances")))
        studies = self.get_object().studies.order_by("-date", "-time", "-pk").prefetch_related(series)
        page = self.paginate_queryset(studies)
        return self.get_paginated_response(StudySerializer(page, many=True, context={"request": request}).data)
