from django.contrib import admin
from django.urls import reverse

from forum.access.admin_bases import SingletonAdmin, folded, row_button
from forum.nodes.models import NetworkSettings, Node

_PERMISSIONS = ["may_store", "may_find", "may_retrieve", "may_commit", "may_worklist"]


@admin.register(Node)
class NodeAdmin(admin.ModelAdmin[Node]):
    list_display = ["ae_title", "description", "modality", "address", "services", "last_contact_at", "enabled", "echo"]
    when_empty = "No instrument is registered. Add a node, or let one call and register it under Refused callers."
    search_fields = ["ae_title", "description", "host"]
    fieldsets = [
        (None, {"fields": ["ae_title", "description", "modality", "host", "port", "enabled"]}),
        folded("Security", "pinned", "uses_tls", "certificate_name"),
        folded("What it may do", *_PERMISSIONS),
        folded("Duplicates and character set", "duplicates", "latin1"),
    ]

    def address(self, node: Node) -> str:
        """Return the node's host for the list, with its port and whether it is pinned."""
        text = node.host
        if node.port:
            text += f", port {node.port}"
        if node.pinned:
            text += " (pinned)"
        return text

    def services(self, node: Node) -> str:
        """Return the services that the node may use, such as "store, find"."""
        allowed = [name.removeprefix("may_") for name in _PERMISSIONS if getattr(node, name)]
        return ", ".join(allowed) if allowed else "echo only"

    @admin.display(description="Test")
    def echo(self, node: Node) -> str:
        """Return the button that tests the node with a C-ECHO."""
        return row_button(reverse("admin:dimse_gateway_echo", args=[node.pk]), "Echo")


@admin.register(NetworkSettings)
class NetworkSettingsAdmin(SingletonAdmin):
    fieldsets = [
        ("Our AE titles", {"fields": ["archive_title", "worklist_title"]}),
        folded("Security", "requires_tls"),
        folded("Limits", "max_associations", "max_matches", "max_worklist_matches", "max_references"),
        folded("Timeouts", "connect_timeout", "network_timeout", "idle_timeout"),
    ]
