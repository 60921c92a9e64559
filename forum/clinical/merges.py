"""Sorts out what was written while two records were merged, when that merge is undone.

What either record had before goes back by itself, in `forum.archive.identity.merging`.
"""

from typing import Any

from django.db.models import QuerySet
from django.dispatch import receiver

from forum.access.audit import Actor
from forum.archive import signals
from forum.archive.identity import corrections
from forum.archive.models import Correction, Instance, Patient
from forum.archive.signals import Change
from forum.clinical import entries
from forum.clinical.models import PatientEntry, Report, Review, VisitNote


@receiver(signals.corrected)
def _after_correction(change: Change, **_: Any) -> None:
    """Give each entry from the time of an undone merge to the patient whose visit it is about, or put it in doubt."""
    merge = change.undone_merge
    if not merge:
        return
    stayed = Patient.objects.get(pk=merge.target_key)
    returned = Patient.objects.get(pk=merge.source_key)
    from_others = _brought_in_since(merge)
    for model in PatientEntry.subclasses():
        # A report names its patient, and is withdrawn if it shows the other one.
        if model is not Report:
            for entry in model.of(stayed).filter(created_at__gt=merge.at):
                if str(entry.pk) not in from_others:
                    _sort_out(entry, stayed, returned, change.actor)


def _brought_in_since(merge: Correction) -> set[str]:
    """Return the primary keys of the entries that later merges have brought into the same record."""
    later = Correction.objects.filter(kind=Correction.MERGE, target_key=merge.target_key, pk__gt=merge.pk)
    entry_keys = set()
    for other in later.filter(undone_at=None):
        for name in corrections.entry_relations():
            entry_keys.update(other.before["moved"].get(name, []))
    return entry_keys


def _sort_out(entry: PatientEntry, stayed: Patient, returned: Patient, actor: Actor) -> None:
    about = _documents_behind(entry)
    is_about_stayed = about.filter(series__study__patient=stayed).exists()
    is_about_returned = about.filter(series__study__patient=returned).exists()
    if is_about_returned and not is_about_stayed:
        entry.patient = returned
        entries.save(entry, returned, actor, "Returned with its visit")
    elif is_about_returned == is_about_stayed and not isinstance(entry, Review):
        entry.is_in_doubt = True
        entries.save(entry, stayed, actor, "In doubt after a merge was undone")


def _documents_behind(entry: PatientEntry) -> QuerySet[Instance]:
    """Return documents that would show whose an entry is. A treatment or a value has none."""
    if isinstance(entry, Review):
        return Instance.objects.filter(uid__in=list(entry.documents))
    if isinstance(entry, VisitNote):
        # A report that was filed during the merge says no more about the patient than the note does.
        of_day = Instance.objects.filter(Instance.of_day(f"{entry.day:%Y%m%d}"))
        return of_day.exclude(uid__in=Report.objects.values("document_uid"))
    return Instance.objects.none()
