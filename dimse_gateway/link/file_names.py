"""Decides which order and eye a file's name means. In any doubt the file waits for a person."""

import re
from pathlib import PurePath

from dimse_gateway.link import entries, subjects
from dimse_gateway.link.entries import EYE_NAMES
from dimse_gateway.link.models import File, Station
from dimse_gateway.link.subjects import Subject
from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.models import ExpectedStudy, Patient

_EYES = {"od": "R", "r": "R", "right": "R", "os": "L", "l": "L", "left": "L", "ou": "B", "b": "B", "both": "B"}
# Three numbers that look like a date or a time, such as 2026-01-05 or 9.30.15.
_DATE_OR_TIME = re.compile(r"(?<!\d)(?:\d{4}|\d\d?)[-.:]\d\d?[-.:](?:\d{4}|\d\d?)(?!\d)")
_PART = re.compile(r"(\{accession\}|\{patient_id\}|\{eye\}|\*+)")
# A word is a run of letters and digits, so an underscore ends one.
_WORD = re.compile(r"[^\W_]+")
_WORD_START = r"(?<![^\W_])"
_WORD_END = r"(?![^\W_])"
_LETTERS = re.compile(r"[^\W\d_]+")
_NEVER_MATCHES = "(?!)"
_MAX_WORDS = 30
_SHARED_ID = "The patient ID in its name fits more than one person."


class Doubt(Exception):
    """A file's name is not enough to send it. The message tells the operator why the file waits."""


class TodaysOrders:
    """Today's orders, against which a station's file names are matched.

    Creating it, and `match`, raise `CallFailed` if a provider does not answer.
    """

    def __init__(self, station: Station) -> None:
        self.station = station
        self.everyones = subjects.todays(station, of_all_stations=True)
        self.listed = subjects.todays(station).subjects
        listed_ids = {entries.key_of(entry) for entry in self.listed}
        # An order leaves the worklist with its first image, and its other files follow.
        self.followed = [
            send.subject for entry_id, send in entries.last_sends(station).items() if entry_id not in listed_ids
        ]

    def match(self, file: File) -> tuple[Subject, str]:
        """Return the one entry and the eye that the file's name states, or raise `Doubt`."""
        if file.modified_ns / 1e9 < entries.midnight().timestamp():
            raise Doubt("It was saved before today.")
        if self.everyones.is_cut or self.everyones.ignored:
            raise Doubt("The worklist did not give all of today's orders in full.")
        entry, eye = self._only_fit(file.name)
        _check_eye(file.name, entry, eye)
        reason = entries.why_outdated(self.station, entry)
        if reason:
            raise Doubt(reason)
        if entry not in self.listed:
            _check_followed(self.station, entry)
        if "{accession}" not in self.station.pattern:
            _check_patient_id(self.station, entry)
        if _fits_a_stranger(self.station, file.name, entry):
            raise Doubt("Its name also fits another patient or order.")
        return entry, eye

    def _only_fit(self, name: str) -> tuple[Subject, str]:
        """Return the entry and the eye that a name fits.

        Raise `Doubt` unless it fits just one order, of this station.
        """
        pattern = self.station.pattern
        ours = self.listed + self.followed
        fitting = [entry for entry in ours + self.everyones.subjects if _eyes_in(name, pattern, entry)]
        if not fitting:
            raise Doubt("Its name fits none of today's orders.")
        if not all(subjects.is_same_person(entry, fitting[0]) for entry in fitting):
            raise Doubt("Its name fits more than one person.")
        if len({entry["StudyInstanceUID"] for entry in fitting}) > 1:
            raise Doubt("Its name fits more than one of today's orders.")
        steps = [entry for entry in fitting if entry in ours]
        if not steps:
            raise Doubt("Its name fits an order for another station.")
        eye, *other_eyes = _eyes_in(name, pattern, steps[0])
        if other_eyes:
            raise Doubt("Its name states more than one eye.")
        # An order may have a step for each eye.
        for step in steps:
            if not entries.contradicts(step, eye):
                return step, eye
        return steps[0], eye


def _eyes_in(name: str, pattern: str, entry: Subject) -> set[str]:
    """Return the eyes with which the name fits the pattern for this entry, or an empty set if it does not fit.

    If the pattern has no `{eye}`, a name that fits gives the eye "".
    """
    values = {"{accession}": entry["AccessionNumber"], "{patient_id}": entry["PatientID"]}
    # Blank out dates and times, so that a month is not taken for a patient ID, unless the ID itself looks like one.
    if not set(_DATE_OR_TIME.findall(name)) & set(values.values()):
        name = _DATE_OR_TIME.sub("?", name)
    eyes = set()
    eye_by_word = _EYES if "{eye}" in pattern else {"": ""}
    for word, eye in eye_by_word.items():
        expression = _expression(pattern, values | {"{eye}": word})
        if any(re.fullmatch(expression, text) for text in (name, PurePath(name).stem)):
            eyes.add(eye)
    return eyes


def _expression(pattern: str, values: dict[str, str]) -> str:
    """Return the pattern as a regular expression. Beside a `*` a value is a whole word: ID 12 is not in `123.jpg`."""
    parts = []
    for part in _PART.split(pattern):
        if part not in values:
            parts.append(".*" if part.startswith("*") else f"(?i:{re.escape(part)})")
            continue
        if f"*{part}" in pattern:
            parts.append(_WORD_START)
        if part == "{eye}":
            parts.append(f"(?i:{values[part]})")
        elif values[part]:
            parts.append(re.escape(values[part]))
        else:
            parts.append(_NEVER_MATCHES)
        if f"{part}*" in pattern:
            parts.append(_WORD_END)
    return "".join(parts)


def _check_eye(name: str, entry: Subject, eye: str) -> None:
    """Raise `Doubt` if the name states more than one eye, or an eye that the order is not for.

    An eye anywhere in the name can hold a file back, although only the one at `{eye}` is ever written.
    """
    for value in (entry["AccessionNumber"], entry["PatientID"]):
        name = re.sub(_WORD_START + re.escape(value) + _WORD_END, "", name)
    words = [word for word in _LETTERS.findall(name.lower()) if word in _EYES]
    if eye:
        # A further single letter is more likely an initial or a counter.
        stated = {eye} | {_EYES[word] for word in words if len(word) > 1}
        if len(stated) > 1:
            raise Doubt("Its name states more than one eye.")
    else:
        stated = {_EYES[word] for word in words if word != "b"}
    for stated_eye in sorted(stated):
        if entries.contradicts(entry, stated_eye):
            ordered_eye = entries.eye_of(entry)
            raise Doubt(f"Its name states {EYE_NAMES[stated_eye]}, but the order is for {EYE_NAMES[ordered_eye]}.")


def _check_followed(station: Station, entry: Subject) -> None:
    """Raise `Doubt` unless the storage provider has the entry's study, under the entry's patient.

    That is the only sign that an entry which has left the worklist still holds.
    """
    owners = subjects.owners_of_study(station, entry["StudyInstanceUID"])
    if not owners:
        raise Doubt("The order has left the worklist without an image, so it may have been cancelled.")
    if not all(subjects.is_same_person(owner, entry) for owner in owners):
        raise Doubt(entries.PATIENT_CHANGED)


def _check_patient_id(station: Station, entry: Subject) -> None:
    """Raise `Doubt` if anybody else has the entry's patient ID, here or at a provider.

    A file's name has no issuer that could tell them apart.
    """
    try:
        patient = identity.look_up(entry["PatientID"])
    except AmbiguousPatient:
        raise Doubt(_SHARED_ID) from None
    remote = subjects.remote_records(station, [entry["PatientID"]])
    if remote.is_cut:
        raise Doubt("A provider did not list everyone who has the patient ID in its name.")
    records = [entry, *remote.subjects]
    if patient:
        records.append(entries.attributes_of(patient))
    # Every pair is compared, because an entry without an issuer agrees with two records that differ in theirs.
    if not all(subjects.is_same_person(record, other) for record in records for other in records):
        raise Doubt(_SHARED_ID)


def _fits_a_stranger(station: Station, name: str, entry: Subject) -> bool:
    """Return whether another part of the name could be the ID or number of someone who has no order today."""
    words = list(_WORD.finditer(name))[:_MAX_WORDS]
    # An ID may hold punctuation, so every run of neighbouring words is a candidate.
    candidates = set()
    for index, first in enumerate(words):
        for last in words[index:]:
            candidates.add(name[first.start() : last.end()])

    def other_values(keyword: str, placeholder: str) -> list[str]:
        """Return the candidates, other than the entry's own value, with which the name would also fit the pattern."""
        if placeholder not in station.pattern:
            return []
        others = candidates - {entry[keyword]}
        return [text for text in others if _eyes_in(name, station.pattern, entry | {keyword: text})]

    patient_ids = other_values("PatientID", "{patient_id}")
    accession_numbers = other_values("AccessionNumber", "{accession}")
    return (
        Patient.objects.filter(patient_id__in=patient_ids).exists()
        or ExpectedStudy.objects.filter(accession_number__in=accession_numbers).exists()
        or bool(subjects.remote_records(station, patient_ids).subjects)
    )
