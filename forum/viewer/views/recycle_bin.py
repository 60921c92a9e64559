"""The bin's pages."""

from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import recycle_bin
from forum.archive.errors import WrongState
from forum.archive.models import Binned
from forum.archive.shortcuts import patient_for, told
from forum.jobs import pause
from forum.web.requests import keys_in


@page(Ability.REPAIR)
def contents(request: HttpRequest, key: int | None = None) -> HttpResponse:
    patient = patient_for(request, key, "Bin") if key else None
    found = (patient.binned if patient else Binned.objects).select_related("patient").defer("header", "thumbnail")
    shown = Paginator(found.order_by("-pk"), 100).get_page(request.GET.get("page"))
    audit.listed(Actor.of(request), (one.patient_id for one in shown), "Bin")
    return render(request, "viewer/bin.html", {"patient": patient, "page": shown})


@page(Ability.REPAIR)
@require_POST
def delete(request: HttpRequest, key: int) -> HttpResponse:
    with told(request, "Moved to the bin, from which they can be restored."):
        recycle_bin.delete(patient_for(request, key, "Record"), keys_in(request.POST, "d"), Actor.of(request))
    return redirect("record", key)


def _back(request: HttpRequest) -> HttpResponse:
    return redirect("bin", *keys_in(request.POST, "patient")[:1])


@page(Ability.REPAIR)
@require_POST
def restore(request: HttpRequest) -> HttpResponse:
    keys = keys_in(request.POST, "b")
    with told(request, f"Restored: {len(keys)}."):
        recycle_bin.restore(keys, Actor.of(request))
    return _back(request)


@page(Ability.ADMINISTER)
@require_POST
def purge(request: HttpRequest) -> HttpResponse:
    keys = keys_in(request.POST, "b")
    with told(request, f"Purged: {len(keys)}."):
        if pause.is_on():
            raise WrongState("Nothing is purged while the archive is paused after a restore.")
        recycle_bin.purge(keys, Actor.of(request))
    return _back(request)
