"""Finds in the audit trail which of the completed orders had been cancelled before their results came."""

from django.apps.registry import Apps
from django.db import migrations

from forum.imaging.values import display_datetime


def mark(apps: Apps, schema_editor: object) -> None:
    orders = apps.get_model("worklist", "Order").objects
    events = apps.get_model("access", "AuditEvent").objects.filter(
        action="changed", detail__startswith="Cancelled order "
    )
    for detail in events.values_list("detail", flat=True).iterator():
        accession, _, exam = detail.removeprefix("Cancelled order ").partition(": ")
        for order in orders.filter(study__accession_number=accession, results_at__isnull=False):
            title = order.step_description or order.description or order.code or "Eye examination"
            if exam == f"{title}, {display_datetime(order.date + order.time)}":
                orders.filter(pk=order.pk).update(was_cancelled=True)


class Migration(migrations.Migration):
    dependencies = [("worklist", "0003_eye_text_and_cancellations"), ("access", "0001_initial")]
    operations = [migrations.RunPython(mark, migrations.RunPython.noop)]
