"""Claims files for a patient, and sends them. One job for each station does all moving of its files."""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from dimse_gateway import statuses
from dimse_gateway.link import folders, objects, providers
from dimse_gateway.link.models import File, Send, State, Station
from dimse_gateway.link.subjects import Subject
from dimse_gateway.requestor import CallFailed
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive.errors import WrongState
from forum.archive.identity import auditing
from forum.archive.models import StorageSettings
from forum.archive.storage import files
from forum.imaging import builder, decompression, uids
from forum.imaging.errors import Undecodable
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing

# Files wait here, because an instrument may write the next patient's under the same name.
IN_HAND = "sending"
# Stands in for the operator when a file is sent by its name.
BY_NAME = "its file name"
# A duplicate can only be our own, from before a crash.
_ACCEPTED = (statuses.SUCCESS, statuses.DUPLICATE_SOP_INSTANCE, 0xB000, 0xB006, 0xB007)


def send(
    station: Station, keys: Sequence[int], subject: Subject, eye: str, acquired_at: datetime | None, by: str
) -> None:
    """Send all of these files as the same eye, or none of them."""
    send_each(station, dict.fromkeys(keys, eye), subject, acquired_at, by)


@transaction.atomic
def send_each(
    station: Station, eyes: Mapping[int, str], subject: Subject, acquired_at: datetime | None, by: str
) -> None:
    """Send all of these files to one study, or none of them. `eyes` has each file's eye by its key."""
    if not eyes:
        raise WrongState("Tick at least one file.")
    Station.objects.select_for_update().get(pk=station.pk)
    chosen = station.files.filter(pk__in=list(eyes))
    if chosen.filter(state=State.READY).update(state=State.SENDING) != len(eyes):
        raise WrongState("A file has changed, or someone else has taken it. Nothing was sent: look at the list again.")
    study_uid = subject.get("StudyInstanceUID") or uids.generate(StorageSettings.load().uid_root)
    # A new study takes its time and its ID from `created_at`, so the eyes share that too.
    shared = {"subject": subject, "acquired_at": acquired_at, "sent_by": by, "created_at": timezone.now()}
    by_eye = defaultdict(list)
    for file in chosen.defer("preview").order_by("modified_ns", "name"):
        by_eye[eyes[file.pk]].append(file)
    # Laterality belongs to the series, so each eye gets a `Send` with series of its own.
    for eye, listed in by_eye.items():
        _add_send(Send(station=station, study_uid=study_uid, eye=eye, seed=uids.generate(), **shared), listed)
    WORK.hurry(station.pk, station)


def _add_send(new: Send, listed: list[File]) -> None:
    """Save the send, with one series for its pictures and one for its PDFs."""
    earlier = new.station.sends.filter(study_uid=new.study_uid)
    last = earlier.aggregate(last=Max("last_series_number", default=0))["last"]
    series = {is_pdf: last + number for number, is_pdf in enumerate(sorted({file.is_pdf for file in listed}), 1)}
    new.last_series_number = max(series.values())
    new.save()
    numbers = dict.fromkeys(series, 1)
    for file in listed:
        File.objects.filter(pk=file.pk).update(
            send=new, series_number=series[file.is_pdf], first_number=numbers[file.is_pdf]
        )
        numbers[file.is_pdf] += file.instances


@transaction.atomic
def change(station: Station, keys: Sequence[int], to: State) -> int:
    """To discard files, to send failed ones again, or to put those back in the list."""
    allowed = [State.ARRIVING, State.READY] if to == State.DISCARDING else [State.FAILED]
    WORK.hurry(station.pk, station)
    return station.files.filter(pk__in=keys, state__in=allowed).update(state=to, error="")


def _work(job: Job) -> timedelta | None:
    if not (station := Station.objects.filter(pk=job.subject).first()):
        job.delete()
        return None
    due = station.files.filter(state__in=[State.SENDING, State.DISCARDING, State.RETURNING]).defer("preview")
    try:
        folders.listing(station)
        for file in due.filter(state=State.SENDING, is_in_folder=True):
            _move(file, IN_HAND)
        outage = ""
        for file in due.filter(is_in_folder=False) | due.exclude(state=State.SENDING):
            if file.state == State.SENDING:
                outage = _send_file(file, outage)
            elif file.state == State.RETURNING:
                _put_back(file)
            elif _move(file, folders.dated(State.DISCARDED)):
                _end(file, State.DISCARDED)
    except folders.Away as error:
        raise queue.TryAgain(str(error)) from None
    except OSError as error:
        raise queue.TryAgain(f"A file in {station.folder} cannot be moved. {error.strerror}.") from None
    return None


WORK = Standing("link station", "Sending the files of {}", _work)


def _end(file: File, state: State, error: str = "") -> None:
    File.objects.filter(pk=file.pk).update(state=state, error=error, preview=None, is_in_folder=False)


def _move(file: File, subfolder: str) -> bool:
    try:
        folders.move(file, subfolder)
    except FileNotFoundError:
        folders.listing(file.station)
        _end(file, State.FAILED if file.send_id else State.DISCARDED, "It is no longer in the folder.")
        return False
    return True


def _put_back(file: File) -> None:
    if _move(file, ""):
        file.delete()


def _send_file(file: File, outage: str) -> str:
    """After one timeout, the other files fail without each waiting out their own."""
    error = outage
    # The move after a success may have been cut off.
    is_sent = (file.target or file.place).startswith(State.TRANSMITTED)
    try:
        if file.target and not _move(file, ""):
            return outage
        if not is_sent and not outage:
            if folders.digest_of(data := folders.read(file)) != file.digest:
                if _move(file, ""):
                    _end(
                        file,
                        State.DISCARDED,
                        "It changed after it was shown, so it is back in the list, and was not sent.",
                    )
                return outage
            for values, syntax in objects.of(file, data):
                _store(file.station, values, syntax)
            _audit_operator(file)
    except FileNotFoundError:
        error = "It is no longer in the folder."
    except Undecodable as problem:
        error = str(problem)
    except CallFailed as problem:
        error = outage = str(problem)
    except _Refusal as problem:
        error = str(problem)
    state = State.FAILED if error and not is_sent else State.TRANSMITTED
    if file.place.startswith(state) or _move(file, folders.dated(state)):
        _end(file, state, error if state == State.FAILED else "")
    return outage


def _audit_operator(file: File) -> None:
    """Name who sent the file, since the provider sees only the station. A new patient has a record only now."""
    if file.send and file.send.sent_by != BY_NAME:
        where = f"Station {file.station}, study {file.send.study_uid}"
        auditing.seen(Actor(file.send.sent_by, Door.DIMSE), Action.SENT, [auditing.person_in(file.send.subject)], where)


class _Refusal(Exception):
    pass


def _store(station: Station, values: objects.Values, compressed: str) -> None:
    sop_class, dataset = values["SOPClassUID"], builder.dataset(values)
    offered = [(sop_class, syntax) for syntax in (compressed, *providers.LITTLE) if syntax]
    with (
        providers.associated(station, "storage", [(uid, (syntax,)) for uid, syntax in offered]) as calls,
        tempfile.TemporaryFile(dir=files.scratch_folder()) as scratch,
    ):
        if not (agreed := next((kind for kind in offered if kind in calls), None)):
            raise _Refusal(f"The storage provider does not accept {uids.name(sop_class)}.")
        if compressed and agreed[1] != compressed:
            dataset = decompression.decompressed(dataset, compressed, scratch)
        response = calls[agreed].store(values["SOPInstanceUID"], dataset)
    level = logging.ERROR if response.status not in _ACCEPTED else logging.WARNING if response.status else logging.INFO
    station.log(level, f"C-STORE of {values['SOPInstanceUID']} got status {response.status or 0:04X}.")
    if response.status not in _ACCEPTED:
        raise _Refusal(f"The storage provider answered with {response.verdict}")
