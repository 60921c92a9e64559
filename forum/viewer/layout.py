"""Places documents in the viewer's panes. `workplace.js` keeps the same order when the panes change."""

import re
from itertools import zip_longest
from typing import Any, NamedTuple

from django.http import QueryDict

from forum.archive.models import Instance
from forum.db.keys import PrimaryKey
from forum.viewer import filmstrip, marks, panes

_NUMBER = re.compile(r"\d{1,18}", re.ASCII)


class Placed(NamedTuple):
    """A pane, with the frame that it opens at and the documents that are one key away from it."""

    pane: panes.Pane
    # The first frame is 1.
    frame: int
    marks: list[marks.Shown]
    # For the viewer's script.
    about: dict[str, Any]


def chosen_in(query: QueryDict) -> list[tuple[PrimaryKey, int]]:
    """Return each `d` of a query string with the `frame` at its position, or with 0. Repeats are left out."""
    chosen = []
    for key, frame in zip_longest(query.getlist("d"), query.getlist("frame"), fillvalue=""):
        if _NUMBER.fullmatch(key):
            chosen.append((int(key), int(frame) if _NUMBER.fullmatch(frame) else 0))
    return list(dict.fromkeys(chosen))


def place(instance: Instance, frame: int = 0) -> Placed:
    """Prepare a document's pane. It opens at the frame nearest to `frame`, or at its usual one if that is 0."""
    patient = instance.series.study.patient
    pane = panes.pane_for(instance)
    frame = min(frame or pane.image.get("first", 0) + 1, pane.image.get("count") or 1)
    partners = {
        "earlier": panes.previous(patient, instance),
        "later": panes.following(patient, instance),
        "otherEye": panes.other_eye(patient, instance),
    }
    about = {
        "key": instance.pk,
        "state": panes.state_of(instance),
        "eye": instance.eye,
        "side": filmstrip.side_of(instance.eye),
        "acquiredAt": instance.acquired_at,
        "series": filmstrip.stack_of(instance),
        "isField": "field" in pane.sheet,
        "frame": frame,
        "image": pane.image or None,
        **{relation: partner.pk if partner else None for relation, partner in partners.items()},
    }
    return Placed(pane, frame, marks.on(instance, pane.header) if pane.image else [], about)


def are_all_fields(shown: list[Placed]) -> bool:
    return all(one.about["isField"] for one in shown)


def in_screen_order(shown: list[Placed]) -> list[Placed]:
    """Order panes with the right eye on the left, and time running on from there.

    Four make two rows, unless they are visual fields. Each eye then gets a column, in which time runs downward.
    """
    ordered = sorted(shown, key=lambda one: (one.about["side"], one.about["acquiredAt"], one.about["key"]))
    if len(ordered) == 4 and ordered[0].about["side"] != ordered[-1].about["side"] and not are_all_fields(ordered):
        ordered[1], ordered[2] = ordered[2], ordered[1]
    return ordered
