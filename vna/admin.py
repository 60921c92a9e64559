from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from forum.access.admin_bases import SingletonAdmin, folded
from vna import offloading, prefetching
from vna.models import SERVICES, VnaSettings


@admin.register(VnaSettings)
class VnaSettingsAdmin(SingletonAdmin):
    fieldsets = [
        (None, {"fields": ["enabled", "communicates", "includes_earlier"]}),
        ("VNA", {"fields": [f"vna_{service}" for service in SERVICES]}),
        ("Deleting", {"fields": ["delete_days", "delete_retrieved_days", "min_free_percent"]}),
        folded("Checks before deleting", "ensure_days", "compares_all", "is_independent"),
        folded("HUB, if there is one", *(f"hub_{service}" for service in SERVICES)),
        folded("Calls", "is_relational", "negotiates", "returns_as", "fetch_timeout"),
        folded(
            "Sending",
            "delay_days",
            "whitelist",
            "blacklist",
            "max_attempts",
            "ask_again_days",
            "batch_size",
            "interval",
        ),
        folded("Prefetching", "prefetches", "unknown_days", "unknown_prefixes"),
    ]

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        """Save the settings through `offloading.apply`, and wake the job that prefetches."""
        offloading.apply(obj, declares_independent=obj.is_independent and "is_independent" in form.changed_data)
        prefetching.plan()
