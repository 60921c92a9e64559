"""Exporting from a record, and the list of discs."""

import tempfile
from collections.abc import Iterator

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
from forum.imaging import syntaxes, uids
from forum.media import burning, profiles, writers
from forum.media.filesets import Entry, Export
from forum.media.models import Burner, DiscOrder
from forum.web import responses
from forum.web.requests import keys_in


@page(Ability.EXCHANGE)
def export(request: HttpRequest, key: int) -> HttpResponseBase:
    choice = Choice.of(request, patient := patient_for(request, key, "Export"))
    if request.method == "POST" and not choice.instances.exists():
        messages.error(request, "Choose what to export.")
    elif burner := Burner.objects.filter(pk__in=keys_in(request.POST, "burner")).first():
        burning.order(burner, choice.instances, request.user.get_username(), key)
        return redirect("discs")
    elif request.method == "POST":
        with told(request), files.full_disk_refused():
            return _download(
                Export(choice.instances, request.POST.get("profile", ""), Actor.of(request)), "iso" in request.POST
            )
    stored = set(patient.studies.exclude(series__instances=None).values_list("series__instances__syntax", flat=True))
    context = {"patient": patient, "choice": choice, "profiles": profiles.CHOICES, "burners": Burner.objects.all()}
    return render(
        request, "viewer/export.html", context | {"unfit": sorted(map(uids.name, stored - syntaxes.DECODABLE))}
    )


def _download(made: Export, as_iso: bool) -> HttpResponseBase:
    name = f"eye-images-{timezone.localtime():%Y%m%d-%H%M}"
    if as_iso:
        made.capacity = made.profile.capacity
        images = list(_images(made))
        if len(images) == 1:
            return FileResponse(
                images[0].file, as_attachment=True, filename=f"{name}.iso", content_type="application/x-iso9660-image"
            )
    response = responses.streamed(writers.zipped(images if as_iso else made.entries()), "application/zip")
    response["Content-Disposition"] = f'attachment; filename="{name}.zip"'
    return response


def _images(made: Export) -> Iterator[Entry]:
    for disc, image in writers.images(made.entries(), made.profile.has_udf):
        file = tempfile.TemporaryFile(dir=files.scratch_folder())  # noqa: SIM115 (The response outlives this function.)
        image.write_fp(file)
        size = file.seek(0, 2)
        file.seek(0)
        yield Entry(disc, f"disc-{disc}.iso", file, size)


@page(Ability.EXCHANGE)
def discs(request: HttpRequest) -> HttpResponse:
    shown = Paginator(DiscOrder.objects.select_related("burner", "job").order_by("-pk"), 40).get_page(
        request.GET.get("page")
    )
    patients = Patient.objects.in_bulk([one.patient_key for one in shown])
    audit.listed(Actor.of(request), patients, "Discs")
    return render(
        request, "viewer/discs.html", {"page": shown, "rows": [(one, patients.get(one.patient_key)) for one in shown]}
    )
