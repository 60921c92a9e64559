"""Lists a patient's documents for the viewer's filmstrip: by visit, with each series of one eye as a stack."""

from collections import defaultdict
from typing import Any

from django.db.models import QuerySet

from forum.archive.models import Instance, Patient
from forum.clinical.models import Mark
from forum.db.keys import PrimaryKey
from forum.imaging import values

# The right eye is on the left, and the left eye on the right. Both eyes, or an unknown one, lie between.
_SIDES = {"R": 0, "L": 2}
_COLUMNS = (
    "acquired_at number checksum sop_class_uid document_title laterality measurement_laterality "
    "series__modality series__description"
)


def side_of(eye: str) -> int:
    """Return a number by which documents sort from the left of the screen to its right."""
    return _SIDES.get(eye, 1)


def in_series_order(instances: QuerySet[Instance]) -> list[PrimaryKey]:
    """Return the primary keys of one series' documents, in the order in which they were taken."""
    return [instance.pk for instance in sorted(instances.only("acquired_at", "number"), key=_place_in_series)]


def stack_of(instance: Instance) -> list[PrimaryKey]:
    """Return the primary keys of the documents that share a series and an eye with this one, in order."""
    of_series = Instance.objects.filter(series=instance.series_id)
    if instance.eye:
        return in_series_order(of_series.filter(Instance.of_eye(instance.eye)))
    return in_series_order(of_series.exclude(Instance.of_eye("R") | Instance.of_eye("L") | Instance.of_eye("B")))


def _place_in_series(instance: Instance) -> tuple[str, int, PrimaryKey]:
    return instance.acquired_at, int(values.read_integer(instance.number) or 0), instance.pk


def of(patient: Patient) -> dict[str, Any]:
    """Return a patient's visits, oldest first, for the viewer's script. This takes two queries."""
    instances = Instance.objects.filter(series__study__patient=patient).select_related("series").only(*_COLUMNS.split())
    stacks = defaultdict(list)
    for instance in sorted(instances, key=_place_in_series):
        stacks[instance.series_id, instance.eye].append(instance)
    stacks_by_day = defaultdict(list)
    for stack in stacks.values():
        stacks_by_day[stack[0].acquired_at[:8]].append(stack)
    marks = list(Mark.of(patient).order_by("frame", "created_at"))
    key_images = defaultdict(list)
    for mark in marks:
        if mark.kind == Mark.Kind.KEY_IMAGE:
            key_images[mark.instance_id].append({"key": mark.instance_id, "frame": mark.frame, "label": mark.label})
    visits = [
        {"title": values.display_date(day) or "Undated", "stacks": _described(of_day, key_images)}
        for day, of_day in stacks_by_day.items()
    ]
    # These tell the viewer when a colleague has added, changed or removed a mark.
    mark_versions = [f"{mark.pk.hex[:8]}.{mark.version}" for mark in marks]
    return {"visits": visits, "marks": mark_versions}


def _described(stacks: list[list[Instance]], key_images: dict[PrimaryKey, list[Any]]) -> list[dict[str, Any]]:
    """Describe one visit's stacks. The two eyes of an exam stand together, with the right eye first."""
    described: list[dict[str, Any]] = [
        {
            "label": stack[0].label,
            "eye": stack[0].eye,
            "keys": [instance.pk for instance in stack],
            # A resend changes this, so that the viewer notices new pixels.
            "checksum": "".join(instance.checksum[:4] for instance in stack),
            "keyImages": [image for instance in stack for image in key_images.get(instance.pk, ())],
        }
        for stack in stacks
    ]
    labels = list(dict.fromkeys(stack["label"] for stack in described))
    places = {label: place for place, label in enumerate(labels)}
    return sorted(described, key=lambda stack: (places[stack["label"]], side_of(stack["eye"])))
