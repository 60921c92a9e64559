"""Recovers from the message log and the audit trail whom orders named, and which studies the EMR has been told of."""

import re
from typing import Any

from django.apps.registry import Apps
from django.db import migrations
from django.db.models import Count, F

FIELDS = ("patient_id", "issuer", "name", "birth_date", "sex")
SENT = "To the EMR: study "


def note_whom_orders_named(apps: Apps, schema_editor: object) -> None:
    """Only for an order that came under a retired ID, which is all that the log's columns tell."""
    retired = apps.get_model("archive", "FormerIdentity").objects.exclude(patient_id=F("holder__patient_id"))
    placing = apps.get_model("hl7", "LoggedMessage").objects.filter(outcome="applied", detail__contains="Placed ")
    orders = apps.get_model("archive", "ExpectedStudy").objects
    for patient_id, detail in placing.filter(patient_id__in=retired.values("patient_id")).values_list(
        "patient_id", "detail"
    ):
        numbers = re.findall(r"Placed (.+?)\.(?: |$)", detail)
        for former in retired.filter(patient_id=patient_id).order_by("pk"):
            stated = {name: getattr(former, name) for name in FIELDS}
            orders.filter(patient=former.holder_id, accession_number__in=numbers).update(ordered_for=stated)


def _told(study: Any, order: Any) -> dict[str, Any]:
    orders = []
    if order:
        title = order.step_description or order.description or order.code or "Eye examination"
        orders.append(
            {
                "study_uid": study.uid,
                "placer_number": order.placer_number,
                "filler_number": order.filler_number or order.study.accession_number,
                "accession_number": order.study.accession_number,
                "exam": [order.code, title, order.coding_scheme],
            }
        )
    return {
        "study_uid": study.uid,
        "patient_key": study.patient_id,
        "patient": {name: getattr(study.patient, name) for name in FIELDS},
        "orders": orders,
        "accession_number": study.accession_number,
        "description": study.description,
        "taken_at": study.date and study.date + study.time[:6],
        "modality": min(study.series.all(), key=lambda series: series.pk).modality,
        "count": study.count,
        "documents": None,
    }


def note_results(apps: Apps, schema_editor: object) -> None:
    events = apps.get_model("access", "AuditEvent").objects.filter(action="sent", door="hl7", detail__startswith=SENT)
    uids = sorted({detail.removeprefix(SENT) for detail in events.values_list("detail", flat=True).iterator()})
    result = apps.get_model("hl7", "Result")
    for start in range(0, len(uids), 500):
        batch = uids[start : start + 500]
        ordered = apps.get_model("worklist", "Order").objects.filter(study__uid__in=batch).select_related("study")
        orders = {order.study.uid: order for order in ordered}
        studies = (
            apps.get_model("archive", "Study").objects.filter(uid__in=batch).annotate(count=Count("series__instances"))
        )
        result.objects.bulk_create(
            result(study_uid=study.uid, patient_key=study.patient_id, told=_told(study, orders.get(study.uid)))
            for study in studies.filter(count__gt=0).select_related("patient").prefetch_related("series")
        )


class Migration(migrations.Migration):
    dependencies = [
        ("hl7", "0002_held_messages_and_results"),
        ("archive", "0003_limit_former_identities"),
        ("worklist", "0004_orders_that_were_cancelled"),
    ]
    operations = [
        migrations.RunPython(note_whom_orders_named, migrations.RunPython.noop),
        migrations.RunPython(note_results, migrations.RunPython.noop),
    ]
