"""Rendered resources and thumbnails of WADO-RS, and WADO-URI (PS3.18 chapter 9)."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from PIL import Image

from dicomweb import accept, bulk, endpoints, multipart, parameters, resources, wado
from dicomweb.accept import DICOM, Offer
from dicomweb.endpoints import Problem
from dicomweb.multipart import Part
from forum.access.models import Action
from forum.archive import contents, outgoing, thumbnails
from forum.archive.models import Instance
from forum.imaging import rendering, reports
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View
from forum.web import responses

# How many instances of a study or a series are tried for its thumbnail.
MAX_CANDIDATES = 20
_PICTURE_TYPES = tuple(rendering.MEDIA_TYPES)
_PLAIN_TEXT = "text/plain"


def _report_text(instance: Instance) -> bytes:
    """Return a structured report as indented plain text in UTF-8."""
    lines = []
    for depth, name, value in reports.lines(outgoing.header(instance)):
        label = ": ".join(filter(None, (name, value)))
        lines.append(f"{'  ' * depth}{label}\n")
    return "".join(lines).encode(errors="replace")


def _pages(instance: Instance, indexes: Iterable[int], view: View, url: str) -> Iterator[Part]:
    """Yield a part with the picture of each frame or PDF page at `indexes`."""
    for index in indexes:
        yield Part(view.media_type, [contents.rendered(instance, index, view)], f"{url}/frames/{index + 1}/rendered")


def _rendered_response(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    """Send an instance, or its frames at `indexes`, as pictures. A whole video, report or PDF has a form of its own."""
    kind = contents.kind_of(instance)
    url = resources.url_of(endpoints.base_url(request), instance)
    if kind == Kind.VIDEO and not indexes:
        return bulk.document(request, instance)
    if kind == Kind.REPORT and not indexes:
        _, is_multipart = accept.choose(request, _PLAIN_TEXT)
        part = Part(f"{_PLAIN_TEXT}; charset=utf-8", [_report_text(instance)], f"{url}/rendered")
        return multipart.single(part, is_multipart)
    own_types = ["application/pdf"] if kind == Kind.PDF and not indexes else []
    media_type, is_multipart = accept.choose(request, *own_types, *_PICTURE_TYPES)
    if media_type in own_types:
        return bulk.document(request, instance)
    view = parameters.view(request.GET, media_type)
    wants_several = indexes is not None and len(indexes) > 1
    if not is_multipart and not wants_several:
        index = indexes[0] if indexes else 0
        return HttpResponse(contents.rendered(instance, index, view), content_type=media_type)
    count = contents.page_count(instance)
    if indexes and max(indexes) >= count:
        raise Problem(404, f"Its last frame is number {count}.")
    return multipart.response(_pages(instance, indexes or range(count), view, url), media_type)


def of_instance(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    """Answer a request to render one instance, or some of its frames."""
    instance = resources.one(request, **named)
    indexes = bulk.indexes_of(numbers) if numbers else None
    return responses.cached(request, instance.checksum, lambda: _rendered_response(request, instance, indexes))


def _all_pages(instances: QuerySet[Instance], view: View, base: str) -> Iterator[Part]:
    """Yield a picture of every frame and page, and skip what cannot be rendered. Raise `Undecodable` if nothing can."""
    has_any = False
    for instance in resources.in_order(instances):
        with suppress(Undecodable):
            for part in _pages(instance, range(contents.page_count(instance)), view, resources.url_of(base, instance)):
                yield part
                has_any = True
    if not has_any:
        raise Undecodable("None of its instances can be rendered.")


def of_many(request: HttpRequest, **named: str) -> HttpResponseBase:
    """Answer a request to render a whole study or series."""
    # Clients name only the type of the pictures here, and expect a part for each.
    media_type, _ = accept.choose(request, *_PICTURE_TYPES)
    view = parameters.view(request.GET, media_type)
    instances, version = resources.many(request, **named)
    base = endpoints.base_url(request)
    return responses.cached(request, version, lambda: multipart.response(_all_pages(instances, view, base)))


def thumbnail(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    """Answer a request for the thumbnail of a frame, or of the first instance that has one among those named."""
    media_type, is_multipart = accept.choose(request, *_PICTURE_TYPES)
    view = parameters.view(request.GET, media_type)
    instances, version = resources.many(request, **named)

    def respond() -> HttpResponseBase:
        wanted = replace(thumbnails.VIEW, media_type=media_type, size=view.size or thumbnails.VIEW.size)
        for instance in islice(resources.in_order(instances), MAX_CANDIDATES):
            url = resources.url_of(endpoints.base_url(request), instance)
            if numbers:
                index = bulk.indexes_of(numbers)[0]
                data = contents.rendered(instance, index, wanted)
                url = f"{url}/frames/{index + 1}"
            else:
                data = thumbnails.of(instance)
                if data and wanted != thumbnails.VIEW:
                    data = rendering.encoded(Image.open(io.BytesIO(data)), wanted)
            if data:
                return multipart.single(Part(media_type, [data], f"{url}/thumbnail"), is_multipart)
        raise Undecodable("It has nothing that can be shown as a picture.")

    return responses.cached(request, version, respond)


def _wants_file(request: HttpRequest, instance: Instance) -> bool:
    """Return whether the client prefers the DICOM file to everything that the instance can be rendered as."""
    rendered_types = {
        Kind.PDF: ("application/pdf", *_PICTURE_TYPES),
        Kind.VIDEO: bulk.VIDEO_TYPES,
        Kind.REPORT: (_PLAIN_TEXT,),
    }.get(contents.kind_of(instance), _PICTURE_TYPES)
    offers = [Offer(name, is_multipart=False) for name in (*rendered_types, DICOM)]
    return accept.best(request, offers).media_type == DICOM


def wado_uri(request: HttpRequest) -> HttpResponseBase:
    """Answer a WADO-URI request with a file or a rendering, by translating its parameters into those of WADO-RS."""

    def option(name: str) -> str:
        return parameters.option(request.GET, name).replace("\0", "")

    named = {"study": option("studyUID"), "series": option("seriesUID"), "instance": option("objectUID")}
    if option("requestType").upper() != "WADO" or not all(named.values()):
        raise Problem(400, "It needs requestType=WADO, studyUID, seriesUID and objectUID.")
    for name in ("anonymize", "annotation", "presentationUID"):
        if option(name):
            raise Problem(400, f"The archive does not offer {name}.")
    instance = resources.one(request, **named)
    # The request gets a mutable copy of its query, from which the WADO-RS code reads the translated parameters.
    query = request.GET.copy()
    query["accept"] = option("contentType")
    query["quality"] = option("imageQuality")
    vars(request)["GET"] = query
    if _wants_file(request, instance):
        instances, version = resources.many(request, **named, action=Action.SENT)
        # A syntax that cannot be had gives way to the usual one.
        return responses.cached(request, version, lambda: wado.single_file(instances, [option("transferSyntax"), ""]))

    if option("windowCenter") or option("windowWidth"):
        query["window"] = f"{option('windowCenter')},{option('windowWidth')}"
    region = _region(instance, option("region")) if option("region") else []
    if option("rows") or option("columns"):
        query["viewport"] = ",".join([option("columns"), option("rows"), *region])
    elif region:
        _, _, width, height = region
        query["viewport"] = ",".join([width, height, *region])
    indexes = None
    if option("frameNumber"):
        first_index = bulk.indexes_of(option("frameNumber"))[0]
        indexes = [first_index]
    return responses.cached(request, instance.checksum, lambda: _rendered_response(request, instance, indexes))


def _region(instance: Instance, text: str) -> list[str]:
    """Turn WADO-URI's `region`, two corners as fractions of the image, into left, top, width and height in pixels."""
    form = "A region is left, top, right and bottom, each from 0 to 1."
    # Numbers that are left out count as 0.
    left, top, right, bottom, *_ = [*parameters.decimals(text.split(","), form), 0, 0, 0]
    if not (0 <= left < right <= 1 and 0 <= top < bottom <= 1):
        raise Problem(400, form)
    with contents.image(instance) as image:
        width, height = image.frames.layout.columns, image.frames.layout.rows
    sides = (left * width, top * height, max(1, (right - left) * width), max(1, (bottom - top) * height))
    return [str(round(side)) for side in sides]
