"""The home page, on which staff find a patient."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Instance
from forum.archive.querying import search

MAX_SHOWN = 100
MAX_SUGGESTED = 12
# The latest arrivals are looked for among this many documents.
_RECENT_DOCUMENTS = 500
# Where picking a patient leads, by the `then` parameter.
_TARGETS = {"order": "worklist:order"}


def _latest_arrivals() -> list[Instance]:
    """Return the newest document of each of the patients for whom something arrived last."""
    recent = Instance.objects.order_by("-pk").values_list("series__study__patient", "pk")[:_RECENT_DOCUMENTS]
    newest_by_patient = dict(reversed(recent))
    instance_keys = sorted(newest_by_patient.values(), reverse=True)[:MAX_SUGGESTED]
    return list(Instance.objects.filter(pk__in=instance_keys).select_related("series__study__patient").order_by("-pk"))


@page(Ability.PATIENTS)
def directory(request: HttpRequest) -> HttpResponse:
    """Show the patients who match the search, and the latest arrivals. While the user types, send only the matches.

    A submitted search with a single match goes straight to that patient, unless only a part of the ID matches.
    """
    text = request.GET.get("q", "").strip()
    then = request.GET.get("then", "")
    target = _TARGETS.get(then, "record")
    is_typing = "HX-Request" in request.headers
    is_suggesting = is_typing and request.headers.get("HX-Target") != "results"
    limit = MAX_SUGGESTED if is_suggesting else MAX_SHOWN
    matches = search.best(text, limit + 1)
    is_partial = bool(matches) and search.rests_on_part_of_id(matches[0], text)
    if len(matches) == 1 and not is_typing and not is_partial:
        return redirect(target, matches[0].pk)
    shown = matches[:limit]
    audit.listed(Actor.of(request), (patient.pk for patient in shown), "Search")
    context = {
        "q": text,
        "then": then,
        "found": shown,
        "has_more": len(matches) > limit,
        "target": target,
        "is_partial": is_partial,
    }
    if is_typing:
        return render(request, "viewer/_found.html", context)
    arrivals = _latest_arrivals()
    audit.listed(Actor.of(request), (instance.series.study.patient_id for instance in arrivals), "Latest arrivals")
    return render(request, "viewer/directory.html", context | {"arrivals": arrivals})
