"""The viewer, and each document's pictures, downloads, tags and print view. Every URL names the patient too."""

import re
from collections.abc import Callable, Generator
from functools import wraps
from itertools import islice
from typing import Any

from django.http import Http404, HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import redirect, render
from django.urls import reverse

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.access.roles import Ability, page
from forum.archive import contents, outgoing, thumbnails
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.archive.shortcuts import patient_for
from forum.imaging import dump, kinds, syntaxes
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View
from forum.viewer import panes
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


def document_page(
    action: str = Action.READ,
) -> Callable[[Page], Page]:
    def wrap(view: Page) -> Page:
        @page(Ability.VIEW)
        @wraps(view)
        def found(request: HttpRequest, key: int, instance_key: int, **more: Any) -> HttpResponseBase:
            instance = next(iter(outgoing.with_owners(Instance.objects.filter(pk=instance_key))), None)
            if not instance or instance.series.study.patient_id != key:
                raise Http404
            detail = f"Study {instance.series.study.uid}" if action == Action.READ else f"Instance {instance.uid}"
            audit.seen(Actor.of(request), action, [key], detail)
            try:
                return view(request, instance, **more)
            except (Undecodable, Unavailable) as error:
                return HttpResponse(
                    str(error), "text/plain; charset=utf-8", 503 if isinstance(error, Unavailable) else 406
                )

        return found

    return wrap


@page(Ability.VIEW)
def viewer(request: HttpRequest, key: int) -> HttpResponse:
    patient, chosen = patient_for(request, key, "Viewer"), keys_in(request.GET, "d")[:MAX_PANES]
    if not chosen:
        return redirect("record", key)
    found = list(outgoing.with_owners(Instance.objects.filter(pk__in=chosen, series__study__patient=patient)))
    if len(found) < len(chosen):
        raise Http404
    # The right eye is on the left, and time runs on from there, or downward if both eyes are shown twice.
    found.sort(key=lambda one: (one.eye != "R", one.acquired_at, one.pk))
    if len(found) == MAX_PANES and found[0].eye == "R" != found[-1].eye:
        found[1], found[2] = found[2], found[1]

    def with_partners(partner: Callable[..., Instance | None]) -> str | None:
        more = {other.pk for one in found if (other := partner(patient, one))} - set(chosen) if len(found) <= 2 else ()
        return reverse("viewer", args=[key], query={"d": [*chosen, *more]}) if more else None

    context = {"both_eyes": with_partners(panes.other_eye), "previous": with_partners(panes.previous)}
    shown = [panes.pane_for(instance) for instance in found]
    has_images = any(pane.form == "image" for pane in shown)
    return render(
        request, "viewer/viewer.html", context | {"patient": patient, "panes": shown, "has_images": has_images}
    )


@document_page()
def thumbnail(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    def placeholder(words: str) -> HttpResponse:
        return HttpResponse(_NO_PREVIEW.format(words), content_type="image/svg+xml")

    def respond() -> HttpResponse:
        if instance.sop_class_uid != kinds.PDF_CLASS and (tile := measurements.tile_of(instance)):
            return HttpResponse(tile, content_type="image/svg+xml")
        if data := thumbnails.of(instance):
            return HttpResponse(data, content_type="image/jpeg")
        return placeholder({Kind.VIDEO: "Video", Kind.REPORT: "Report"}.get(contents.kind_of(instance), "No preview"))

    try:
        return responses.cached(request, (instance.checksum, instance.corrected_eye), respond)
    except Unavailable:
        return placeholder("Not available")


@document_page()
def frame(request: HttpRequest, instance: Instance, number: int) -> HttpResponseBase:
    def respond() -> HttpResponse:
        # What was stored without loss is shown without.
        is_lossy = instance.syntax in syntaxes.LOSSY_JPEG
        view = View("image/jpeg" if is_lossy else "image/png", quality=97)
        return HttpResponse(contents.rendered(instance, number - 1, view), content_type=view.media_type)

    return responses.cached(request, instance.checksum, respond)


@document_page()
def video(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    return responses.cached(request, instance.checksum, lambda: responses.ranged(request, contents.stream(instance)))


def _as_download(response: HttpResponseBase, instance: Instance, ending: str) -> HttpResponseBase:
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


@document_page(Action.EXPORTED)
def dicom(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    def chunks() -> Generator[bytes | memoryview, None, None]:
        with outgoing.opened(instance, [instance.syntax]) as data:
            yield from data.as_file(instance)

    return _as_download(responses.streamed(chunks(), "application/dicom"), instance, "dcm")


@document_page(Action.EXPORTED)
def plain(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """The PDF, the video, or a frame as a picture."""
    response: HttpResponseBase
    if contents.kind_of(instance) in (Kind.PDF, Kind.VIDEO):
        response = responses.ranged(request, contents.stream(instance))
    else:
        number = next(iter(keys_in(request.GET, "frame")), 1)
        response = HttpResponse(contents.rendered(instance, number - 1, View("image/png")), content_type="image/png")
    return _as_download(response, instance, _ENDINGS.get(response["Content-Type"], "bin"))


@document_page()
def tags(request: HttpRequest, instance: Instance) -> HttpResponse:
    rows = list(islice(dump.rows(outgoing.header(instance)), MAX_TAGS))
    context = {"patient": instance.series.study.patient, "one": instance, "rows": rows, "is_cut": len(rows) == MAX_TAGS}
    return render(request, "viewer/tags.html", context)


@document_page(Action.EXPORTED)
def printable(request: HttpRequest, instance: Instance) -> HttpResponse:
    pane = panes.pane_for(instance)
    count = pane.image.get("count", 0)
    numbers = keys_in(request.GET, "frame")[:1] or [count // 2 + 1]
    pages = range(1, min(count, MAX_PRINTED_PAGES) + 1) if pane.image.get("isPaged") else numbers
    across, down = next(iter(pane.image.get("spacings", ())), None) or (1, 1)
    context = {"patient": instance.series.study.patient, "pane": pane, "one": instance, "pages": pages, "count": count}
    return render(request, "viewer/print.html", context | {"is_stretched": abs(across / down - 1) > 0.02})
