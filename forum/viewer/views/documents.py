"""The viewer, and each document's pictures, downloads, tags and print view. Every URL names the patient too."""

import re
from collections.abc import Callable, Generator
from functools import wraps
from itertools import islice
from typing import Any

from blake3 import blake3
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.http.response import HttpResponseBase
from django.shortcuts import redirect, render
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils.http import urlencode

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.access.roles import Ability, page
from forum.archive import contents, outgoing, thumbnails
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import dump, kinds, syntaxes
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View
from forum.viewer import filmstrip, layout, panes, printing
from forum.viewer.views import measurements
from forum.web import responses
from forum.web.requests import keys_in

Page = Callable[..., HttpResponseBase]

MAX_PANES = 4
MAX_TAGS = 5000
MAX_PRINTED_PAGES = 100
_ENDINGS = {"application/pdf": "pdf", "video/mp4": "mp4", "video/mp2t": "ts", "video/mpeg": "mpg", "image/png": "png"}
_NO_PREVIEW = """<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 128 128" fill="none" stroke="#8d9aa0">
<path d="M52 36h17l9 9v29H52zM58 53h14M58 60h14M58 67h9" stroke-width="2" stroke-linejoin="round"/>
<text x="64" y="95" fill="#9aabb2" stroke="none"
font-family="sans-serif" font-size="11" text-anchor="middle">{}</text></svg>"""


def document_page(action: str = Action.READ, needs: Ability = Ability.VIEW) -> Callable[[Page], Page]:
    """Return a decorator for a view of one document, which then gets the instance in place of the URL's primary keys.

    It answers 404 unless the document is that patient's, and audits the `action`. A file that is not available gives
    503, and one that cannot be decoded gives 406.
    """

    def decorate(view: Page) -> Page:
        @page(Ability.VIEW, needs)
        @wraps(view)
        def wrapper(request: HttpRequest, key: PrimaryKey, instance_key: PrimaryKey, **more: Any) -> HttpResponseBase:
            instance = next(iter(outgoing.with_owners(Instance.objects.filter(pk=instance_key))), None)
            if not instance or instance.series.study.patient_id != key:
                raise Http404
            detail = f"Study {instance.series.study.uid}" if action == Action.READ else f"Instance {instance.uid}"
            audit.seen(Actor.of(request), action, [key], detail)
            try:
                return view(request, instance, **more)
            except (Undecodable, Unavailable) as error:
                status = 503 if isinstance(error, Unavailable) else 406
                return HttpResponse(str(error), content_type="text/plain; charset=utf-8", status=status)

        return wrapper

    return decorate


@page(Ability.VIEW)
def viewer(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show up to four of a patient's documents side by side.

    Each `d` in the query string names one, and the `frame` at the same position says which of its frames is shown.
    """
    patient = patient_for(request, key, "Viewer")
    chosen = layout.chosen_in(request.GET)[:MAX_PANES]
    if not chosen:
        return redirect("record", key)
    of_patient = outgoing.with_owners(Instance.objects.filter(series__study__patient=patient))
    instances = of_patient.in_bulk([instance_key for instance_key, _ in chosen])
    if any(instance_key not in instances for instance_key, _ in chosen):
        raise Http404
    placed = [layout.place(instances[instance_key], number) for instance_key, number in chosen]
    shown = layout.in_screen_order(placed)
    context = {
        "patient": patient,
        "shown": shown,
        "shown_query": urlencode([pair for one in shown for pair in (("d", one.about["key"]), ("frame", one.frame))]),
        "active": placed[0],
        "panes": [one.pane for one in shown],
        "are_all_fields": layout.are_all_fields(shown),
        "both_eyes": _url_with_partners(patient, shown, "otherEye"),
        "previous": _url_with_partners(patient, shown, "earlier"),
    }
    return render(request, "viewer/viewer.html", context)


def _url_with_partners(patient: Patient, shown: list[layout.Placed], relation: str) -> str | None:
    """Return the viewer's URL with each document's partner added, or None if there is no room or nothing to add."""
    keys = [one.pane.instance.pk for one in shown]
    added_keys = {one.about[relation] for one in shown} - {None, *keys}
    if not added_keys or len(keys) + len(added_keys) > MAX_PANES:
        return None
    return reverse("viewer", args=[patient.pk], query={"d": [*keys, *sorted(added_keys)]})


@document_page()
def pane(request: HttpRequest, instance: Instance) -> HttpResponse:
    """Render one pane, which the viewer's script puts in the place of another."""
    context = {"patient": instance.series.study.patient, "placed": layout.place(instance)}
    return render(request, "viewer/_pane.html", context)


@page(Ability.VIEW)
def contents_of_filmstrip(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Send a patient's documents by visit as JSON, or nothing if the viewer already has this `version` of them."""
    patient = patient_for(request, key, "Viewer")
    strip = filmstrip.of(patient)
    strip["banner"] = render_to_string("viewer/_banner.html", {"patient": patient}, request)
    version = blake3(repr(strip).encode(errors="replace")).hexdigest(12)
    if request.GET.get("version") == version:
        return HttpResponse(status=204)
    return JsonResponse(strip | {"version": version})


@document_page()
def thumbnail(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """Send a document's thumbnail: a tile with its measurements, a small picture, or else a placeholder.

    With a `frame` in the query string, it is a small picture of that frame.
    """
    number = _frame_asked_for(request, default=0)
    try:
        if number:
            return responses.cached(request, instance.checksum, lambda: _draw_small_frame(instance, number))
        return responses.cached(request, (instance.checksum, instance.corrected_eye), lambda: _draw_thumbnail(instance))
    except Unavailable:
        return _placeholder("Not available")


def _draw_small_frame(instance: Instance, number: int) -> HttpResponse:
    return HttpResponse(contents.rendered(instance, number - 1, thumbnails.VIEW), content_type="image/jpeg")


def _draw_thumbnail(instance: Instance) -> HttpResponse:
    if instance.sop_class_uid != kinds.PDF_CLASS:
        tile = measurements.tile_of(instance)
        if tile:
            return HttpResponse(tile, content_type="image/svg+xml")
    jpeg = thumbnails.of(instance)
    if jpeg:
        return HttpResponse(jpeg, content_type="image/jpeg")
    return _placeholder({Kind.VIDEO: "Video", Kind.REPORT: "Report"}.get(contents.kind_of(instance), "No preview"))


def _placeholder(caption: str) -> HttpResponse:
    """Return a thumbnail that has only an icon and a caption."""
    return HttpResponse(_NO_PREVIEW.format(caption), content_type="image/svg+xml")


@document_page()
def frame(request: HttpRequest, instance: Instance, number: int) -> HttpResponseBase:
    """Send one frame of an image, or one page of a PDF, as a picture. The first has the number 1."""

    def respond() -> HttpResponse:
        # What was stored without loss is shown without.
        is_lossy = instance.syntax in syntaxes.LOSSY_JPEG
        view = View("image/jpeg" if is_lossy else "image/png", quality=97)
        return HttpResponse(contents.rendered(instance, number - 1, view), content_type=view.media_type)

    response = responses.cached(request, instance.checksum, respond)
    # The viewer draws a frame only under a header that was made for the same pixels and the same eye.
    response["X-Document-State"] = panes.state_of(instance)
    return response


@document_page()
def video(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """Send a document's video, or the range of its bytes that the player asks for."""
    return responses.cached(request, instance.checksum, lambda: responses.ranged(request, contents.stream(instance)))


def _as_download(response: HttpResponseBase, instance: Instance, ending: str) -> HttpResponseBase:
    """Mark a response as a download, with a file name made of the patient ID, the day, the modality and the eye."""
    eye = {"R": "OD", "L": "OS", "B": "OU"}.get(instance.eye)
    parts = (
        instance.series.study.patient.patient_id,
        instance.acquired_at[:8],
        instance.series.modality,
        eye,
        instance.pk,
    )
    name = re.sub(r"[^A-Za-z0-9_-]", "-", "_".join(str(part)[:64] for part in parts if part))
    response["Content-Disposition"] = f'attachment; filename="{name}.{ending}"'
    return response


@document_page(Action.EXPORTED, needs=Ability.EXCHANGE)
def dicom(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """Send a document as a DICOM file to download, in the transfer syntax that it is stored in."""

    def chunks() -> Generator[bytes | memoryview, None, None]:
        with outgoing.opened(instance, [instance.syntax]) as data:
            yield from data.as_file(instance)

    return _as_download(responses.streamed(chunks(), "application/dicom"), instance, "dcm")


@document_page(Action.EXPORTED, needs=Ability.EXCHANGE)
def plain(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """Send a document as an ordinary file to download: the PDF, the video, or one frame as a PNG."""
    response: HttpResponseBase
    if contents.kind_of(instance) in (Kind.PDF, Kind.VIDEO):
        response = responses.ranged(request, contents.stream(instance))
    else:
        number = _frame_asked_for(request, default=1)
        response = HttpResponse(contents.rendered(instance, number - 1, View("image/png")), content_type="image/png")
    return _as_download(response, instance, _ENDINGS.get(response["Content-Type"], "bin"))


def _frame_asked_for(request: HttpRequest, default: int) -> int:
    numbers = keys_in(request.GET, "frame")
    return numbers[0] if numbers else default


@document_page()
def tags(request: HttpRequest, instance: Instance) -> HttpResponse:
    """Show the attributes of a document's header in a table."""
    rows = list(islice(dump.rows(outgoing.header(instance)), MAX_TAGS))
    context = {"patient": instance.series.study.patient, "one": instance, "rows": rows, "is_cut": len(rows) == MAX_TAGS}
    return render(request, "viewer/tags.html", context)


@document_page(Action.EXPORTED)
def printable(request: HttpRequest, instance: Instance) -> HttpResponse:
    """Show a document for printing: every page of a PDF, or one frame of an image, by default the middle one."""
    shown = panes.pane_for(instance)
    count = shown.image.get("count", 0)
    if shown.image.get("isPaged"):
        numbers = list(range(1, min(count, MAX_PRINTED_PAGES) + 1))
    elif count:
        asked = _frame_asked_for(request, default=shown.image["first"] + 1)
        numbers = [min(max(asked, 1), count)]
    else:
        numbers = []
    context = {
        "patient": instance.series.study.patient,
        "pane": shown,
        "one": instance,
        "pages": printing.pages(shown, numbers),
        "count": count,
    }
    return render(request, "viewer/print.html", context)
