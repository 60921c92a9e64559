"""Finding a patient."""

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Instance
from forum.archive.querying import search

MAX_SHOWN, MAX_SUGGESTED = 100, 12
# Where picking a patient leads, by the `then` parameter.
_TARGETS = {"order": "worklist:order"}


def _latest_arrivals() -> list[Instance]:
    """The newest document of each of the last patients."""
    recent = Instance.objects.order_by("-pk").values_list("series__study__patient", "pk")[:500]
    newest = sorted(dict(reversed(recent)).values(), reverse=True)[:MAX_SUGGESTED]
    return list(Instance.objects.filter(pk__in=newest).select_related("series__study__patient").order_by("-pk"))


@page(Ability.PATIENTS)
def directory(request: HttpRequest) -> HttpResponse:
    text, then = request.GET.get("q", "").strip(), request.GET.get("then", "")
    is_typing = "HX-Request" in request.headers
    limit = MAX_SUGGESTED if request.headers.get("HX-Target") != "results" and is_typing else MAX_SHOWN
    found, target = list(search.patients(text)[: limit + 1]), _TARGETS.get(then, "record")
    if len(found) == 1 and not is_typing:
        return redirect(target, found[0].pk)
    audit.listed(Actor.of(request), (patient.pk for patient in found[:limit]), "Search")
    context = {"q": text, "then": then, "found": found[:limit], "has_more": len(found) > limit, "target": target}
    if not is_typing:
        context["arrivals"] = arrivals = _latest_arrivals()
        audit.listed(Actor.of(request), (one.series.study.patient_id for one in arrivals), "Latest arrivals")
    return render(request, "viewer/_found.html" if is_typing else "viewer/directory.html", context)
