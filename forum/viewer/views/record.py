"""A patient's record: the visits, newest first, each with its right and left eye."""

from dataclasses import dataclass, field
from itertools import groupby

from django.db.models import Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import identity
from forum.archive.models import Correction, Instance, Series
from forum.archive.shortcuts import patient_for
from forum.imaging import kinds
from forum.measurements.models import Measurement
from forum.web.requests import keys_in

# Further documents load as the page is scrolled, so that a long record opens as fast as a short one.
PAGE_SIZE = 24


@dataclass
class Visit:
    day: str
    is_continued: bool
    right: list[Instance] = field(default_factory=list)
    left: list[Instance] = field(default_factory=list)
    others: list[Instance] = field(default_factory=list)
    descriptions: dict[str, None] = field(default_factory=dict)


def _visits(instances: list[Instance], continued_day: str | None) -> list[Visit]:
    visits = []
    for day, of_day in groupby(instances, lambda instance: instance.acquired_at[:8]):
        visits.append(visit := Visit(day, day == continued_day))
        for instance in sorted(of_day, key=lambda one: (one.series.modality, one.acquired_at, one.pk)):
            {"R": visit.right, "L": visit.left}.get(instance.eye, visit.others).append(instance)
            visit.descriptions |= dict.fromkeys(filter(None, [instance.series.study.description]))
    return visits


@page(Ability.PATIENTS)
def record(request: HttpRequest, key: int) -> HttpResponse:
    if (successor := identity.with_any_key(min(key, 1 << 62))) and successor.pk != key:
        return redirect("record", successor.pk)
    patient = patient_for(request, key, "Record")
    kind, study = request.GET.get("kind", "").replace("\0", ""), keys_in(request.GET, "study")[:1]
    series = Series.objects.filter(study__patient=patient)
    chosen = series.filter(Q(modality=kind) if kind else Q(), Q(study__in=study) if study else Q())
    start = next(iter(keys_in(request.GET, "from")), 0)
    # Sorted here, because PostgreSQL would walk back through everybody's documents to find the newest.
    everything = Instance.objects.filter(series__in=chosen).values_list("pk", "acquired_at")
    keys = sorted(everything, key=lambda row: row[::-1], reverse=True)[start : start + PAGE_SIZE + 1]
    shown = keys[:PAGE_SIZE]
    if has_more := len(keys) > PAGE_SIZE:
        # A visit is cut in two only if it fills a page.
        shown = [row for row in shown if row[1][:8] != keys[-1][1][:8]] or shown
    found = Instance.objects.select_related("series__study").in_bulk([key for key, _ in shown])
    context = {
        "patient": patient,
        "visits": _visits([found[key] for key, _ in shown if key in found], request.GET.get("after")),
        "next": has_more and {"start": start + len(shown), "day": shown[-1][1][:8]},
    }
    if "HX-Request" in request.headers:
        return render(request, "viewer/_visits.html", context)
    modalities = sorted(series.exclude(modality="").values_list("modality", flat=True).distinct())
    standing = Correction.objects.filter(Q(source_key=key) | Q(target_key=key), undone_at=None)
    corrections = list(standing.defer("before").order_by("-pk")[:20])
    # A correction names the other patient too.
    others = {other for one in corrections for other in (one.source_key, one.target_key)} - {key}
    audit.listed(Actor.of(request), others, "Corrections")
    context |= {
        "kind": kind,
        "kinds": [(code, kinds.MODALITIES.get(code, code)) for code in modalities],
        "is_one_study": bool(study),
        "corrections": corrections,
        "has_measurements": not kind and not study and Measurement.of(patient).exists(),
        "binned": patient.binned.count(),
    }
    return render(request, "viewer/record.html", context)
