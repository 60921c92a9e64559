"""The audit trail's page. It is here because it needs the patients, which `forum.access` does not know."""

from typing import Any

from django.contrib import admin
from django.db.models import OuterRef, Q, QuerySet, Subquery, Value
from django.db.models.functions import Coalesce, Concat
from django.http import HttpRequest

from forum.access.models import AuditEvent
from forum.admin_bases import ReadOnlyAdmin
from forum.archive import search
from forum.archive.models import FormerIdentity, Patient
from forum.imaging import names


@admin.register(AuditEvent)
class AuditEventAdmin(ReadOnlyAdmin):
    list_display = ["at", "actor", "door", "action", "patient", "detail"]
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
        return queryset.filter(patient_key__in=keys), False

    def patient(self, event: AuditEvent) -> str:
        patient_id, _, name = (getattr(event, "label", "") or "").partition("\\")
        return f"{names.display(name) or 'No name'} · {patient_id or 'no ID'}"
