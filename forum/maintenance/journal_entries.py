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
from forum.archive.models import Binned, ExpectedStudy, FormerFile, FormerIdentity, Instance, Patient, Purged, Series
from forum.archive.signals import Arrival, Outcome
from forum.maintenance import journal
from forum.maintenance.journal import Entry

PATIENTS_IN_AN_ENTRY = 200


@receiver(signals.corrected)
def _after_correction(patient_keys: list[int], **_: Any) -> None:
    if not journal.is_paused():
        journal.add(_all_of(_with_namesakes(patient_keys)))


@receiver(signals.stored)
def _after_arrival(arrival: Arrival, **_: Any) -> None:
    """Record a file whose header alone would mislead a rebuild, or that an older index knows under another path."""
    if arrival.outcome != Outcome.STORED or arrival.place.needs_journal:
        note_instances([arrival.instance_key])


def note_instances(keys: list[int]) -> None:
    """Record where these instances are filed, and which files they have. Call this under the identity lock."""
    if keys and not journal.is_paused():
        rows = Instance.objects.filter(pk__in=keys)
        owners = set(rows.values_list("series__study__patient", flat=True))
        journal.add(_entry(_with_namesakes(owners), rows, Binned.objects.none()))


def renew() -> None:
    """Writes all corrections again from the database, so that no earlier entry is needed."""
    with corrections.locked():
        since = journal.last_number()
        misleading = Instance.objects.filter(Q(is_refiled=True) | Q(corrected_eye__isnull=False) | Q(path=""))
        corrected = sorted(
            {
                *AuditEvent.objects.filter(action=Action.CHANGED).values_list("patient_key", flat=True).distinct(),
                # A rebuild has no audit trail of what came before it.
                *FormerIdentity.objects.values_list("holder", flat=True),
                *FormerIdentity.objects.values_list("former_key", flat=True),
                *Binned.objects.values_list("patient", flat=True),
                *Patient.objects.filter(kept_apart=True).values_list("pk", flat=True),
                *misleading.values_list("series__study__patient", flat=True),
            }
        )
        for start in range(0, len(corrected), PATIENTS_IN_AN_ENTRY):
            journal.add(_all_of(_with_namesakes(corrected[start : start + PATIENTS_IN_AN_ENTRY])))
        purged = dict(Purged.objects.order_by("changed_hands").values_list("uid", "changed_hands"))
        journal.add(_all_of(set()) | {"purged": purged, "replaces_up_to": since})


def _with_namesakes(keys: Iterable[int]) -> set[int]:
    """Adds all who share an ID with them, now or formerly, or a rebuild might take one for another."""
    patient_ids = {
        *Patient.objects.filter(pk__in=keys).values_list("patient_id", flat=True),
        *FormerIdentity.objects.filter(holder__in=keys).values_list("patient_id", flat=True),
    } - {""}
    return {
        *keys,
        *Patient.objects.filter(patient_id__in=patient_ids).values_list("pk", flat=True),
        *FormerIdentity.objects.filter(patient_id__in=patient_ids).values_list("holder", flat=True),
    }


def _all_of(keys: set[int]) -> Entry:
    instances, binned = (
        Instance.objects.filter(series__study__patient__in=keys),
        Binned.objects.filter(patient__in=keys),
    )
    # All that these own is listed, so what is not has gone.
    orders = dict(ExpectedStudy.objects.filter(patient__in=keys).values_list("uid", "patient"))
    return _entry(keys, instances, binned) | {"whole": sorted(keys), "orders": orders}


def _entry(keys: set[int], instances: QuerySet[Instance], binned: QuerySet[Binned]) -> Entry:
    series = Series.objects.filter(pk__in=instances.values("series"))
    homes = {
        str(one.pk): reassignment.home_of(one) for one in series.select_related("study").prefetch_related("requests")
    }
    earlier = defaultdict(list)
    for of_these in (Q(instance__in=instances), Q(instance__in=binned.values("instance_key"))):
        for file in FormerFile.objects.filter(of_these):
            earlier[file.instance_id].append(reassignment.snapshot(file))
    filed = [
        {"owner": homes[home := str(one.series_id)]["study"]["patient_id"], "home": home, "is_binned": False}
        | {"instance": reassignment.snapshot(one), "earlier": earlier[one.pk]}
        for one in instances
    ]
    for one in binned.defer("header", "thumbnail"):
        homes[home := str(-one.pk)] = {part: one.rows[part] for part in ("series", "study", "requests")}
        values = one.rows["instance"] | {"path": one.path}
        filed.append(
            {"owner": one.patient_id, "home": home, "is_binned": True}
            | {"instance": values, "earlier": earlier[one.instance_key]}
        )
    return {
        "whole": [],
        "patients": [reassignment.snapshot(one) for one in Patient.objects.filter(pk__in=keys)],
        "formers": [reassignment.snapshot(one) for one in FormerIdentity.objects.filter(holder__in=keys)],
        "homes": homes,
        "filed": filed,
    }
