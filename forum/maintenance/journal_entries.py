"""Decides what goes into the journal.

An entry holds a correction's result: the patients as they now are, and where each of their instances is filed.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.db.models import Q, QuerySet
from django.dispatch import receiver

from forum.access.models import Action, AuditEvent
from forum.archive import signals
from forum.archive.identity import corrections, reassignment
from forum.archive.indexing import Fields
from forum.archive.models import Binned, ExpectedStudy, FormerFile, FormerIdentity, Instance, Patient, Purged, Series
from forum.archive.signals import Arrival, Outcome
from forum.clinical import signals as clinical_signals
from forum.clinical.models import DocumentEntry
from forum.clinical.models import Entry as ClinicalEntry
from forum.db.keys import PrimaryKey
from forum.maintenance import clinical_entries, journal
from forum.maintenance.journal import Entry

PATIENTS_IN_AN_ENTRY = 200


@receiver(signals.corrected)
def _after_correction(patient_keys: list[PrimaryKey], **_: Any) -> None:
    """Record the corrected patients, and all that they own, in the journal."""
    if not journal.is_paused():
        journal.add(_whole_entry(_with_namesakes(patient_keys)))


@receiver(signals.stored)
def _after_arrival(arrival: Arrival, **_: Any) -> None:
    """Record a file whose header alone would mislead a rebuild, or that an older index knows under another path."""
    if arrival.outcome != Outcome.STORED or arrival.place.needs_journal:
        note_instances([arrival.instance_key])


@receiver(clinical_signals.written)
def _after_writing(entry: ClinicalEntry, patient: Patient, **_: Any) -> None:
    """Record a note, a treatment or another clinical entry, together with whom or what it belongs to."""
    if journal.is_paused():
        return
    if isinstance(entry, DocumentEntry):
        note_instances([entry.instance_id])
        return
    patient_keys = _with_namesakes([patient.pk])
    if not patient.patient_id or len(patient_keys) > 1:
        # The headers alone might not lead this patient's files back to the record that holds the entry.
        journal.add(_whole_entry(patient_keys))
    else:
        patient_only = _entry(patient_keys, Instance.objects.none(), Binned.objects.none())
        journal.add(patient_only | {"written": clinical_entries.items_for([entry])})


def note_instances(keys: list[PrimaryKey]) -> None:
    """Record where these instances are filed, and which files they have. Call this under the identity lock."""
    if keys and not journal.is_paused():
        instances = Instance.objects.filter(pk__in=keys)
        patient_keys = set(instances.values_list("series__study__patient", flat=True))
        journal.add(_entry(_with_namesakes(patient_keys), instances, Binned.objects.none()))


def renew() -> None:
    """Write all corrections to the journal again from the database, so that no earlier entry is needed."""
    with corrections.locked():
        last_replaced = journal.last_number()
        patient_keys = _corrected_patients()
        for start in range(0, len(patient_keys), PATIENTS_IN_AN_ENTRY):
            journal.add(_whole_entry(_with_namesakes(patient_keys[start : start + PATIENTS_IN_AN_ENTRY])))
        # If a UID was purged twice, the row that changed hands comes last, and wins.
        purged = dict(Purged.objects.order_by("changed_hands").values_list("uid", "changed_hands"))
        journal.add(_whole_entry(set()) | {"purged": purged, "replaces_up_to": last_replaced})


def _corrected_patients() -> list[PrimaryKey]:
    """Return, in order, every patient whose record a rebuild from the files alone might get wrong."""
    misleading = Instance.objects.filter(Q(is_refiled=True) | Q(corrected_eye__isnull=False) | Q(path=""))
    return sorted(
        {
            *AuditEvent.objects.filter(action=Action.CHANGED).values_list("patient_key", flat=True).distinct(),
            # The trail is not enough, because a rebuilt index has none of what came before the rebuild.
            *FormerIdentity.objects.values_list("holder", flat=True),
            *FormerIdentity.objects.values_list("former_key", flat=True),
            *Binned.objects.values_list("patient", flat=True),
            *Patient.objects.filter(kept_apart=True).values_list("pk", flat=True),
            *misleading.values_list("series__study__patient", flat=True),
        }
    )


def _with_namesakes(patient_keys: Iterable[PrimaryKey]) -> set[PrimaryKey]:
    """Return these patients and all who share a Patient ID with one of them, now or formerly.

    An entry must name them all, or a rebuild might take one for another.
    """
    patient_ids = {
        *Patient.objects.filter(pk__in=patient_keys).values_list("patient_id", flat=True),
        *FormerIdentity.objects.filter(holder__in=patient_keys).values_list("patient_id", flat=True),
    } - {""}
    return {
        *patient_keys,
        *Patient.objects.filter(patient_id__in=patient_ids).values_list("pk", flat=True),
        *FormerIdentity.objects.filter(patient_id__in=patient_ids).values_list("holder", flat=True),
    }


def _whole_entry(patient_keys: set[PrimaryKey]) -> Entry:
    """Return an entry that lists all that these patients own. A replay takes whatever is not listed to have gone."""
    instances = Instance.objects.filter(series__study__patient__in=patient_keys)
    binned = Binned.objects.filter(patient__in=patient_keys)
    orders = dict(ExpectedStudy.objects.filter(patient__in=patient_keys).values_list("uid", "patient"))
    owned = {"whole": sorted(patient_keys), "orders": orders, "written": clinical_entries.of_patients(patient_keys)}
    return _entry(patient_keys, instances, binned) | owned


def _entry(patient_keys: set[PrimaryKey], instances: QuerySet[Instance], binned: QuerySet[Binned]) -> Entry:
    """Return an entry with these patients, their former identities, and where each of these instances is filed.

    Each item of "filed" names one of the "homes", which is a series with its study and its requests.
    """
    their_series = Series.objects.filter(pk__in=instances.values("series"))
    homes = {
        str(series.pk): reassignment.home_of(series)
        for series in their_series.select_related("study").prefetch_related("requests")
    }
    former_files = _former_files(instances, binned)
    written = clinical_entries.by_document(Q(instance__in=instances), Q(instance__in=binned.values("instance_key")))
    filed = []
    for instance in instances:
        home = str(instance.series_id)
        filed.append(
            {
                "owner": homes[home]["study"]["patient_id"],
                "home": home,
                "is_binned": False,
                "instance": reassignment.snapshot(instance),
                "earlier": former_files[instance.pk],
                "written": written[instance.pk],
            }
        )
    for deleted in binned.defer("header", "thumbnail"):
        # A binned instance carries its own copy of its series. The minus keeps its name apart from those of series.
        home = str(-deleted.pk)
        homes[home] = {part: deleted.rows[part] for part in ("series", "study", "requests")}
        filed.append(
            {
                "owner": deleted.patient_id,
                "home": home,
                "is_binned": True,
                "instance": deleted.rows["instance"] | {"path": deleted.path},
                "earlier": former_files[deleted.instance_key],
                "written": written[deleted.instance_key],
                "is_withdrawn": deleted.is_withdrawn,
            }
        )
    patients = Patient.objects.filter(pk__in=patient_keys)
    formers = FormerIdentity.objects.filter(holder__in=patient_keys)
    return {
        "whole": [],
        "patients": [reassignment.snapshot(patient) for patient in patients],
        "formers": [reassignment.snapshot(former) for former in formers],
        "homes": homes,
        "filed": filed,
    }


def _former_files(instances: QuerySet[Instance], binned: QuerySet[Binned]) -> defaultdict[PrimaryKey, list[Fields]]:
    """Return the values of the files that resends have replaced, by the primary key of their instance."""
    by_instance: defaultdict[PrimaryKey, list[Fields]] = defaultdict(list)
    for condition in (Q(instance__in=instances), Q(instance__in=binned.values("instance_key"))):
        for file in FormerFile.objects.filter(condition):
            by_instance[file.instance_id].append(reassignment.snapshot(file))
    return by_instance
