from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from worklist.models import AutomaticOrder, Procedure


@admin.register(Procedure)
class ProcedureAdmin(admin.ModelAdmin[Procedure]):
    list_display = ["name", "code", "modality", "default_stations", "active"]
    filter_horizontal = ["stations"]
    search_fields = ["name", "code"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Procedure]:
        return super().get_queryset(request).prefetch_related("stations")

    def default_stations(self, procedure: Procedure) -> str:
        """Return the list column that says which instruments get the procedure's orders."""
        return ", ".join(map(str, procedure.stations.all())) or f"Every {procedure.modality} node"


@admin.register(AutomaticOrder)
class AutomaticOrderAdmin(admin.ModelAdmin[AutomaticOrder]):
    list_display = ["procedure", "event", "enabled"]
    list_select_related = ["procedure"]
    filter_horizontal = ["stations"]
    when_empty = "There are no rules. A rule orders an exam for each patient who is registered or checks in."
