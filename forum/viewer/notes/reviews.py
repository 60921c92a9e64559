"""The list of results that wait for a doctor, and the button that marks a visit as reviewed."""

from collections import Counter
from datetime import date, timedelta
from typing import Any

from django.contrib import messages
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.utils import timezone
from django.utils.html import escape
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.errors import Refused
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import patient_for
from forum.clinical import reviews
from forum.db.keys import PrimaryKey
from forum.imaging import values

_PER_PAGE = 25
_DOCUMENTS_IN_A_ROW = 8
_EARLIER_DAYS = 7
_FIRST_DAY = date(1900, 1, 8)


def _rows(visits: list[tuple[PrimaryKey, reviews.Status]]) -> list[dict[str, Any]]:
    """Return each visit with its patient, and the first document of each series and eye that waits."""
    patients = Patient.objects.in_bulk({patient_key for patient_key, _ in visits})
    shown_keys = []
    for _, status in visits:
        firsts: dict[tuple[PrimaryKey, str], PrimaryKey] = {}
        for result in sorted(status.waiting, key=lambda result: (result.eye != "R", result.acquired_at, result.pk)):
            firsts.setdefault((result.series_key, result.eye), result.pk)
        shown_keys.append(list(firsts.values())[:_DOCUMENTS_IN_A_ROW])
    documents = Instance.objects.select_related("series").in_bulk([pk for keys in shown_keys for pk in keys])
    rows = []
    for (patient_key, status), keys in zip(visits, shown_keys, strict=True):
        if patient_key in patients:
            rows.append(
                {
                    "patient": patients[patient_key],
                    "status": status,
                    "documents": [documents[pk] for pk in keys if pk in documents],
                    "arrived_at": max((result.received_at for result in status.waiting), default=None),
                }
            )
    return rows


def _waiting_before(today: date) -> list[tuple[date, int]]:
    """Return each day of the past week on which results arrived that still wait, with the number of visits."""
    counts: Counter[date] = Counter()
    for _, status in reviews.results_of(today - timedelta(_EARLIER_DAYS), today - timedelta(1)):
        counts.update({timezone.localdate(result.received_at) for result in status.waiting} - {today})
    return sorted(counts.items(), reverse=True)


@page(Ability.WRITE)
def waiting(request: HttpRequest) -> HttpResponse:
    """List the visits whose results of one `day`, by default today, nobody has reviewed. The oldest come first."""
    today = timezone.localdate()
    day = values.as_date(values.read_date(request.GET.get("day", "")) or "") or today
    day = min(max(day, _FIRST_DAY), today)
    visits = reviews.results_of(day, day)
    open_visits = [(patient_key, status) for patient_key, status in visits if status.waiting]
    shown = Paginator(open_visits, _PER_PAGE).get_page(request.GET.get("page"))
    audit.listed(Actor.of(request), (patient_key for patient_key, _ in shown), "To review")
    context = {
        "day": day,
        "today": today,
        "day_before": day - timedelta(1),
        "day_after": day + timedelta(1),
        "page": shown,
        "rows": _rows(list(shown)),
        "reviewed_count": sum(1 for _, status in visits if status.review and not status.waiting),
        # The list refreshes itself, and a week's results are too many to read each time.
        "earlier": _waiting_before(today) if "HX-Request" not in request.headers else [],
    }
    return render(request, "notes/review.html", context)


@page(Ability.WRITE)
@require_POST
def mark(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Mark a `visit` as reviewed, which is given as its day and its digest. Or `undo` that for a day."""
    patient = patient_for(request, key, "Review")
    day, _, digest = request.POST.get("visit", "").partition(" ")
    problem = ""
    try:
        if "undo" in request.POST:
            reviews.take_back(patient, values.read_date(request.POST["undo"]) or "", Actor.of(request))
        else:
            reviews.mark(patient, values.read_date(day) or "", digest, Actor.of(request))
    except Refused as error:
        problem = str(error)
    if "HX-Request" not in request.headers:
        if problem:
            messages.error(request, problem)
        return redirect("record", key)
    response = HttpResponse(escape(problem))
    response["HX-Trigger"] = "entry:saved"
    return response
