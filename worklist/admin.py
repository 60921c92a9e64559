from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from forum.access.admin_bases import FormAdmin, folded
from worklist.models import AutomaticOrder, Procedure


@admin.register(Procedure)
class ProcedureAdmin(FormAdmin[Procedure]):
    list_display = ["name", "code", "modality", "default_stations", "active"]
    when_empty = "Add a procedure for each exam that reception or the EMR may order."
    fieldsets = [
        (None, {"fields": ["name", "code", "modality", "active"]}),
        folded("Only on certain devices", "stations"),
        folded("Coding scheme", "coding_scheme", "coding_scheme_version"),
    ]
    search_fields = ["name", "code"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Procedure]:
        return super().get_queryset(request).prefetch_related("stations")

    def default_stations(self, procedure: Procedure) -> str:
        """Return the list column that says which instruments get the procedure's orders."""
        return ", ".join(map(str, procedure.stations.all())) or f"Every {procedure.modality} node"


@admin.register(AutomaticOrder)
class AutomaticOrderAdmin(FormAdmin[AutomaticOrder]):
    list_display = ["procedure", "event", "enabled"]
    list_select_related = ["procedure"]
    fieldsets = [(None, {"fields": ["event", "procedure", "enabled"]}), folded("Only on certain devices", "stations")]
    when_empty = "There are no rules. A rule orders an exam for each patient who is registered or checks in."
