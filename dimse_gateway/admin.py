"""The admin's lists of refused callers and recent associations, and its Echo and Register buttons."""

import re
from collections.abc import Iterable

from django.contrib import admin, messages
from django.contrib.admin.views.main import ChangeList
from django.core.exceptions import ValidationError
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.template.loader import render_to_string
from django.urls import URLPattern, path
from django.utils.html import format_html_join
from django.utils.text import Truncator
from django.views.decorators.http import require_POST

from dimse_gateway import scu
from dimse_gateway.models import NOT_REGISTERED, AssociationRecord, RefusedCaller
from dimse_gateway.requestor import CallFailed
from forum.access.admin_bases import ReadOnlyAdmin, change_url, folded
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive.identity import auditing
from forum.db.keys import PrimaryKey
from forum.nodes.models import Node

# Finds a patient's name or ID in the note on a query that matched nothing, which quotes the query keys.
_QUOTED_NAME_OR_ID = re.compile(r"\b(PatientName|PatientID)\b[^=,]*=([^,]*)")
_REFUSED_LIST = "admin:dimse_gateway_refusedcaller_changelist"


@require_POST
def echo(request: HttpRequest, node_key: PrimaryKey) -> HttpResponse:
    """Send a C-ECHO to a node, and show the outcome as a message."""
    node = get_object_or_404(Node, pk=node_key)
    try:
        scu.echo(node)
    except CallFailed as error:
        messages.error(request, str(error))
    else:
        messages.success(request, f"{node} answered the echo.")
    return redirect("admin:nodes_node_changelist")


def _back(request: HttpRequest, usual_url: str) -> HttpResponse:
    """Redirect to the checklist if the button was pressed there, and otherwise to the usual URL."""
    return redirect("checklist" if "from_checklist" in request.POST else usual_url)


@require_POST
def register(request: HttpRequest, caller_key: PrimaryKey) -> HttpResponse:
    """Create a node for a refused caller, and open the node's form."""
    caller = RefusedCaller.objects.filter(pk=caller_key).first()
    if not caller:
        messages.info(request, "That caller has already been registered or removed.")
        return _back(request, _REFUSED_LIST)
    node = Node(ae_title=caller.ae_title, host=caller.address)
    try:
        node.full_clean()
    except ValidationError as error:
        messages.error(request, f"{caller} cannot be registered. {error.messages[0]}")
        return _back(request, _REFUSED_LIST)
    node.save()
    RefusedCaller.objects.filter(ae_title=caller.ae_title).delete()
    messages.success(
        request,
        f"{node} is registered, and can send now. For a worklist, give it its modality. "
        "For C-MOVE and storage commitment, also enter its port.",
    )
    other_fault = caller.reason.removeprefix(NOT_REGISTERED).strip()
    if other_fault and caller.reason.startswith(NOT_REGISTERED):
        messages.warning(request, f"{other_fault} Correct that on the device.")
    return _back(request, change_url(node))


@require_POST
def dismiss(request: HttpRequest, caller_key: PrimaryKey) -> HttpResponse:
    """Take a refused caller off the badge in the bar. It stays refused, and stays in the list."""
    RefusedCaller.objects.filter(pk=caller_key).update(is_dismissed=True)
    return _back(request, _REFUSED_LIST)


@admin.register(RefusedCaller)
class RefusedCallerAdmin(ReadOnlyAdmin):
    list_display = ["ae_title", "address", "reason", "count", "last_at", "remedy"]
    when_empty = "Nobody has been refused. An instrument that calls without being registered appears here."
    list_display_links = None
    ordering = ("-last_at",)
    actions = ["forget"]

    def get_urls(self) -> list[URLPattern]:
        guarded = self.admin_site.admin_view
        return [
            path("<int:caller_key>/register/", guarded(register), name="dimse_gateway_register"),
            path("<int:caller_key>/dismiss/", guarded(dismiss), name="dimse_gateway_dismiss"),
            *super().get_urls(),
        ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[RefusedCaller]:
        return RefusedCaller.with_state()

    @admin.display(description="What to do")
    def remedy(self, caller: RefusedCaller) -> str:
        """Return the buttons that register or dismiss the caller, or a link to its node if it has one."""
        return render_to_string("checklist/_remedy.html", {"caller": caller})

    @admin.action(description="Remove from this list")
    def forget(self, request: HttpRequest, callers: QuerySet[RefusedCaller]) -> None:
        callers.delete()


def _audit_notes(request: HttpRequest, action: str, notes: Iterable[str]) -> None:
    """Record in the audit trail that the user saw the patients whom these notes name."""
    quoted = (dict(_QUOTED_NAME_OR_ID.findall(note)) for note in notes)
    people = (auditing.person_in(query_keys) for query_keys in quoted if query_keys)
    auditing.seen(Actor.of(request, Door.ADMIN), action, people, "Recent associations")


@admin.register(AssociationRecord)
class AssociationRecordAdmin(ReadOnlyAdmin):
    list_display = ["started_at", "ae_title", "address", "requests", "last_note"]
    when_empty = "No registered instrument has called yet."
    list_filter = ["has_notes", "ae_title"]
    fieldsets = [
        (None, {"fields": ["ae_title", "address", "started_at", "requests", "all_notes"]}),
        folded("More details", "called_title", "implementation", "ended_at"),
    ]

    def get_urls(self) -> list[URLPattern]:
        guarded = self.admin_site.admin_view
        return [path("echo/<int:node_key>/", guarded(echo), name="dimse_gateway_echo"), *super().get_urls()]

    def get_changelist_instance(self, request: HttpRequest) -> ChangeList:
        """Return the list, and audit the patients named in the notes that it shows."""
        shown = super().get_changelist_instance(request)
        _audit_notes(request, Action.LISTED, (record.notes[-1] for record in shown.result_list if record.notes))
        return shown

    def get_object(
        self, request: HttpRequest, object_id: str, from_field: str | None = None
    ) -> AssociationRecord | None:
        """Return one record, and audit the patients named in its notes."""
        record: AssociationRecord | None = super().get_object(request, object_id, from_field)
        if record:
            _audit_notes(request, Action.READ, record.notes)
        return record

    @admin.display(description="Notes")
    def last_note(self, record: AssociationRecord) -> str:
        """Return the last note, shortened, and how many others there are."""
        if not record.notes:
            return ""
        more = f" (and {len(record.notes) - 1} more)" if len(record.notes) > 1 else ""
        return Truncator(record.notes[-1]).chars(160) + more

    @admin.display(description="Notes")
    def all_notes(self, record: AssociationRecord) -> str:
        return format_html_join("", "<p>{}</p>", ((note,) for note in record.notes)) or "None"
