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


@admin.register(AuditEvent)
class AuditEventAdmin(ReadOnlyAdmin):
    list_display = ["at", "actor", "address", "door", "action", "patient", "detail"]
    fields = ["at", "actor", "address", "door", "action", "patient", "detail"]
    list_display_links = None
    list_filter = ["action", "door"]
    search_fields = ["pk"]
    search_help_text = "A patient's name, birth date or ID, also a former ID. Records merged into theirs are included."

    def get_queryset(self, request: HttpRequest) -> QuerySet[AuditEvent]:
        label = Concat("patient_id", Value("\\"), "name", output_field=AuditEvent._meta.get_field("detail"))
        rows = (
            Patient.objects.filter(pk=OuterRef("patient_key")),
            FormerIdentity.objects.filter(former_key=OuterRef("patient_key")),
        )
        labels = [Subquery(found.order_by("-pk").values(label=label)[:1]) for found in rows]
        return AuditEvent.objects.annotate(label=Coalesce(*labels)).order_by("-pk")

    def get_changelist_instance(self, request: HttpRequest) -> ChangeList:
        shown = super().get_changelist_instance(request)
        audit.listed(Actor.of(request, Door.ADMIN), (event.patient_key for event in shown.result_list), "Audit trail")
        return shown

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> AuditEvent | None:
        event: AuditEvent | None = super().get_object(request, object_id, from_field)
        if event:
            audit.seen(Actor.of(request, Door.ADMIN), Action.READ, [event.patient_key], "Audit trail")
        return event

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not (term := search_term.replace("\0", "").strip()):
            return queryset, False
        keys = set(search.patients(term).values_list("pk", flat=True)[:200])
        for pair in FormerIdentity.objects.filter(Q(holder__in=keys) | Q(patient_id=term)).values_list(
            "holder", "former_key"
        ):
            keys.update(pair)
        # Someone may have been seen, in another archive for instance, before there was a record here.
        is_named = Q(detail__icontains=term)
        for patient_id in (
            Patient.objects.filter(pk__in=keys).exclude(patient_id="").values_list("patient_id", flat=True)
        ):
            is_named |= Q(detail__endswith=f" · {patient_id}")
        return queryset.filter(Q(patient_key__in=keys) | (Q(patient_key=NO_RECORD) & is_named)), False

    def patient(self, event: AuditEvent) -> str:
        if event.patient_key == NO_RECORD:
            return "No record here"
        patient_id, _, name = (getattr(event, "label", "") or "").partition("\\")
        return auditing.label(name, patient_id)
