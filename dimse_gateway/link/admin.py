from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.urls import reverse

from dimse_gateway.link import watcher
from dimse_gateway.link.models import Station
from forum.access.admin_bases import folded
from forum.nodes.models import Node


@admin.register(Station)
class StationAdmin(admin.ModelAdmin[Station]):
    list_display = ["name", "ae_title", "modality", "folder", "problem"]
    when_empty = "Add a station for each instrument that saves pictures or PDFs to a folder."
    fieldsets = [
        (None, {"fields": ["name", "ae_title", "modality", "folder", "laterality"]}),
        folded("Files", "shows_previews", "settle_seconds", "pattern"),
        folded(
            "Providers",
            "storage",
            "worklist",
            "max_responses",
            "response_timeout",
            "network_timeout",
            "idle_timeout",
            "log_level",
        ),
        folded("Equipment", "institution_name", "department", "institution_address", "manufacturer", "model_name"),
        folded("Documents", "series_description", "document_title", "document_type", "image_comments"),
    ]

    def view_on_site(self, station: Station) -> str:
        return reverse("station", args=[station.pk])

    def save_model(self, request: HttpRequest, obj: Station, form: Any, change: bool) -> None:
        obj.save()
        watcher.WATCHING.wake()

    def delete_model(self, request: HttpRequest, obj: Station) -> None:
        """Delete the station's node, which takes the station with it."""
        obj.node.delete()

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Station]) -> None:
        Node.objects.filter(station__in=list(queryset)).delete()
