"""Limits each former identity that may be another person's to the studies that its record had at the edit."""

from datetime import datetime
from typing import Any

from django.apps.registry import Apps
from django.db import migrations
from django.db.models import Q

from forum.archive.former_identities import doubtful_edits

FIELDS = ("patient_id", "issuer", "name", "birth_date", "sex")


def _time_of_edit(apps: Apps, before: dict[str, Any], after: dict[str, Any]) -> datetime | None:
    """Find the edit in the audit trail. An index that was rebuilt has no trail of it."""
    changes = [f"{name.replace('_', ' ')} “{before[name]}” → “" for name in FIELDS if before[name] != after[name]]
    events = apps.get_model("access", "AuditEvent").objects.filter(patient_key=before["former_key"], action="changed")
    edits = events.filter(detail__startswith="Edited: ").order_by("pk").values_list("at", "detail")
    return next((at for at, detail in edits if all(change in detail for change in changes)), None)


def _study_uids_until(apps: Apps, moment: datetime, patient: Any) -> set[str]:
    stored = patient.studies.filter(series__instances__received_at__lte=moment).values_list("uid", "received_uid")
    binned = patient.binned.filter(received_at__lte=moment).values_list("rows__study__uid", "rows__study__received_uid")
    of_patient = Q(patient_key=patient.pk) | Q(patient_key__in=patient.former_identities.values("former_key"))
    placed = apps.get_model("access", "AuditEvent").objects.filter(
        of_patient, at__lte=moment, detail__startswith="Placed order "
    )
    numbers = {
        detail.removeprefix("Placed order ").partition(": ")[0] for detail in placed.values_list("detail", flat=True)
    }
    ordered = [(order.uid,) for order in patient.expected_studies.all() if order.accession_number in numbers]
    return {str(uid) for row in (*stored, *binned, *ordered) for uid in row if uid}


def limit(apps: Apps, schema_editor: object) -> None:
    patients, formers = apps.get_model("archive", "Patient"), apps.get_model("archive", "FormerIdentity")
    for patient in patients.objects.filter(pk__in=formers.objects.values("holder")).iterator():
        present = {name: getattr(patient, name) for name in ("id", *FIELDS)}
        for before, after, ending in doubtful_edits([dict(one) for one in patient.former_identities.values()], present):
            moment = _time_of_edit(apps, before, after)
            uids = _study_uids_until(apps, moment, patient) if moment else set()
            formers.objects.filter(pk__in=[one["id"] for one in ending]).update(study_uids="\\".join(sorted(uids)))


class Migration(migrations.Migration):
    dependencies = [("archive", "0002_limits_and_eyes"), ("access", "0001_initial")]
    operations = [migrations.RunPython(limit, migrations.RunPython.noop)]
