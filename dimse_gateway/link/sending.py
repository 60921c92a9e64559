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
from forum.db.keys import PrimaryKey
from forum.imaging import builder, decompression, uids
from forum.imaging.errors import Undecodable
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing

# Files wait here, because an instrument may write the next patient's under the same name.
IN_HAND = "sending"
# Stands in for the operator when a file is sent by its name.
BY_NAME = "its file name"
# As a subfolder, this is the watched folder itself.
_WATCHED_FOLDER = ""
# Warnings with which a provider has stored the object (PS3.4 table B.2-1).
_ELEMENTS_COERCED = 0xB000
_ELEMENTS_DISCARDED = 0xB006
_ACCEPTED = (
    statuses.SUCCESS,
    # A duplicate can only be our own, from before a crash.
    statuses.DUPLICATE_SOP_INSTANCE,
    _ELEMENTS_COERCED,
    _ELEMENTS_DISCARDED,
    statuses.DATA_SET_DOES_NOT_MATCH,
)


def send(
    station: Station, keys: Sequence[PrimaryKey], subject: Subject, eye: str, acquired_at: datetime | None, by: str
) -> None:
    """Queue the files with these primary keys to be sent as the same eye: all of them, or none."""
    send_each(station, dict.fromkeys(keys, eye), subject, acquired_at, by)


@transaction.atomic
def send_each(
    station: Station, eyes: Mapping[PrimaryKey, str], subject: Subject, acquired_at: datetime | None, by: str
) -> None:
    """Queue files to be sent to one study: all of them, or none.

    `eyes` has each file's eye by its primary key. Raise `WrongState` if there are no files, or one is no longer ready.
    """
    if not eyes:
        raise WrongState("Tick at least one file.")
    Station.objects.select_for_update().get(pk=station.pk)
    chosen = station.files.filter(pk__in=list(eyes))
    claimed_count = chosen.filter(state=State.READY).update(state=State.SENDING)
    if claimed_count != len(eyes):
        raise WrongState("A file has changed, or someone else has taken it. Nothing was sent: look at the list again.")
    study_uid = subject.get("StudyInstanceUID") or uids.generate(StorageSettings.load().uid_root)
    # A new study takes its time and its ID from `created_at`, so the eyes share that too.
    shared = {"subject": subject, "acquired_at": acquired_at, "sent_by": by, "created_at": timezone.now()}
    by_eye = defaultdict(list)
    for file in chosen.defer("preview").order_by("modified_ns", "name"):
        by_eye[eyes[file.pk]].append(file)
    # Laterality belongs to the series, so each eye gets a `Send` with series of its own.
    for eye, files_of_eye in by_eye.items():
        _add_send(Send(station=station, study_uid=study_uid, eye=eye, seed=uids.generate(), **shared), files_of_eye)
    WORK.hurry(station.pk, station)


def _add_send(new_send: Send, its_files: list[File]) -> None:
    """Save the send and number its files, with one series for its pictures and one for its PDFs."""
    earlier = new_send.station.sends.filter(study_uid=new_send.study_uid)
    last_number = earlier.aggregate(last=Max("last_series_number", default=0))["last"]
    # Both dictionaries go by `is_pdf`, and pictures come first.
    kinds = sorted({file.is_pdf for file in its_files})
    series_numbers = {is_pdf: last_number + offset for offset, is_pdf in enumerate(kinds, 1)}
    next_instance_numbers = dict.fromkeys(kinds, 1)
    new_send.last_series_number = max(series_numbers.values())
    new_send.save()
    for file in its_files:
        File.objects.filter(pk=file.pk).update(
            send=new_send, series_number=series_numbers[file.is_pdf], first_number=next_instance_numbers[file.is_pdf]
        )
        next_instance_numbers[file.is_pdf] += file.instances


@transaction.atomic
def change(station: Station, keys: Sequence[PrimaryKey], to: State) -> int:
    """Queue files to be discarded, or failed ones to be sent again or put back in the list.

    Return how many of the files were in a state that allows it.
    """
    allowed = [State.ARRIVING, State.READY] if to == State.DISCARDING else [State.FAILED]
    WORK.hurry(station.pk, station)
    return station.files.filter(pk__in=keys, state__in=allowed).update(state=to, error="")


def _process_files(job: Job) -> timedelta | None:
    """Send, discard or put back the queued files of the station that this job belongs to."""
    station = Station.objects.filter(pk=job.subject).first()
    if not station:
        job.delete()
        return None
    due = station.files.filter(state__in=[State.SENDING, State.DISCARDING, State.RETURNING]).defer("preview")
    try:
        folders.listing(station)  # Raises `Away` if the share is not connected.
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


WORK = Standing("link station", "Sending the files of {}", _process_files)


def _end(file: File, state: State, error: str = "") -> None:
    """Give a file its final state, and drop its preview."""
    File.objects.filter(pk=file.pk).update(state=state, error=error, preview=None, is_in_folder=False)


def _move(file: File, subfolder: str) -> bool:
    """Move a file to a subfolder, and return whether it was still there. If it was not, its row is ended."""
    try:
        folders.move(file, subfolder)
    except FileNotFoundError:
        folders.listing(file.station)  # Raises `Away` if it is the whole share that is missing.
        _end(file, State.FAILED if file.send_id else State.DISCARDED, "It is no longer in the folder.")
        return False
    return True


def _put_back(file: File) -> None:
    """Move a file back to the watched folder and delete its row, so that the next scan lists it as new."""
    if _move(file, _WATCHED_FOLDER):
        file.delete()


def _send_file(file: File, outage: str) -> str:
    """Send a file's objects, and move it to the subfolder for transmitted or for failed files.

    `outage` says why an earlier call to the provider failed, or is empty, and is returned for the next file. So after
    one timeout, the other files fail without each waiting out its own.
    """
    error = outage
    # A crash may have cut off the move that follows a success.
    is_sent = (file.target or file.place).startswith(State.TRANSMITTED)
    try:
        # A file with a target is in mid-move. That move is finished first, and goes to its target.
        if file.target and not _move(file, _WATCHED_FOLDER):
            return outage
        if not is_sent and not outage:
            data = folders.read(file)
            if folders.digest_of(data) != file.digest:
                _put_back_changed(file)
                return outage
            for values, syntax in objects.of(file, data):
                _store(file.station, values, syntax)
            _audit_operator(file)
    except FileNotFoundError:
        error = "It is no longer in the folder."
    except (Undecodable, _Refusal) as problem:
        error = str(problem)
    except CallFailed as problem:
        error = outage = str(problem)
    state = State.FAILED if error and not is_sent else State.TRANSMITTED
    if file.place.startswith(state) or _move(file, folders.dated(state)):
        _end(file, state, error if state == State.FAILED else "")
    return outage


def _put_back_changed(file: File) -> None:
    """Move a file that changed after it was shown back to the watched folder, and say on its row why."""
    if _move(file, _WATCHED_FOLDER):
        _end(file, State.DISCARDED, "It changed after it was shown, so it is back in the list, and was not sent.")


def _audit_operator(file: File) -> None:
    """Record in the audit trail which operator sent the file, since the provider sees only the station.

    This follows the sending, because a new patient has no record before it.
    """
    if file.send and file.send.sent_by != BY_NAME:
        where = f"Station {file.station}, study {file.send.study_uid}"
        auditing.seen(Actor(file.send.sent_by, Door.DIMSE), Action.SENT, [auditing.person_in(file.send.subject)], where)


class _Refusal(Exception):
    """The storage provider refused one object. Other files may still be sent."""


def _store(station: Station, values: objects.Values, compressed_syntax: str) -> None:
    """Send one object to the station's storage provider. Raise `_Refusal` if that does not accept it.

    `compressed_syntax` is empty unless the pixels are compressed. They are decompressed if the provider needs that.
    """
    sop_class = values["SOPClassUID"]
    dataset = builder.dataset(values)
    offered = [syntax for syntax in (compressed_syntax, *providers.LITTLE) if syntax]
    with (
        providers.associated(station, "storage", [(sop_class, (syntax,)) for syntax in offered]) as calls,
        tempfile.TemporaryFile(dir=files.scratch_folder()) as scratch,
    ):
        agreed_syntax = next((syntax for syntax in offered if (sop_class, syntax) in calls), None)
        if not agreed_syntax:
            raise _Refusal(f"The storage provider does not accept {uids.name(sop_class)}.")
        if compressed_syntax and agreed_syntax != compressed_syntax:
            dataset = decompression.decompressed(dataset, compressed_syntax, scratch)
        response = calls[sop_class, agreed_syntax].store(values["SOPInstanceUID"], dataset)
    if response.status not in _ACCEPTED:
        level = logging.ERROR
    elif response.status == statuses.SUCCESS:
        level = logging.INFO
    else:
        level = logging.WARNING
    station.log(level, f"C-STORE of {values['SOPInstanceUID']} got status {response.status or 0:04X}.")
    if response.status not in _ACCEPTED:
        raise _Refusal(f"The storage provider answered with {response.verdict}")
