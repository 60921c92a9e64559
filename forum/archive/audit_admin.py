"""The audit trail's admin page. It names and searches patients, so it cannot be in `forum.access`."""

from typing import Any

from django.contrib import admin
from django.contrib.admin.views.main import ChangeList
from django.db.models import OuterRef, Q, QuerySet, Subquery, Value
from django.db.models.functions import Coalesce, Concat
from django.http import HttpRequest

from forum.access import audit
from forum.access.admin_bases import ReadOnlyAdmin
from forum.access.audit import Actor
from forum.access.models import NO_RECORD, Action, AuditEvent, Door
from forum.archive.identity import auditing
from forum.archive.models import FormerIdentity, Patient
from forum.archive.querying import search

_MAX_MATCHING_PATIENTS = 200


@admin.register(AuditEvent)
class AuditEventAdmin(ReadOnlyAdmin):
    list_display = ["at", "actor", "address", "door", "action", "patient", "detail"]
    fields = ["at", "actor", "address", "door", "action", "patient", "detail"]
    list_display_links = None
    list_filter = ["action", "door"]
    search_fields = ["pk"]
    search_help_text = "A patient's name, birth date or ID, also a former ID. Records merged into theirs are included."

    def get_queryset(self, request: HttpRequest) -> QuerySet[AuditEvent]:
        """Return the events, newest first, each with its patient's ID and name as `label`."""
        label = Concat("patient_id", Value("\\"), "name", output_field=AuditEvent._meta.get_field("detail"))
        patient = Patient.objects.filter(pk=OuterRef("patient_key"))
        # A patient who has been merged into another lives on only as a former identity.
        former = FormerIdentity.objects.filter(former_key=OuterRef("patient_key"))
        labels = [Subquery(rows.order_by("-pk").values(label=label)[:1]) for rows in (patient, former)]
        return AuditEvent.objects.annotate(label=Coalesce(*labels)).order_by("-pk")

    def get_changelist_instance(self, request: HttpRequest) -> ChangeList:
        """Return the list page, and audit the patients who are on it."""
        changelist = super().get_changelist_instance(request)
        patient_keys = (event.patient_key for event in changelist.result_list)
        audit.listed(Actor.of(request, Door.ADMIN), patient_keys, "Audit trail")
        return changelist

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> AuditEvent | None:
        """Return one event, and audit that its patient's data was read."""
        event: AuditEvent | None = super().get_object(request, object_id, from_field)
        if event:
            audit.seen(Actor.of(request, Door.ADMIN), Action.READ, [event.patient_key], "Audit trail")
        return event

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        """Return the events about the patients whom the term finds, and about the records merged into theirs."""
        term = search_term.replace("\0", "").strip()
        if not term:
            return queryset, False
        patient_keys = set(search.patients(term).values_list("pk", flat=True)[:_MAX_MATCHING_PATIENTS])
        formers = FormerIdentity.objects.filter(Q(holder__in=patient_keys) | Q(patient_id=term))
        for holder_key, former_key in formers.values_list("holder", "former_key"):
            patient_keys.update((holder_key, former_key))
        # Someone may have been seen, in another archive for instance, before there was a record here.
        is_named = Q(detail__icontains=term)
        patients_with_id = Patient.objects.filter(pk__in=patient_keys).exclude(patient_id="")
        for patient_id in patients_with_id.values_list("patient_id", flat=True):
            is_named |= Q(detail__endswith=f" · {patient_id}")
        return queryset.filter(Q(patient_key__in=patient_keys) | (Q(patient_key=NO_RECORD) & is_named)), False

    def patient(self, event: AuditEvent) -> str:
        """Return the name and ID of an event's patient, from the `label` that `get_queryset` adds."""
        if event.patient_key == NO_RECORD:
            return "No record here"
        patient_id, _, name = (getattr(event, "label", "") or "").partition("\\")
        return auditing.label(name, patient_id)
