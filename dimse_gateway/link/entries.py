"""What a station knows about a worklist entry: its eye, what has been sent for it, and whether it still stands."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

from django.db.models import Exists, OuterRef, QuerySet
from django.utils import timezone

from dimse_gateway.link import subjects
from dimse_gateway.link.models import File, Send, State, Station
from dimse_gateway.link.subjects import STEP, Results, Subject
from forum.archive.attributes import STORED, Level
from forum.archive.models import Patient
from worklist.entries import EMR_WORDS
from worklist.models import Order, today
from worklist.models import State as OrderState

# How long after a send an operator may still come with another file for the same order.
GRACE = timedelta(minutes=30)
EYE_NAMES = {"R": "the right eye", "L": "the left eye", "B": "both eyes"}
CANCELLED = "The order has been cancelled."
PATIENT_CHANGED = "The order's patient has been changed."

_EYE_PHRASES = {"R": r"\b((?i:right eye)|OD)\b", "L": r"\b((?i:left eye)|OS)\b", "B": r"\b((?i:both eyes)|OU)\b"}
_CANCELLED_STATUSES = ("CANCELED", "CANCELLED", "DISCONTINUED")


def key_of(entry: Subject) -> str:
    """Return the text that identifies a worklist entry: its Study UID and step ID. A study may have several steps."""
    return f"{entry['StudyInstanceUID']}/{entry[STEP][0]['ScheduledProcedureStepID']}"


def eye_of(subject: Subject) -> str:
    """Return R, L or B if the order states its eye beyond doubt, and otherwise an empty string."""
    if STEP not in subject:
        return ""
    step = subject[STEP][0]
    description = step["ScheduledProcedureStepDescription"]
    # Our own worklist puts the eye in the comments, and after the description's last comma.
    comments, marker, _ = step.get("CommentsOnTheScheduledProcedureStep", "").partition(EMR_WORDS)
    # After that marker it quotes words for an eye that it could not read.
    is_unclear = bool(marker)
    texts = [comments] if is_unclear else [comments, description]
    if not is_unclear and description.endswith((", right eye", ", left eye", ", both eyes")):
        texts.insert(0, description.rpartition(",")[2])
    for text in texts:
        eyes = [eye for eye, phrase in _EYE_PHRASES.items() if re.search(phrase, text)]
        if eyes:
            return eyes[0] if len(eyes) == 1 else "B"
    return ""


def contradicts(subject: Subject, eye: str) -> bool:
    """Return whether the order is for one eye, and `eye` is the other one or both."""
    ordered = eye_of(subject)
    return ordered in ("R", "L") and eye not in ("", ordered)


def midnight() -> datetime:
    """Return the start of today in the clinic's time zone."""
    return timezone.make_aware(datetime.combine(timezone.localdate(), time()))


def _is_todays(subject: Subject) -> bool:
    """Return whether the subject is a worklist entry that is scheduled for today."""
    return STEP in subject and subject[STEP][0]["ScheduledProcedureStepStartDate"] == today()


def _todays_sends() -> QuerySet[Send]:
    """Return today's sends, oldest first. `has_gone` is false for one whose files all failed or were taken back."""
    gone = File.objects.filter(send=OuterRef("pk"), state__in=[State.SENDING, State.TRANSMITTED])
    return Send.objects.filter(created_at__gte=midnight()).annotate(has_gone=Exists(gone)).order_by("pk")


def last_sends(station: Station) -> dict[str, Send]:
    """Return the station's last send for each of today's entries, by `key_of` the entry."""
    sends = _todays_sends().filter(station=station)
    return {key_of(send.subject): send for send in sends if _is_todays(send.subject)}


@dataclass
class Progress:
    """What has been sent today for one entry, by any station."""

    has_files: bool = False
    has_right: bool = False
    has_left: bool = False


def progress_by_key() -> dict[str, Progress]:
    """Return what has been sent today for each worklist entry, by `key_of` the entry."""
    by_entry: dict[str, Progress] = defaultdict(Progress)
    for subject, eye, has_gone in _todays_sends().values_list("subject", "eye", "has_gone"):  # type: ignore[misc]
        if STEP not in subject:
            continue
        progress = by_entry[key_of(subject)]
        if has_gone:
            progress.has_files = True
            if eye in ("R", "B"):
                progress.has_right = True
            if eye in ("L", "B"):
                progress.has_left = True
    return dict(by_entry)


def _own_orders(station: Station, listed: Iterable[Subject]) -> dict[str, Order]:
    """Return the entries' orders by Study UID, if the station's worklist is this archive's."""
    if station.worklist_id:
        return {}
    study_uids = [subject["StudyInstanceUID"] for subject in listed if STEP in subject]
    orders = Order.objects.filter(study__uid__in=study_uids).select_related("study__patient")
    return {order.study.uid: order for order in orders}


def attributes_of(patient: Patient) -> Subject:
    """Return one of our patients as a subject, with the attributes by DICOM keyword."""
    return {attribute.keyword: getattr(patient, attribute.field) for attribute in STORED[Level.PATIENT]}


def _is_marked_cancelled(entry: Subject) -> bool:
    """Return whether the entry's status says that it is cancelled. Some worklists go on listing such a step."""
    return entry[STEP][0].get("ScheduledProcedureStepStatus") in _CANCELLED_STATUSES


def why_outdated(station: Station, subject: Subject) -> str:
    """Return why an entry that was read earlier no longer holds, or an empty string if we know of no reason."""
    if STEP not in subject:
        return ""
    if _is_marked_cancelled(subject):
        return CANCELLED
    order = _own_orders(station, [subject]).get(subject["StudyInstanceUID"])
    if not order:
        return ""
    if order.state == OrderState.CANCELLED:
        return CANCELLED
    if not subjects.is_same_person(attributes_of(order.patient), subject):
        return PATIENT_CHANGED
    if order.eye and order.eye != eye_of(subject):
        return "The order's eye has been changed."
    return ""


def brought_up_to_date(station: Station, remembered: list[Subject]) -> list[Subject]:
    """Return the subjects of earlier sends with their patients as they are now, and without cancelled orders."""
    orders = _own_orders(station, remembered)
    current = []
    for subject in remembered:
        order = orders.get(subject.get("StudyInstanceUID", ""))
        if not order:
            current.append(subject)
        elif order.state != OrderState.CANCELLED:
            current.append(subject | attributes_of(order.patient))
    return current


def todays_list(station: Station) -> Results:
    """Return today's worklist, with the entries that left it with their first image but may get more files."""
    results = subjects.todays(station)
    progress = progress_by_key()
    listed_ids = {key_of(entry) for entry in results.subjects}
    staying = [
        send.subject
        for entry_id, send in last_sends(station).items()
        if entry_id not in listed_ids and _expects_more(station, send, progress.get(entry_id, Progress()))
    ]
    scheduled = [entry for entry in results.subjects if not _is_marked_cancelled(entry)]
    return replace(results, subjects=sorted(scheduled + brought_up_to_date(station, staying), key=_sort_order))


def _expects_more(station: Station, last_send: Send, progress: Progress) -> bool:
    """Return whether an entry that has left the worklist should stay in the station's list for more files.

    It stays for `GRACE` after its last send. An order for both eyes stays until both are sent, and after that only
    within `GRACE` and while files from before that send still wait.
    """
    if not progress.has_files:
        # It was not an image of ours that took it off the worklist.
        return False
    is_recent = timezone.now() - last_send.created_at < GRACE
    if eye_of(last_send.subject) != "B" or not station.eyes:
        return is_recent
    if not (progress.has_right and progress.has_left):
        return True
    left_over = station.files.filter(state__in=[State.ARRIVING, State.READY], seen_at__lte=last_send.created_at)
    return is_recent and left_over.exists()


def _sort_order(entry: Subject) -> tuple[str, ...]:
    """Return what the list is sorted by: the start time, and then values that break a tie.

    So entries of the same minute keep their rows, in whatever order the worklist gives them.
    """
    return entry[STEP][0]["ScheduledProcedureStepStartTime"], entry["AccessionNumber"], key_of(entry)
