from typing import Any

from django.contrib import admin
from django.db.models import Max
from django.http import HttpRequest
from django.utils import timezone

from forum.access.admin_bases import FormAdmin, folded
from forum.archive.models import Instance
from forum.media import burning
from forum.media.models import Burner, Trigger


@admin.register(Burner)
class BurnerAdmin(FormAdmin[Burner]):
    list_display = ["name", "folder", "profile", "trigger"]
    when_empty = "Add a burner: a folder from which a person or a robot takes disc images."
    fieldsets = [
        (None, {"fields": ["name", "folder", "profile"]}),
        ("Rule", {"fields": ["trigger", "delay_minutes", "time"]}),
        folded("Size and format", "capacity_mb", "as_folders"),
    ]

    def save_model(self, request: HttpRequest, obj: Burner, form: Any, change: bool) -> None:
        """Save the burner, and wake the job for the rules. A new rule applies only to what arrives afterwards."""
        if obj.trigger == Trigger.ON_REQUEST:
            obj.last_key = None
        elif obj.last_key is None:
            obj.last_key = Instance.objects.aggregate(key=Max("pk", default=0))["key"]
            obj.last_at = timezone.now()
        obj.save()
        burning.RULES.wake()
