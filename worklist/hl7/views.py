"""The page on which staff decide on held messages, and the notices that lead to it."""

from collections import Counter
from typing import Any

from django.contrib import messages
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.access.roles import Ability, page
from forum.archive import identity
from forum.archive.identity import auditing
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import compared, told
from forum.db.keys import PrimaryKey
from worklist.hl7 import decisions, held_messages
from worklist.hl7.models import HeldMessage, LoggedMessage, Outcome

CASES_ON_A_PAGE = 20

_MAX_FAILURES_SHOWN = 3


def _case(patient: Patient) -> dict[str, Any] | None:
    """Return what the page shows of one patient's held messages, or None if there are none."""
    waiting = list(held_messages.queue_of(patient).defer("data"))
    if not waiting:
        return None
    first = waiting[0]
    return {
        "one": patient,
        "first": first,
        "later": waiting[1:],
        "rows": compared(identity.values_of(patient), first.stated),
        "documents": Instance.objects.filter(series__study__patient=patient).count(),
        "orders": patient.expected_studies.count(),
        "is_out_of_date": held_messages.is_out_of_date(first, patient),
    }


@page(Ability.EDIT_PATIENTS)
def held(request: HttpRequest) -> HttpResponse:
    """List the patients who have held messages, each with the first message beside the record."""
    patient_keys = dict.fromkeys(HeldMessage.objects.order_by("pk").values_list("patient_key", flat=True))
    shown = Paginator(list(patient_keys), CASES_ON_A_PAGE).get_page(request.GET.get("page"))
    patients = dict.fromkeys(filter(None, map(identity.with_any_key, shown)))
    audit.listed(Actor.of(request), (patient.pk for patient in patients), "Held messages")
    cases = list(filter(None, map(_case, patients)))
    auditing.seen(Actor.of(request), Action.LISTED, (case["first"].stated for case in cases), "Held messages")
    return render(request, "hl7/held.html", {"cases": cases, "page": shown})


@page(Ability.EDIT_PATIENTS)
@require_POST
def decide(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Accept, reject or retry a held message, as the pressed button says, and go back to the list."""
    decision = request.POST.get("decision")
    actor = Actor.of(request)
    with told(request):
        if decision == "same":
            _report(request, decisions.accept(key, actor))
        elif decision == "reject":
            _report(request, decisions.reject(key, actor))
        elif decision == "again":
            _report(request, decisions.try_again(key))
    return redirect("held")


def _report(request: HttpRequest, logged: list[LoggedMessage]) -> None:
    """Tell the user how many messages had each outcome, and why the first few that failed did so."""
    counts = Counter(Outcome(entry.outcome).label.lower() for entry in logged)
    summary = ", ".join(f"{outcome}: {count}" for outcome, count in counts.items())
    messages.success(request, f"Messages {summary}.")
    refused = [entry for entry in logged if entry.outcome == Outcome.REFUSED]
    # A message that the user has just rejected is logged as refused too, but is no failure.
    failed = [entry for entry in refused if not entry.detail.startswith("Rejected")]
    for entry in failed[:_MAX_FAILURES_SHOWN]:
        messages.warning(request, f"{entry.kind} could not be applied. {entry.detail}")


@page(Ability.PATIENTS)
def flag(request: HttpRequest) -> HttpResponse:
    """Render the navigation bar's link to the held messages, with the number of patients who have any."""
    context = {
        "count": HeldMessage.objects.values("patient_key").distinct().count(),
        "is_open": "/held/" in request.headers.get("HX-Current-URL", ""),
    }
    return render(request, "hl7/_flag.html", context)


@page(Ability.PATIENTS)
def notice(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Render the notice that says how many messages are held for one patient."""
    patient = get_object_or_404(Patient, pk=key)
    return render(request, "hl7/_notice.html", {"count": held_messages.queue_of(patient).count()})
