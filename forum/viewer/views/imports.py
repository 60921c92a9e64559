"""The page for importing files by drag and drop. Its script sends each file in a request of its own."""

import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from django.http import HttpRequest, HttpResponse, JsonResponse, UnreadablePostError
from django.shortcuts import render
from django.urls import reverse

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import file_import, import_advice
from forum.archive.errors import OutOfSpace, Refused
from forum.archive.ingest import Intake
from forum.archive.models import Patient, StorageSettings
from forum.archive.secondary_capture import Details
from forum.archive.shortcuts import patient_for
from forum.archive.storage import files
from forum.db.keys import PrimaryKey
from forum.imaging import pictures, uids
from forum.imaging.dataset import CHUNK_SIZE
from forum.imaging.errors import Undecodable, Unreadable
from forum.nodes.models import DuplicatePolicy
from forum.viewer.forms import ImportForm
from forum.web import body_limits

MAX_REPORTED = 200
THUMBNAIL_SIZE = 320
# A file is uploaded once more for its thumbnail, which is not worth the wait for a larger one.
MAX_THUMBNAIL_SOURCE = 64 << 20
_MEGABYTE = 1 << 20
# The start of a file that is enough to tell its format.
_SIGNATURE_SIZE = 1024
_CUT_OFF = "It did not arrive whole. Try again."


def _largest_body(request: HttpRequest) -> int:
    """Return the most bytes that this request may upload."""
    if "thumbnail" in request.GET:
        return MAX_THUMBNAIL_SOURCE
    return StorageSettings.load().max_object_mb * _MEGABYTE


@page(Ability.STORE)
@body_limits.takes_uploads(_largest_body)
def import_files(request: HttpRequest, key: PrimaryKey | None = None) -> HttpResponse:
    """Show the import page, or on POST store the file that is the request's body and answer with results in JSON.

    Within a patient's record it also takes pictures and PDFs, whose details come in the query string.
    """
    patient = patient_for(request, key, "Import") if key else None
    if request.method != "POST":
        form = ImportForm(initial={"batch": uids.generate()})
        context = {"patient": patient, "form": form, "max_thumbnail_source": MAX_THUMBNAIL_SOURCE}
        return render(request, "viewer/import.html", context)
    if patient and "thumbnail" in request.GET:
        return _thumbnail(request)
    details = None
    if patient:
        form = ImportForm(request.GET)
        details = form.details_for(patient)
        if not details:
            field, errors = next(iter(form.errors.items()))
            failure = {"failed": True, "retry": True, "text": f"{form[field].label}: {errors[0]}"}
            return JsonResponse({"results": [failure]})
    name = request.GET.get("name", "file")
    try:
        with import_advice.storage_faults(), tempfile.NamedTemporaryFile(dir=files.scratch_folder()) as upload:
            _receive(request, upload)
            results = _store_all(Path(upload.name), name, Actor.of(request), details)
    except OutOfSpace as error:
        results = [_storage_failure(error)]
    except Refused as error:
        results = [{"failed": True, "retry": True, "text": str(error)}]
    return JsonResponse({"results": results})


def _storage_failure(error: OutOfSpace) -> dict[str, Any]:
    """Return the result for a file that the archive cannot take now. The page keeps it for another try."""
    advice = "Ask an administrator to check the archive's storage, and then press Import again."
    return {"failed": True, "retry": True, "text": f"{error} {advice}"}


def _thumbnail(request: HttpRequest) -> HttpResponse:
    """Draw the first page of a file that a browser cannot show, and store nothing. Without one, the answer is empty."""
    with suppress(UnreadablePostError, Undecodable):
        data = request.read()
        if pictures.format_of(data[:_SIGNATURE_SIZE]):
            return HttpResponse(pictures.preview(data, THUMBNAIL_SIZE), content_type="image/jpeg")
    return HttpResponse(status=204)


def _receive(request: HttpRequest, upload: IO[bytes]) -> None:
    """Copy the request's body into a file. Raise `Refused` if it is cut off, or the disk has no room for it."""
    reserve = StorageSettings.load().min_free_mb * _MEGABYTE
    announced = request.META.get("CONTENT_LENGTH", "")
    is_chunked = "Transfer-Encoding" in request.headers
    size = int(announced) if announced.isdecimal() and not is_chunked else 0
    _check_room(size, reserve)
    files.hold(upload.fileno())
    try:
        while chunk := request.read(CHUNK_SIZE):
            if is_chunked:
                _check_room(len(chunk), reserve)
            upload.write(chunk)
    except UnreadablePostError:
        raise Refused(_CUT_OFF) from None
    upload.flush()
    if upload.tell() < size:
        raise Refused(_CUT_OFF)


def _check_room(size: int, reserve: int) -> None:
    """Raise `OutOfSpace` if writing `size` bytes would leave less than `reserve` free."""
    if files.free_space() - size < reserve:
        raise OutOfSpace("The archive has too little free space for it.")


def _store_all(path: Path, name: str, actor: Actor, details: Details | None) -> list[dict[str, Any]]:
    """Store an uploaded file, or each file that is packed in it, and return the results for the page.

    There is one for each patient and outcome, and one for each file that failed.
    """
    intake = Intake(actor, DuplicatePolicy.IDENTICAL, invent_instance_uids=True)
    counts: Counter[tuple[str, PrimaryKey]] = Counter()
    failures: list[dict[str, Any]] = []
    for candidate in file_import.uploaded(path):
        # Empty for the upload itself.
        inner_name = candidate.name.removeprefix(str(path)).lstrip("/")
        try:
            outcome, patient_key = file_import.store(replace(candidate, name=inner_name or name), intake, details)
            counts[outcome.value, patient_key] += 1
        except file_import.Extra:
            pass
        except OutOfSpace as error:
            # The other files would fail alike.
            failures.insert(0, _storage_failure(error))
            break
        except (file_import.NotAnObject, Refused, Unreadable) as error:
            is_harmless = bool(inner_name) and isinstance(error, file_import.NotAnObject)
            text = f"{inner_name}: {error}" if inner_name else str(error)
            failures.append({"failed": not is_harmless, "warns": is_harmless, "text": text})
    audit.listed(actor, (patient_key for _, patient_key in counts), "Import")
    results = [_success(outcome, patient_key, count, details) for (outcome, patient_key), count in counts.items()]
    results += _worst_first(failures)
    if not results:
        return [{"failed": True, "text": "It holds no files. Pack the files into a new ZIP, and import that."}]
    return results


def _success(outcome: str, patient_key: PrimaryKey, count: int, details: Details | None) -> dict[str, Any]:
    """Return the result for files with one outcome and patient. It names any patient but the one whose page it is."""
    text = f"{count:,} {outcome}" if count > 1 else outcome.capitalize()
    if details and patient_key == details.patient.pk:
        return {"text": text, "url": False, "warns": False}
    return {
        "text": f"{text}, under {Patient.objects.get(pk=patient_key)}",
        "url": reverse("record", args=[patient_key]),
        "warns": bool(details),
    }


def _worst_first(failures: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the real failures before the harmless ones. Those beyond `MAX_REPORTED` are only counted."""
    reported = sorted(failures, key=lambda failure: not failure["failed"])[:MAX_REPORTED]
    if len(failures) > MAX_REPORTED:
        reported.append(
            {
                "failed": True,
                "text": f"{len(failures) - MAX_REPORTED:,} more were skipped. Import fewer at a time to see why.",
            }
        )
    return reported
