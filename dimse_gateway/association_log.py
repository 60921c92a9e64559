"""Keeps what an administrator needs to see why an instrument does not work. Both lists are capped."""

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
# For each node, so that a chatty one cannot push out the others.
MAX_ASSOCIATIONS = 200
MAX_NOTES = 50


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _keep_first(rows: QuerySet[Any], count: int) -> None:
    if surplus := list(rows.values_list("pk", flat=True)[count:]):
        rows.filter(pk__in=surplus).delete()


def refused(ae_title: str, address: str, reason: str) -> None:
    logger.warning("Refused %s at %s: %s", ae_title, address, reason)
    now = timezone.now()

    def save() -> None:
        caller, _ = RefusedCaller.objects.get_or_create(ae_title=ae_title, address=address, defaults={"last_at": now})
        RefusedCaller.objects.filter(pk=caller.pk).update(reason=reason, last_at=now, count=F("count") + 1)
        _keep_first(RefusedCaller.objects.order_by("-last_at"), MAX_REFUSED_CALLERS)

    writer.run_later(save)


class Record:
    """Of one accepted association. It is saved at its end, and earlier if something goes wrong."""

    def __init__(self, ae_title: str, called_title: str, address: str) -> None:
        self.requests: Counter[str] = Counter()
        self.implementation = ""
        self._title = ae_title
        self._address = address
        self._key = uuid.uuid4()
        self._start = {
            "ae_title": ae_title,
            "called_title": called_title,
            "address": address,
            "started_at": timezone.now(),
        }
        self._notes: list[str] = []
        self._saved_notes = 0

    def problem(self, text: str) -> None:
        """Goes to the log too, so it must hold no patient data."""
        logger.warning("%s at %s: %s", self._title, self._address, printable(text))
        self.note(text)

    def note(self, text: str) -> None:
        if len(self._notes) < MAX_NOTES:
            self._notes.append(printable(text[:2000]))
        elif len(self._notes) == MAX_NOTES:
            self._notes.append("Further notes were left out.")

    def save(self, ended: bool = False) -> None:
        if not ended and len(self._notes) == self._saved_notes:
            return
        is_new, self._saved_notes = not self._saved_notes, len(self._notes)
        fields = self._start | {
            "ended_at": timezone.now() if ended else None,
            "implementation": printable(self.implementation),
            "requests": ", ".join(f"{count:,} {name}" for name, count in self.requests.most_common(10)),
            "notes": list(self._notes),
            "has_notes": bool(self._notes),
        }

        def save() -> None:
            Node.note_contact(self._title)
            if is_new or not AssociationRecord.objects.filter(key=self._key).update(**fields):
                AssociationRecord.objects.create(key=self._key, **fields)
                _keep_first(AssociationRecord.objects.filter(ae_title=self._title).order_by("-pk"), MAX_ASSOCIATIONS)

        writer.run_later(save)
