from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from forum.access.admin_bases import SingletonAdmin
from vna import offloading, prefetching
from vna.models import SERVICES, VnaSettings


@admin.register(VnaSettings)
class VnaSettingsAdmin(SingletonAdmin):
    fieldsets = [
        (None, {"fields": ["enabled", "communicates", "includes_earlier"]}),
        ("VNA", {"fields": [f"vna_{service}" for service in SERVICES]}),
        ("HUB, if there is one", {"fields": [f"hub_{service}" for service in SERVICES]}),
        ("Calls", {"fields": ["is_relational", "negotiates", "returns_as", "fetch_timeout"]}),
        (
            "Sending",
            {
                "fields": [
                    "delay_days",
                    "whitelist",
                    "blacklist",
                    "max_attempts",
                    "ask_again_days",
                    "batch_size",
                    "interval",
                ]
            },
        ),
        (
            "Deleting",
            {
                "fields": [
                    "delete_days",
                    "delete_retrieved_days",
                    "min_free_percent",
                    "ensure_days",
                    "compares_all",
                    "is_independent",
                ]
            },
        ),
        ("Prefetching", {"fields": ["prefetches", "unknown_days", "unknown_prefixes"]}),
    ]

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        """Save the settings through `offloading.apply`, and wake the job that prefetches."""
        offloading.apply(obj, declares_independent=obj.is_independent and "is_independent" in form.changed_data)
        prefetching.plan()
