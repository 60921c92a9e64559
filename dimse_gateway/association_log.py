"""Records refused callers and recent associations, so that an administrator can see why an instrument fails.

Both lists are capped.
"""

import logging
import uuid
from collections import Counter
from typing import Any

from django.db.models import F, QuerySet
from django.utils import timezone

from dimse_gateway.models import AssociationRecord, RefusedCaller
from forum.db import writer
from forum.nodes.models import Node

logger = logging.getLogger(__name__)

MAX_REFUSED_CALLERS = 100
# This limit is for each node, so that a busy one cannot push out the records of the others.
MAX_ASSOCIATIONS = 200
MAX_NOTES = 50
_MAX_NOTE_LENGTH = 2000


def printable(text: str) -> str:
    """Return the text with a question mark for each character that cannot be printed."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _keep_first(rows: QuerySet[Any], count: int) -> None:
    """Delete all but the first `count` rows."""
    surplus = list(rows.values_list("pk", flat=True)[count:])
    if surplus:
        rows.filter(pk__in=surplus).delete()


def refused(ae_title: str, address: str, reason: str) -> None:
    """Log that a caller was refused, and count the call in the list of refused callers."""
    logger.warning("Refused %s at %s: %s", ae_title, address, reason)
    now = timezone.now()

    def save() -> None:
        caller, _ = RefusedCaller.objects.get_or_create(ae_title=ae_title, address=address, defaults={"last_at": now})
        row = RefusedCaller.objects.filter(pk=caller.pk)
        row.update(reason=reason, last_at=now, count=F("count") + 1)
        if caller.is_dismissed and caller.reason != reason:
            row.update(is_dismissed=False)
        _keep_first(RefusedCaller.objects.order_by("-last_at"), MAX_REFUSED_CALLERS)

    writer.run_later(save)


class Record:
    """The counts and notes of one accepted association. It is saved at the end, and earlier if it gets a note."""

    def __init__(self, ae_title: str, called_title: str, address: str) -> None:
        self.requests: Counter[str] = Counter()
        self.implementation = ""
        self._title = ae_title
        self._address = address
        self._uuid = uuid.uuid4()
        self._fixed_fields = {
            "ae_title": ae_title,
            "called_title": called_title,
            "address": address,
            "started_at": timezone.now(),
        }
        self._notes: list[str] = []
        self._saved_notes = 0

    def problem(self, text: str) -> None:
        """Add a note, and log it as a warning. Because of the log, the text must hold no patient data."""
        logger.warning("%s at %s: %s", self._title, self._address, printable(text))
        self.note(text)

    def note(self, text: str) -> None:
        """Add a note for the administrator, up to `MAX_NOTES`. It is not logged, so it may name a patient."""
        if len(self._notes) < MAX_NOTES:
            self._notes.append(printable(text[:_MAX_NOTE_LENGTH]))
        elif len(self._notes) == MAX_NOTES:
            self._notes.append("Further notes were left out.")

    def save(self, ended: bool = False) -> None:
        """Have the record written in the background, if the association has ended or there are new notes."""
        if not ended and len(self._notes) == self._saved_notes:
            return
        is_new = not self._saved_notes
        self._saved_notes = len(self._notes)
        fields = self._fixed_fields | {
            "ended_at": timezone.now() if ended else None,
            "implementation": printable(self.implementation),
            "requests": ", ".join(f"{count:,} {name}" for name, count in self.requests.most_common(10)),
            "notes": list(self._notes),
            "has_notes": bool(self._notes),
        }

        def save() -> None:
            Node.note_contact(self._title)
            if is_new or not AssociationRecord.objects.filter(key=self._uuid).update(**fields):
                AssociationRecord.objects.create(key=self._uuid, **fields)
                _keep_first(AssociationRecord.objects.filter(ae_title=self._title).order_by("-pk"), MAX_ASSOCIATIONS)

        writer.run_later(save)
