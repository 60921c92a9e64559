"""What has been written into the demo's records: pressures, acuities, treatments, notes and reviews. All is made up."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

from django.utils import timezone

from forum.access.audit import Actor
from forum.archive.models import Instance, Patient
from forum.clinical import entries, reviews
from forum.clinical.models import Entry, Mark, Treatment, VisitNote
from forum.measurements import typed
from forum.measurements.models import TypedValue

# These give the right and the left eye at each visit.
_PRESSURES = [(26, 22), (19, 17), (18, 16), (22, 17), (16, 15), (17, 15), (15, 14)]
_ACUITIES = {
    "Macular degeneration": [(0.8, 1.0), (0.8, 1.0), (0.63, 0.8), (0.5, 0.8)],
    "Macular oedema": [(0.32, 0.63), (0.5, 0.8), (0.8, 0.8)],
}
_LAST_NOTES = {
    "Glaucoma": "The right field has lost more above, although the pressure is at its target. The left is as before. "
    "Go on with both drops, and repeat the fields in six months.",
    "Macular degeneration": "More drusen on the right, and no fluid in either eye. Amsler grid given.",
    "Macular oedema": "Less fluid on the right since the injections. Extend the interval by two weeks.",
    "Myopia": "Both eyes are still growing. Talked to the parents about time outdoors.",
    "Cataract": "Glare when driving at night. Listed for surgery of the right eye.",
}
_DAYS_BETWEEN_INJECTIONS = 56


def _value(day: date, kind: str, eye: str, value: float, method: str) -> TypedValue:
    unit = typed.KINDS[kind].unit
    return TypedValue(kind=kind, eye=eye, value=value, unit=unit, method=method, at=f"{day:%Y%m%d}")


def _of_glaucoma(days: list[date]) -> Iterator[Entry]:
    for day, pressures in zip(days, _PRESSURES, strict=False):
        for eye, pressure in zip("RL", pressures, strict=True):
            yield _value(day, typed.PRESSURE, eye, pressure, "Goldmann applanation")
    for eye, thickness in (("R", 0.521), ("L", 0.528)):
        yield _value(days[0], typed.THICKNESS, eye, thickness, "")
    yield Treatment(kind="drops", eye="B", name="Latanoprost, at night", date=days[0])
    yield Treatment(kind="laser", eye="R", name="Selective laser trabeculoplasty", date=days[3])
    yield Treatment(kind="drops", eye="R", name="Timolol, mornings", date=days[4])


def _of_macula(reason: str, days: list[date]) -> Iterator[Entry]:
    for day, acuities in zip(days, _ACUITIES[reason], strict=False):
        for eye, acuity in zip("RL", acuities, strict=True):
            yield _value(day, typed.ACUITY, eye, acuity, "Best corrected, distance")
    if reason == "Macular oedema":
        for offset in range(0, (days[-1] - days[0]).days, _DAYS_BETWEEN_INJECTIONS):
            yield Treatment(kind="injection", eye="R", name="Aflibercept 2 mg", date=days[0] + timedelta(offset))


def write(patient: Patient, reason: str, days: list[date], actor: Actor) -> None:
    """Write the entries of a patient who came on these days, and mark every visit before today as reviewed."""
    past_days = [day for day in days if day < timezone.localdate()]
    written: list[Entry] = []
    if reason == "Glaucoma":
        written += _of_glaucoma(days)
    elif reason in _ACUITIES:
        written += _of_macula(reason, days)
        scans = Instance.objects.filter(series__study__patient=patient, series__modality="OPT", laterality="R")
        written.append(Mark(kind=Mark.Kind.KEY_IMAGE, instance=scans.earliest("acquired_at"), frame=13))
    if reason in _LAST_NOTES:
        evening = timezone.make_aware(datetime.combine(past_days[-1], time(16, 30)))
        written.append(VisitNote(day=past_days[-1], text=_LAST_NOTES[reason], created_at=evening))
    for entry in written:
        entries.add(entry, patient, actor)
    for day in past_days:
        status = reviews.status_of(patient, f"{day:%Y%m%d}")
        reviews.mark(patient, status.day, status.digest, actor)
