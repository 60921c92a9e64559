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
from forum.db.keys import PrimaryKey
from forum.jobs import pause
from forum.web.requests import keys_in

_PER_PAGE = 100


@page(Ability.REPAIR)
def contents(request: HttpRequest, key: PrimaryKey | None = None) -> HttpResponse:
    """List the deleted documents of one patient, or of all, newest first."""
    patient = patient_for(request, key, "Bin") if key else None
    binned = patient.binned if patient else Binned.objects
    newest_first = binned.select_related("patient").defer("header", "thumbnail").order_by("-pk")
    shown = Paginator(newest_first, _PER_PAGE).get_page(request.GET.get("page"))
    audit.listed(Actor.of(request), (document.patient_id for document in shown), "Bin")
    return render(request, "viewer/bin.html", {"patient": patient, "page": shown})


@page(Ability.REPAIR)
@require_POST
def delete(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Move a patient's ticked documents to the bin."""
    with told(request, "Moved to the bin, from which they can be restored."):
        recycle_bin.delete(patient_for(request, key, "Record"), keys_in(request.POST, "d"), Actor.of(request))
    return redirect("record", key)


def _back_to_bin(request: HttpRequest) -> HttpResponse:
    """Redirect to the page that the form was on: one patient's bin, or the whole bin."""
    patient_keys = keys_in(request.POST, "patient")
    if patient_keys:
        return redirect("bin", patient_keys[0])
    return redirect("bin")


@page(Ability.REPAIR)
@require_POST
def restore(request: HttpRequest) -> HttpResponse:
    """Put the ticked documents from the bin back into their records."""
    binned_keys = keys_in(request.POST, "b")
    with told(request, f"Restored: {len(binned_keys)}."):
        recycle_bin.restore(binned_keys, Actor.of(request))
    return _back_to_bin(request)


@page(Ability.ADMINISTER)
@require_POST
def purge(request: HttpRequest) -> HttpResponse:
    """Delete the ticked documents in the bin for good."""
    binned_keys = keys_in(request.POST, "b")
    with told(request, f"Purged: {len(binned_keys)}."):
        if pause.is_on():
            raise WrongState("Nothing is purged while the archive is paused after a restore.")
        recycle_bin.purge(binned_keys, Actor.of(request))
    return _back_to_bin(request)
