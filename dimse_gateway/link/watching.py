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
from forum.jobs.models import Job
from forum.jobs.standing import Standing

INTERVAL = timedelta(seconds=3)

_EYES = {"od": "R", "r": "R", "right": "R", "os": "L", "l": "L", "left": "L", "ou": "B", "b": "B", "both": "B"}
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


def _send_by_name(station: Station) -> None:
    if not (files := list(station.files.filter(state=State.READY, is_name_checked=False).defer("preview"))):
        return
    midnight = timezone.make_aware(datetime.combine(timezone.localdate(), time()))
    everyone, own = subjects.todays(station, of_all_stations=True), subjects.todays(station).subjects
    # An order leaves the worklist with its first image, and its other files follow.
    own += [
        one
        for one in station.sends.filter(created_at__gte=midnight).values_list("subject", flat=True)
        if _is_todays(one)
    ]
    ours = {entry["StudyInstanceUID"]: entry for entry in own}
    entries = {entry["StudyInstanceUID"]: entry for entry in everyone.subjects} | ours
    for file in files:
        fits = [(uid, eye) for uid, entry in entries.items() for eye in _eyes_in(file.name, station.pattern, entry)]
        is_sure = (
            len(fits) == 1
            and not everyone.is_cut
            and not everyone.ignored
            and file.modified_ns / 1e9 >= midnight.timestamp()
        )
        if is_sure and fits[0][0] in ours:
            with suppress(WrongState):
                eye = fits[0][1] if station.eyes else ""
                sending.send(station, [file.pk], ours[fits[0][0]], eye, None, "its file name")
        File.objects.filter(pk=file.pk).update(is_name_checked=True)


def _is_todays(subject: Subject) -> bool:
    return STEP in subject and subject[STEP][0]["ScheduledProcedureStepStartDate"] == f"{timezone.localdate():%Y%m%d}"
