from django.contrib import admin

from dimse_gateway.forwarding.models import Rule


@admin.register(Rule)
class RuleAdmin(admin.ModelAdmin[Rule]):
    list_display = ["__str__", "senders", "modalities", "attributes", "delay_minutes", "not_before", "enabled"]
    when_empty = "Nothing is forwarded. Add a rule to pass what arrives on to another node."
    fieldsets = [
        (None, {"fields": ["destination", "enabled"]}),
        ("What", {"fields": ["senders", "modalities", "sop_classes", "attributes", "includes_retrieved"]}),
        ("When", {"fields": ["delay_minutes", "not_before", "not_after"]}),
    ]
