"""Reads and adds the key images, rulers and arrows on a document."""

from typing import NamedTuple

from forum.access.audit import Actor
from forum.archive.errors import BadField
from forum.archive.identity import corrections
from forum.archive.models import Instance
from forum.clinical import entries
from forum.clinical.models import Mark
from forum.imaging import geometry
from forum.imaging.dataset import DataSet
from forum.viewer import panes


class Shown(NamedTuple):
    """A mark, with its length if it is a ruler."""

    mark: Mark
    length: str


def on(instance: Instance, header: DataSet) -> list[Shown]:
    """Return a document's marks in the order of its frames."""
    shown = []
    for mark in Mark.of(instance.series.study.patient).filter(instance=instance).order_by("frame", "created_at"):
        is_ruler = mark.kind == Mark.Kind.RULER
        shown.append(Shown(mark, geometry.length(header, mark.frame - 1, mark.points) if is_ruler else ""))
    return shown


def add(instance: Instance, mark: Mark, actor: Actor) -> None:
    """Save a new mark on a document, or raise `BadField` if it cannot be there. A frame is a key image only once."""
    patient = instance.series.study.patient
    image = panes.pane_for(instance).image
    if not 1 <= mark.frame <= image.get("count", 0):
        raise BadField("frame", "The document has no such frame.")
    if mark.kind == Mark.Kind.RULER and not image["hasRuler"]:
        raise BadField("kind", "A ruler would be wrong on this document.")
    if mark.kind != Mark.Kind.KEY_IMAGE and mark.points and mark.points[0] == mark.points[-1]:
        raise BadField("points", "Its two ends are the same point.")
    mark.instance = instance
    # If the pixels are replaced at this moment, the mark stays with those that it was drawn on.
    mark.content_hash = instance.content_hash
    with corrections.locked():
        same = Mark.of(patient).filter(instance=instance, kind=mark.kind, frame=mark.frame)
        if mark.kind != Mark.Kind.KEY_IMAGE or not same.exists():
            entries.add(mark, patient, actor)
