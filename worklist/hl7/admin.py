"""The admin pages for the HL7 settings, the senders, the appointment rules and the message log."""

from contextlib import suppress

from django.contrib import admin, messages
from django.contrib.admin.views.main import ChangeList
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html, format_html_join

from forum.access.admin_bases import FormAdmin, ReadOnlyAdmin, SingletonAdmin, folded
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive.identity import auditing
from forum.archive.indexing import Fields
from worklist.hl7 import charsets, inbox, patients
from worklist.hl7.errors import Refusal
from worklist.hl7.message import parse
from worklist.hl7.models import AppointmentRule, Hl7Settings, LoggedMessage, Outcome, Sender

# How many characters of a message its page shows.
MAX_SHOWN = 100_000

_MAX_REPLAYED = 1000


@admin.register(Hl7Settings)
class Hl7SettingsAdmin(SingletonAdmin):
    fieldsets = [
        ("Incoming", {"fields": ["addresses"]}),
        ("Result notifications to the EMR", {"fields": ["emr_host", "emr_port"]}),
        folded("Incoming: security and log", "requires_tls", "certificate_name", "keep_days"),
        folded(
            "Result notifications: details",
            "emr_uses_tls",
            "emr_application",
            "emr_facility",
            "emr_charset",
            "gather_seconds",
        ),
    ]


@admin.register(Sender)
class SenderAdmin(admin.ModelAdmin[Sender]):
    list_display = ["application", "charset", "authority", "uses_enhanced_mode", "is_trusted"]
    fieldsets = [
        (None, {"fields": ["application", "charset", "authority"]}),
        folded("Acknowledgments and trust", "uses_enhanced_mode", "is_trusted"),
    ]
    when_empty = (
        "Add a sender to set its character set, to name the authority of your patient IDs, to give it enhanced "
        "acknowledgments, or to trust its updates."
    )


@admin.register(AppointmentRule)
class AppointmentRuleAdmin(FormAdmin[AppointmentRule]):
    list_display = ["code", "exams"]
    when_empty = "There are no rules, so only appointments whose service has a procedure's code become orders."

    def get_queryset(self, request: HttpRequest) -> QuerySet[AppointmentRule]:
        return super().get_queryset(request).prefetch_related("procedures")

    def exams(self, rule: AppointmentRule) -> str:
        """Return the rule's procedures, for a column of the list."""
        return ", ".join(map(str, rule.procedures.all())) or "None: ignored"


def _audit(request: HttpRequest, logged: LoggedMessage, where: str) -> None:
    """Record that a message was read, for the holders of its patient ID and for everyone whom it names."""
    people: list[Fields] = [{"patient_id": logged.patient_id}]
    with suppress(Refusal):
        people += patients.everyone_in(parse(*inbox.text_of(bytes(logged.data))))
    auditing.seen(Actor.of(request, Door.ADMIN), Action.READ, people, where)


class WarningFilter(admin.SimpleListFilter):
    """A filter for the logged messages that were applied with warnings."""

    title = parameter_name = "warnings"

    def lookups(self, request: HttpRequest, model_admin: admin.ModelAdmin[LoggedMessage]) -> list[tuple[str, str]]:
        return [("yes", "With warnings")]

    def queryset(self, request: HttpRequest, queryset: QuerySet[LoggedMessage]) -> QuerySet[LoggedMessage]:
        return queryset.filter(detail__contains=f"\n{inbox.WARNING}") if self.value() else queryset


@admin.register(LoggedMessage)
class LoggedMessageAdmin(ReadOnlyAdmin):
    """The message log. Listing or opening messages is recorded in the audit trail of their patients."""

    list_display = ["at", "kind", "control_id", "peer", "patient_id", "outcome", "explanation"]
    fields = ["at", "kind", "control_id", "peer", "patient_id", "outcome", "explanation", "text"]
    list_filter = ["outcome", WarningFilter, "is_outgoing"]
    search_fields = ["control_id__exact", "patient_id__exact"]
    search_help_text = "A whole control ID or patient ID."
    when_empty = "No message has come. Let the EMR send to the HL7 port, from an address in the HL7 settings."
    actions = ["replay"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[LoggedMessage]:
        return super().get_queryset(request).defer("data")

    def get_changelist_instance(self, request: HttpRequest) -> ChangeList:
        shown = super().get_changelist_instance(request)
        people = ({"patient_id": logged.patient_id} for logged in shown.result_list if logged.patient_id)
        auditing.seen(Actor.of(request, Door.ADMIN), Action.LISTED, people, "HL7 messages")
        return shown

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> LoggedMessage | None:
        logged: LoggedMessage | None = super().get_object(request, object_id, from_field)
        if logged:
            _audit(request, logged, f"HL7 message {logged.pk}")
        return logged

    @admin.display(description="detail")
    def explanation(self, logged: LoggedMessage) -> str:
        """Return the entry's detail as HTML, with a line for each warning, or with a link if the message was held."""
        if logged.outcome == Outcome.HELD:
            return format_html('{} <a href="{}">Held messages</a>', logged.detail, reverse("held"))
        summary, *warnings = logged.detail.split(f"\n{inbox.WARNING}")
        lines = format_html_join("", "<br><strong>Warning:</strong> {}", ([warning] for warning in warnings))
        return format_html("{}{}", summary, lines)

    def text(self, logged: LoggedMessage) -> str:
        """Return the message itself as HTML, one segment to a line."""
        try:
            text, _ = inbox.text_of(bytes(logged.data))
            text = text.replace(charsets.BROKEN, "\ufffd")
        except Refusal:
            text = bytes(logged.data).decode("latin-1")
        return format_html('<pre class="hl7">{}</pre>', "\n".join(text[:MAX_SHOWN].splitlines()))

    @admin.action(description="Replay, oldest first")
    def replay(self, request: HttpRequest, chosen: QuerySet[LoggedMessage]) -> None:
        """Apply the chosen incoming messages again, even those that were applied before, and report each outcome."""
        for logged in chosen.filter(is_outgoing=False).order_by("pk")[:_MAX_REPLAYED]:
            if not logged.is_whole:
                self.message_user(request, f"{logged} did not arrive whole, and cannot be replayed.", messages.ERROR)
                continue
            _audit(request, logged, f"Replay of HL7 message {logged.pk}")
            peer = f"replayed by {request.user.get_username()}"
            with transaction.atomic():
                again, _, _ = inbox.take(bytes(logged.data), peer, replay=True)
            level = messages.ERROR if again.outcome in (Outcome.REFUSED, Outcome.HELD) else messages.SUCCESS
            self.message_user(request, f"{again}: {again.get_outcome_display()}. {again.detail}", level)
