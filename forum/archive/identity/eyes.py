"""Corrects the eye of instances. Only rows change, and an instance gets the new eye on its way out."""

from collections.abc import Iterable, Sequence

from forum.access.audit import Actor
from forum.archive import indexing
from forum.archive.errors import BadField, WrongState
from forum.archive.identity import corrections
from forum.archive.models import Correction, Instance, Patient, Series
from forum.archive.signals import Change
from forum.db.keys import PrimaryKey
from forum.imaging import laterality

# The Manufacturer's Model Name of the reports that we make.
OUR_MODEL_NAME = "Forum Archive"
NAMES = {"R": "the right eye", "L": "the left eye", "B": "both eyes", "": "no stated eye"}


def obstacle(instance: Instance, eye: str) -> str:
    """Return why the instance cannot be given this eye, or nothing if it can."""
    header = indexing.read_header(instance.header.data)
    if eye in (instance.eye, laterality.eye_of(header)):
        return ""
    if instance.series.model_name == OUR_MODEL_NAME:
        return "It is a report that was made here. Correct the images that it shows, which withdraws it."
    return laterality.obstacle(header, eye)


def change(patient: Patient, instance_keys: Sequence[PrimaryKey], eye: str, actor: Actor) -> Correction | None:
    """Give all of these instances the eye, or none of them. Return None if they all had it already."""
    if eye not in NAMES:
        raise BadField("eye", "It must be R, L, B or empty.")
    with corrections.locked():
        instances = [instance for instance in corrections.owned(patient, instance_keys) if instance.eye != eye]
        if not instances:
            return None
        for instance in instances:
            reason = obstacle(instance, eye)
            if reason:
                raise WrongState(f"{instance.label} keeps its eye. {reason}")
        before = {"eye": eye, "instances": [[instance.pk, instance.eye] for instance in instances]}
        listed = ", ".join(f"{instance.uid} (was {instance.eye or 'not stated'})" for instance in instances)
        _save_eyes((instance, eye) for instance in instances)
        summary = f"Changed {corrections.counted(instances)} to {NAMES[eye]}"
        changed = Change(actor, with_new_eye=[instance.pk for instance in instances])
        corrections.announce(actor, [patient.pk], f"{summary}: {listed}", changed)
        return Correction.objects.create(
            kind=Correction.EYE,
            actor=actor.name,
            summary=summary,
            source_key=patient.pk,
            target_key=patient.pk,
            before=before,
        )


def put_back(correction: Correction) -> list[PrimaryKey]:
    """Undo a change of eye, and return the instances' primary keys. Call this under the identity lock."""
    earlier_eyes = dict(correction.before["instances"])
    instances = list(Instance.objects.filter(pk__in=earlier_eyes))
    if len(instances) < len(earlier_eyes) or any(instance.eye != correction.before["eye"] for instance in instances):
        raise WrongState("One of its documents has since been changed again or deleted. Undo that first.")
    _save_eyes((instance, earlier_eyes[instance.pk]) for instance in instances)
    return list(earlier_eyes)


def _save_eyes(eyes: Iterable[tuple[Instance, str]]) -> None:
    """Write each instance's eye to its row. Its series gets the laterality that all its instances share, or none."""
    series_keys = set()
    for instance, eye in eyes:
        header = indexing.read_header(instance.header.data)
        if eye == laterality.eye_of(header):
            values = indexing.describe(header).instance | {"corrected_eye": None}
        else:
            values = indexing.describe(laterality.with_eye(header, eye)).instance | {"corrected_eye": eye}
        Instance.objects.filter(pk=instance.pk).update(**{field: values[field] for field in Instance.EYE_FIELDS})
        series_keys.add(instance.series_id)
    for series_key in series_keys:
        stated = set(Instance.objects.filter(series=series_key).values_list("series_laterality", flat=True))
        Series.objects.filter(pk=series_key).update(laterality=stated.pop() if len(stated) == 1 else "")
