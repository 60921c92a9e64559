"""The pages for exporting from a record, and the list of discs."""

import io
import tempfile
from collections.abc import Iterable, Iterator

from django.contrib import messages
from django.core.paginator import Paginator
from django.http import FileResponse, HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import redirect, render
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Patient
from forum.archive.selection import Choice
from forum.archive.shortcuts import patient_for, told
from forum.archive.storage import files
from forum.db.keys import PrimaryKey
from forum.imaging import syntaxes, uids
from forum.media import burning, profiles, writers
from forum.media.filesets import Entry, Export
from forum.media.models import Burner, DiscOrder
from forum.web import responses
from forum.web.requests import keys_in

_DISCS_PER_PAGE = 40


@page(Ability.EXCHANGE)
def export(request: HttpRequest, key: PrimaryKey) -> HttpResponseBase:
    """Show a patient's export page. On POST, order a disc from a burner, or send the documents as a download."""
    patient = patient_for(request, key, "Export")
    choice = Choice.of(request, patient)
    if request.method == "POST" and not choice.instances.exists():
        messages.error(request, "Choose what to export.")
    elif request.method == "POST":
        burner = Burner.objects.filter(pk__in=keys_in(request.POST, "burner")).first()
        if burner:
            burning.order(burner, choice.instances, request.user.get_username(), key)
            return redirect("discs")
        with told(request), files.full_disk_refused():
            file_set = Export(choice.instances, request.POST.get("profile", ""), Actor.of(request))
            return _download(file_set, as_iso="iso" in request.POST)
    studies = patient.studies.exclude(series__instances=None)
    stored_syntaxes = set(studies.values_list("series__instances__syntax", flat=True))
    context = {
        "patient": patient,
        "choice": choice,
        "profiles": profiles.CHOICES,
        "burners": Burner.objects.all(),
        "unfit": sorted(map(uids.name, stored_syntaxes - syntaxes.DECODABLE)),
    }
    return render(request, "viewer/export.html", context)


def _download(file_set: Export, as_iso: bool) -> HttpResponseBase:
    """Send an export as a ZIP file, or as a disc image. Several disc images are sent in one ZIP file."""
    name = f"eye-images-{timezone.localtime():%Y%m%d-%H%M}"
    if not as_iso:
        return _zip_download(file_set.entries(), name)
    file_set.capacity = file_set.profile.capacity
    images = list(_disc_images(file_set))
    if len(images) != 1:
        return _zip_download(images, name)
    return FileResponse(
        images[0].file, as_attachment=True, filename=f"{name}.iso", content_type="application/x-iso9660-image"
    )


def _zip_download(entries: Iterable[Entry], name: str) -> HttpResponseBase:
    response = responses.streamed(writers.zipped(entries), "application/zip")
    response["Content-Disposition"] = f'attachment; filename="{name}.zip"'
    return response


def _disc_images(file_set: Export) -> Iterator[Entry]:
    """Write each disc of an export to a temporary ISO file, and yield it."""
    for disc, image in writers.images(file_set.entries(), file_set.profile.has_udf):
        file = tempfile.TemporaryFile(dir=files.scratch_folder())  # noqa: SIM115 (The response outlives this function.)
        image.write_fp(file)
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        yield Entry(disc, f"disc-{disc}.iso", file, size)


@page(Ability.EXCHANGE)
def discs(request: HttpRequest) -> HttpResponse:
    """List the discs that have been ordered from burners, newest first."""
    orders = DiscOrder.objects.select_related("burner", "job").order_by("-pk")
    shown = Paginator(orders, _DISCS_PER_PAGE).get_page(request.GET.get("page"))
    patients = Patient.objects.in_bulk([order.patient_key for order in shown])
    audit.listed(Actor.of(request), patients, "Discs")
    rows = [(order, patients.get(order.patient_key)) for order in shown]
    return render(request, "viewer/discs.html", {"page": shown, "rows": rows})
