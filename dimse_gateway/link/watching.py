"""Looks at the stations' folders, and sends the files whose name leaves no doubt."""

import re
from contextlib import suppress
from datetime import datetime, time, timedelta
from pathlib import PurePath

from django.utils import timezone

from dimse_gateway.dialing import CallFailed
from dimse_gateway.link import folders, sending, subjects
from dimse_gateway.link.models import File, State, Station
from dimse_gateway.link.subjects import STEP, Subject
from forum.archive.errors import WrongState
from forum.archive.models import ExpectedStudy, Patient
from forum.jobs.models import Job
from forum.jobs.standing import Standing

INTERVAL = timedelta(seconds=3)

_EYES = {"od": "R", "r": "R", "right": "R", "os": "L", "l": "L", "left": "L", "ou": "B", "b": "B", "both": "B"}
_MOMENT = re.compile(r"(?<!\d)(?:\d{4}|\d\d?)[-.:]\d\d?[-.:](?:\d{4}|\d\d?)(?!\d)")
_PART = re.compile(r"(\{accession\}|\{patient_id\}|\{eye\}|\*+)")


def _work(job: Job) -> timedelta | None:
    stations = list(Station.objects.all())
    for station in stations:
        folders.scan(station)
        if station.pattern:
            with suppress(CallFailed):
                _send_by_name(station)
    return INTERVAL if stations else None


WATCHING = Standing("link folders", "Watching the stations' folders", _work)


def _eyes_in(name: str, pattern: str, entry: Subject) -> set[str]:
    """Empty unless the name fits this entry. Each value must stand by itself: ID 12 is not in `123.jpg`."""
    values = {"{accession}": entry["AccessionNumber"], "{patient_id}": entry["PatientID"]}
    eyes = set()
    # The month of a date is no patient ID.
    name = name if set(_MOMENT.findall(name)) & set(values.values()) else _MOMENT.sub("?", name)
    for word, eye in _EYES.items() if "{eye}" in pattern else [("", "")]:
        parts = []
        for part in _PART.split(pattern):
            if (value := (values | {"{eye}": word}).get(part)) is None:
                parts.append(".*" if part.startswith("*") else f"(?i:{re.escape(part)})")
            else:
                text = f"(?i:{word})" if part == "{eye}" else re.escape(value) or "(?!)"
                is_loose = f"*{part}" in pattern, f"{part}*" in pattern
                parts.append(r"(?<![^\W_])" * is_loose[0] + text + r"(?![^\W_])" * is_loose[1])
        if any(re.fullmatch("".join(parts), text) for text in (name, PurePath(name).stem)):
            eyes.add(eye)
    return eyes


def _fits_a_stranger(name: str, pattern: str, entry: Subject) -> bool:
    """Someone who has no order today may be meant too."""
    words = list(re.finditer(r"[^\W_]+", name))[:30]
    texts = {name[first.start() : last.end()] for n, first in enumerate(words) for last in words[n:]}
    known = {
        "PatientID": Patient.objects.filter(patient_id__in=texts).values_list("patient_id", flat=True),
        "AccessionNumber": ExpectedStudy.objects.filter(accession_number__in=texts).values_list(
            "accession_number", flat=True
        ),
    }
    others = [entry | {keyword: text} for keyword, found in known.items() for text in found if text != entry[keyword]]
    return any(
        _eyes_in(name, pattern, other)
        and not _eyes_in(name, pattern, other | {key: "" for key in known if other[key] != entry[key]})
        for other in others
    )


def _send_by_name(station: Station) -> None:
    if not (files := list(station.files.filter(state=State.READY, is_name_checked=False).defer("preview"))):
        return
    midnight = timezone.make_aware(datetime.combine(timezone.localdate(), time()))
    everyone, own = subjects.todays(station, of_all_stations=True), subjects.todays(station).subjects
    # An order leaves the worklist with its first image, and its other files follow.
    sent = station.sends.filter(created_at__gte=midnight).values_list("subject", flat=True)
    earlier = {one["StudyInstanceUID"]: one for one in sent if _is_todays(one)}
    ours = earlier | {entry["StudyInstanceUID"]: entry for entry in own}
    entries = {entry["StudyInstanceUID"]: entry for entry in everyone.subjects} | ours
    for file in files:
        fits = [(uid, eye) for uid, entry in entries.items() for eye in _eyes_in(file.name, station.pattern, entry)]
        is_sure = (
            len(fits) == 1
            and not everyone.is_cut
            and not everyone.ignored
            and file.modified_ns / 1e9 >= midnight.timestamp()
        )
        entry = ours.get(fits[0][0]) if is_sure else None
        if (
            entry
            and not _fits_a_stranger(file.name, station.pattern, entry)
            and (entry in own or subjects.holders(station, entry) == (1, 0))
        ):
            with suppress(WrongState):
                eye = fits[0][1] if station.eyes else ""
                sending.send(station, [file.pk], entry, eye, None, "its file name")
        File.objects.filter(pk=file.pk).update(is_name_checked=True)


def _is_todays(subject: Subject) -> bool:
    return STEP in subject and subject[STEP][0]["ScheduledProcedureStepStartDate"] == f"{timezone.localdate():%Y%m%d}"
