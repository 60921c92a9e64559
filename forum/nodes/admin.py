from django.contrib import admin
from django.urls import reverse

from forum.access.admin_bases import SingletonAdmin, row_button
from forum.nodes.models import NetworkSettings, Node

_PERMISSIONS = ["may_store", "may_find", "may_retrieve", "may_commit", "may_worklist"]


@admin.register(Node)
class NodeAdmin(admin.ModelAdmin[Node]):
    list_display = ["ae_title", "description", "modality", "address", "services", "enabled", "echo"]
    when_empty = "No instrument is registered. Add a node, or let one call and register it under Refused callers."
    search_fields = ["ae_title", "description", "host"]
    fieldsets = [
        (None, {"fields": ["ae_title", "description", "modality", "enabled"]}),
        ("Address", {"fields": ["host", "port", "pinned", "uses_tls", "certificate_name"]}),
        ("It may", {"fields": [*_PERMISSIONS]}),
        ("Behaviour", {"fields": ["duplicates", "latin1"]}),
    ]

    def address(self, node: Node) -> str:
        return node.host + (f", port {node.port}" if node.port else "") + (" (pinned)" if node.pinned else "")

    def services(self, node: Node) -> str:
        return ", ".join(name.removeprefix("may_") for name in _PERMISSIONS if getattr(node, name)) or "echo only"

    @admin.display(description="Test")
    def echo(self, node: Node) -> str:
        return row_button(reverse("admin:dimse_gateway_echo", args=[node.pk]), "Echo")


@admin.register(NetworkSettings)
class NetworkSettingsAdmin(SingletonAdmin):
    fieldsets = [
        ("Our AE titles", {"fields": ["archive_title", "worklist_title"]}),
        ("Security", {"fields": ["requires_tls"]}),
        ("Limits", {"fields": ["max_associations", "max_matches", "max_worklist_matches", "max_references"]}),
        ("Timeouts", {"fields": ["connect_timeout", "network_timeout", "idle_timeout"]}),
    ]
