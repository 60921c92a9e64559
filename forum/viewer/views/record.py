"""A patient's record: what matters now, and below it a grid of the visits. The page keeps itself up to date."""

from typing import Any

from django.db.models import Count, Max, Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils import timezone
from django_htmx.http import HttpResponseClientRedirect, HttpResponseClientRefresh
from xxhash import xxh3_64_hexdigest

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, AuditEvent
from forum.access.roles import Ability, abilities_of, page
from forum.archive import identity
from forum.archive.models import Correction, Instance, Patient, Series
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import kinds
from forum.measurements.models import Measurement
from forum.viewer.overview import Overview
from forum.viewer.visits import Grid
from forum.web.requests import keys_in

# In stacks. Further ones load as the page is scrolled, so that a long record opens as fast as a short one.
PAGE_SIZE = 40
_MAX_REFRESHED = 1000
_MAX_CORRECTIONS = 20
# A number in a URL may be larger than the database can take.
_LARGEST_PRIMARY_KEY = 1 << 62


def _number(request: HttpRequest, name: str) -> int:
    numbers = keys_in(request.GET, name)
    return numbers[0] if numbers else 0


def _visits(request: HttpRequest, patient: Patient) -> dict[str, Any]:
    """Return the context for the overview and for one page of the grid, as far as the user's role may see them."""
    kind = request.GET.get("kind", "").replace("\0", "")
    chosen = {"modality": kind, "study": _number(request, "study"), "pk": _number(request, "series")}
    filters = {name: value for name, value in chosen.items() if value}
    series = Series.objects.filter(study__patient=patient, **filters)
    overview = Overview(patient) if Ability.VIEW in abilities_of(request.user) else None
    grid = Grid(patient, series, overview, is_whole=not filters, is_stacked=not chosen["pk"])
    # A refresh brings back all that had been scrolled into view.
    size = PAGE_SIZE + min(_number(request, "loaded"), _MAX_REFRESHED)
    visits, next_page = grid.page(_number(request, "from"), size, request.GET.get("after"))
    return {
        "patient": patient,
        "viewer_url": reverse("viewer", args=[patient.pk]),
        "overview": overview,
        "columns": grid.columns,
        "visits": visits,
        "next": next_page,
        "has_written": bool(overview and not filters),
        "kind": kind,
        "is_one_study": bool(chosen["study"]),
        "is_one_series": bool(chosen["pk"]),
    }


def _state_of(patient: Patient) -> dict[str, str]:
    """Return two hashes by which an open page learns that it is out of date: one of the banner, and one of the rest."""
    documents = Instance.objects.filter(series__study__patient=patient).aggregate(Count("pk"), Max("received_at"))
    read = Measurement.objects.filter(instance__series__study__patient=patient).aggregate(Max("pk"))
    # Every correction and every entry is in the audit trail.
    changed = AuditEvent.objects.filter(patient_key=patient.pk, action=Action.CHANGED).aggregate(Max("pk"))
    return {
        "person": xxh3_64_hexdigest(repr([identity.values_of(patient), patient.conflicted]).encode()),
        "content": xxh3_64_hexdigest(repr([documents, read, changed, timezone.localdate()]).encode()),
    }


def _undoable_corrections(request: HttpRequest, patient_key: PrimaryKey) -> list[Correction]:
    """Return the patient's newest corrections that the user may undo, and audit the other patients they name."""
    in_force = Correction.objects.filter(Q(source_key=patient_key) | Q(target_key=patient_key), undone_at=None)
    abilities = abilities_of(request.user)
    if Ability.REPAIR not in abilities:
        in_force = in_force.filter(kind=Correction.EYE) if Ability.CORRECT_EYE in abilities else in_force.none()
    corrections = list(in_force.defer("before").order_by("-pk")[:_MAX_CORRECTIONS])
    named_keys = {pk for correction in corrections for pk in (correction.source_key, correction.target_key)}
    audit.listed(Actor.of(request), named_keys - {patient_key}, "Corrections")
    return corrections


@page(Ability.PATIENTS)
def record(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show a patient's record, or only one `kind` of exam, one `study` or one `series` of it.

    Scrolling fetches further visits, and an open page asks for news by sending the `state` that it shows. The address
    of a record that was merged away leads to the record that stayed.
    """
    is_fragment = "HX-Request" in request.headers
    successor = identity.with_any_key(min(key, _LARGEST_PRIMARY_KEY))
    if successor and successor.pk != key:
        if is_fragment:
            return HttpResponseClientRedirect(reverse("record", args=[successor.pk]))
        return redirect("record", successor.pk)
    patient = patient_for(request, key, "Record")
    if is_fragment and "state" not in request.GET:
        return render(request, "viewer/_visits.html", _visits(request, patient))
    state = _state_of(patient)
    if is_fragment:
        shown_person, _, shown_content = request.GET["state"].partition("-")
        if shown_person != state["person"]:
            return HttpResponseClientRefresh()
        if shown_content == state["content"]:
            return HttpResponse(status=204)
    series = Series.objects.filter(study__patient=patient).exclude(modality="")
    modalities = sorted(series.values_list("modality", flat=True).distinct())
    context = _visits(request, patient) | {
        "state": state,
        "kinds": [(code, kinds.MODALITIES.get(code, code)) for code in modalities],
        "corrections": _undoable_corrections(request, key),
        "binned": patient.binned.count(),
    }
    return render(request, "viewer/_record_news.html" if is_fragment else "viewer/record.html", context)
