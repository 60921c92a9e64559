"""Importing files by drag and drop. The page's script sends each file in a request of its own."""

import tempfile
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
from forum.archive import file_import
from forum.archive.errors import OutOfSpace, Refused
from forum.archive.ingest import Intake
from forum.archive.models import Patient, StorageSettings
from forum.archive.secondary_capture import Details
from forum.archive.shortcuts import patient_for
from forum.archive.storage import files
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
_CUT_OFF = "It did not arrive whole. Try again."


def _largest_body(request: HttpRequest) -> int:
    return MAX_THUMBNAIL_SOURCE if "thumbnail" in request.GET else StorageSettings.load().max_object_mb << 20


@page(Ability.STORE)
@body_limits.takes_uploads(_largest_body)
def import_files(request: HttpRequest, key: int | None = None) -> HttpResponse:
    patient = patient_for(request, key, "Import") if key else None
    if request.method != "POST":
        form = ImportForm(initial={"batch": uids.generate()})
        context = {"patient": patient, "form": form, "max_thumbnail_source": MAX_THUMBNAIL_SOURCE}
        return render(request, "viewer/import.html", context)
    if patient and "thumbnail" in request.GET:
        return _thumbnail(request)
    form, details = ImportForm(request.GET), None
    if patient and not (details := form.details_for(patient)):
        name, errors = next(iter(form.errors.items()))
        return JsonResponse({"results": [{"failed": True, "retry": True, "text": f"{form[name].label}: {errors[0]}"}]})
    name = request.GET.get("name", "file")
    try:
        with tempfile.NamedTemporaryFile(dir=files.scratch_folder()) as upload, files.full_disk_refused():
            _receive(request, upload)
            results = _store_all(Path(upload.name), name, Actor.of(request), details)
    except Refused as error:
        results = [{"failed": True, "text": str(error)}]
    return JsonResponse({"results": results})


def _thumbnail(request: HttpRequest) -> HttpResponse:
    """Draw the first page of a file that a browser cannot show, and store nothing. Without one, the answer is empty."""
    with suppress(UnreadablePostError, Undecodable):
        data = request.read()
        if pictures.format_of(data[:1024]):
            return HttpResponse(pictures.preview(data, THUMBNAIL_SIZE), content_type="image/jpeg")
    return HttpResponse(status=204)


def _receive(request: HttpRequest, upload: IO[bytes]) -> None:
    reserve, announced = StorageSettings.load().min_free_mb << 20, request.META.get("CONTENT_LENGTH", "")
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
    if files.free_space() - size < reserve:
        raise OutOfSpace("The archive has too little free space for it.")


def _store_all(path: Path, name: str, actor: Actor, details: Details | None) -> list[dict[str, Any]]:
    """One result for each patient and outcome, and one for each file that failed."""
    intake = Intake(actor, DuplicatePolicy.IDENTICAL, invent_instance_uids=True)
    counts: dict[tuple[str, int], int] = {}
    failures = []
    for found in file_import.candidates(path):
        inside = found.name.removeprefix(str(path)).lstrip("/")
        try:
            outcome, key = file_import.store(replace(found, name=inside or name), intake, details)
            counts[outcome.value, key] = counts.get((outcome.value, key), 0) + 1
        except file_import.Extra:
            pass
        except (file_import.NotAnObject, Refused, Unreadable) as error:
            is_harmless = inside and isinstance(error, file_import.NotAnObject)
            failures.append({"failed": not is_harmless, "text": f"{inside}: {error}" if inside else str(error)})
    audit.listed(actor, (key for _, key in counts), "Import")
    results = []
    for (what, key), count in counts.items():
        is_other = not details or key != details.patient.pk
        text = f"{count:,} {what}" if count > 1 else what.capitalize()
        if is_other:
            text += f", under {Patient.objects.get(pk=key)}"
        results.append(
            {"text": text, "url": is_other and reverse("record", args=[key]), "warns": is_other and bool(details)}
        )
    failures.sort(key=lambda one: not one["failed"])
    if len(failures) > MAX_REPORTED:
        failures[MAX_REPORTED:] = [{"failed": True, "text": f"{len(failures) - MAX_REPORTED:,} more were skipped."}]
    return results + failures or [{"failed": True, "text": "It holds no files."}]
