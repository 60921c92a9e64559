"""A patient's record: the visits, newest first, each with its right and left eye."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import identity
from forum.archive.models import Correction, Instance, Series
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import kinds
from forum.measurements.models import Measurement
from forum.web.requests import keys_in

# Further documents load as the page is scrolled, so that a long record opens as fast as a short one.
PAGE_SIZE = 24
_MAX_CORRECTIONS = 20
# A number in a URL may be larger than the database can take.
_LARGEST_PRIMARY_KEY = 1 << 62


@dataclass
class Visit:
    """The documents of one day, by eye."""

    day: str
    # The day's first documents are on the page before.
    is_continued: bool
    right: list[Instance] = field(default_factory=list)
    left: list[Instance] = field(default_factory=list)
    others: list[Instance] = field(default_factory=list)
    # The descriptions of the day's studies, as an ordered set.
    descriptions: dict[str, None] = field(default_factory=dict)


def _visits(instances: list[Instance], continued_day: str | None) -> list[Visit]:
    """Group documents that are in order of time into a visit for each day."""
    visits = []
    for day, of_day in groupby(instances, lambda instance: _day(instance.acquired_at)):
        visit = Visit(day, is_continued=day == continued_day)
        for instance in sorted(of_day, key=lambda other: (other.series.modality, other.acquired_at, other.pk)):
            if instance.eye == "R":
                visit.right.append(instance)
            elif instance.eye == "L":
                visit.left.append(instance)
            else:
                visit.others.append(instance)
            if instance.series.study.description:
                visit.descriptions[instance.series.study.description] = None
        visits.append(visit)
    return visits


def _day(acquired_at: str) -> str:
    return acquired_at[: len("YYYYMMDD")]


def _page_of_visits(request: HttpRequest, series: QuerySet[Series]) -> dict[str, Any]:
    """Return the context for one page of the documents in these series: its visits, and where the next page starts."""
    offsets = keys_in(request.GET, "from")
    start = offsets[0] if offsets else 0
    # Sorted here, because PostgreSQL would walk back through everybody's documents to find the newest.
    rows = Instance.objects.filter(series__in=series).values_list("pk", "acquired_at")
    newest_first = sorted(((acquired_at, pk) for pk, acquired_at in rows), reverse=True)
    remaining = [(_day(acquired_at), pk) for acquired_at, pk in newest_first[start : start + PAGE_SIZE + 1]]
    shown = remaining[:PAGE_SIZE]
    next_page = None
    if len(remaining) > PAGE_SIZE:
        # A visit is cut in two only if it fills a page.
        cut_day, _ = remaining[PAGE_SIZE]
        whole_visits = [(day, pk) for day, pk in shown if day != cut_day]
        shown = whole_visits or shown
        last_day, _ = shown[-1]
        next_page = {"start": start + len(shown), "day": last_day}
    by_pk = Instance.objects.select_related("series__study").in_bulk([pk for _, pk in shown])
    instances = [by_pk[pk] for _, pk in shown if pk in by_pk]
    return {"visits": _visits(instances, request.GET.get("after")), "next": next_page}


def _undoable_corrections(request: HttpRequest, patient_key: PrimaryKey) -> list[Correction]:
    """Return the patient's newest corrections that have not been undone, and audit the other patients they name."""
    in_force = Correction.objects.filter(Q(source_key=patient_key) | Q(target_key=patient_key), undone_at=None)
    corrections = list(in_force.defer("before").order_by("-pk")[:_MAX_CORRECTIONS])
    named_keys = {pk for correction in corrections for pk in (correction.source_key, correction.target_key)}
    audit.listed(Actor.of(request), named_keys - {patient_key}, "Corrections")
    return corrections


@page(Ability.PATIENTS)
def record(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show a patient's record, or only one `kind` of exam or one `study` of it. Scrolling fetches further visits.

    The address of a record that was merged away leads to the record that stayed.
    """
    successor = identity.with_any_key(min(key, _LARGEST_PRIMARY_KEY))
    if successor and successor.pk != key:
        return redirect("record", successor.pk)
    patient = patient_for(request, key, "Record")
    kind = request.GET.get("kind", "").replace("\0", "")
    study_keys = keys_in(request.GET, "study")
    all_series = Series.objects.filter(study__patient=patient)
    chosen_series = all_series
    if kind:
        chosen_series = chosen_series.filter(modality=kind)
    if study_keys:
        chosen_series = chosen_series.filter(study__in=[study_keys[0]])
    context = {"patient": patient, **_page_of_visits(request, chosen_series)}
    if "HX-Request" in request.headers:
        return render(request, "viewer/_visits.html", context)
    modalities = sorted(all_series.exclude(modality="").values_list("modality", flat=True).distinct())
    context |= {
        "kind": kind,
        "kinds": [(code, kinds.MODALITIES.get(code, code)) for code in modalities],
        "is_one_study": bool(study_keys),
        "corrections": _undoable_corrections(request, key),
        "has_measurements": not kind and not study_keys and Measurement.of(patient).exists(),
        "binned": patient.binned.count(),
    }
    return render(request, "viewer/record.html", context)
