from django.contrib import admin

from dimse_gateway.forwarding.models import Rule
from forum.access.admin_bases import FormAdmin, folded


@admin.register(Rule)
class RuleAdmin(FormAdmin[Rule]):
    list_display = ["__str__", "senders", "modalities", "attributes", "delay_minutes", "not_before", "enabled"]
    when_empty = "Nothing is forwarded. Add a rule to pass what arrives on to another node."
    fieldsets = [
        (None, {"fields": ["destination", "senders", "modalities", "enabled"]}),
        folded("Further conditions", "sop_classes", "attributes", "includes_retrieved"),
        folded("Delay and hours", "delay_minutes", "not_before", "not_after"),
    ]
