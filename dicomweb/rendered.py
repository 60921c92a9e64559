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

# Of a study or a series, so many are tried for a thumbnail.
MAX_CANDIDATES = 20
_PICTURES = tuple(rendering.MEDIA_TYPES)
_PLAIN_TEXT = "text/plain"


def _report(instance: Instance) -> bytes:
    lines = reports.lines(outgoing.header(instance))
    text = "".join(f"{'  ' * depth}{': '.join(filter(None, (name, value)))}\n" for depth, name, value in lines)
    return text.encode(errors="replace")


def _pages(instance: Instance, indexes: Iterable[int], view: View, url: str) -> Iterator[Part]:
    for index in indexes:
        yield Part(view.media_type, [contents.rendered(instance, index, view)], f"{url}/frames/{index + 1}/rendered")


def _instance(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    kind, url = contents.kind_of(instance), resources.url_of(endpoints.base_url(request), instance)
    if kind == Kind.VIDEO and not indexes:
        return bulk.document(request, instance)
    if kind == Kind.REPORT and not indexes:
        is_multipart = accept.choose(request, _PLAIN_TEXT)[1]
        part = Part(f"{_PLAIN_TEXT}; charset=utf-8", [_report(instance)], f"{url}/rendered")
        return multipart.single(part, is_multipart)
    own_types = ["application/pdf"] if kind == Kind.PDF and not indexes else []
    media_type, is_multipart = accept.choose(request, *own_types, *_PICTURES)
    if media_type in own_types:
        return bulk.document(request, instance)
    view = parameters.view(request.GET, media_type)
    if not is_multipart and len(indexes or ()) < 2:
        return HttpResponse(contents.rendered(instance, indexes[0] if indexes else 0, view), content_type=media_type)
    count = contents.page_count(instance)
    if indexes and max(indexes) >= count:
        raise Problem(404, f"Its last frame is number {count}.")
    return multipart.response(_pages(instance, indexes or range(count), view, url), media_type)


def of_instance(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    instance, indexes = resources.one(request, **named), bulk.indexes_of(numbers) if numbers else None
    return responses.cached(request, instance.checksum, lambda: _instance(request, instance, indexes))


def _all_pages(instances: QuerySet[Instance], view: View, base: str) -> Iterator[Part]:
    has_any = False
    for instance in resources.in_order(instances):
        with suppress(Undecodable):
            for part in _pages(instance, range(contents.page_count(instance)), view, resources.url_of(base, instance)):
                yield part
                has_any = True
    if not has_any:
        raise Undecodable("None of its instances can be rendered.")


def of_many(request: HttpRequest, **named: str) -> HttpResponseBase:
    # Clients name only the type of the pictures here, and expect a part for each.
    view = parameters.view(request.GET, accept.choose(request, *_PICTURES)[0])
    instances, version = resources.many(request, **named)
    base = endpoints.base_url(request)
    return responses.cached(request, version, lambda: multipart.response(_all_pages(instances, view, base)))


def thumbnail(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    media_type, is_multipart = accept.choose(request, *_PICTURES)
    view = parameters.view(request.GET, media_type)
    instances, version = resources.many(request, **named)

    def respond() -> HttpResponseBase:
        wanted = replace(thumbnails.VIEW, media_type=media_type, size=view.size or thumbnails.VIEW.size)
        for instance in islice(resources.in_order(instances), MAX_CANDIDATES):
            url = resources.url_of(endpoints.base_url(request), instance)
            if numbers:
                index = bulk.indexes_of(numbers)[0]
                data, url = contents.rendered(instance, index, wanted), f"{url}/frames/{index + 1}"
            elif (data := thumbnails.of(instance)) and wanted != thumbnails.VIEW:
                data = rendering.encoded(Image.open(io.BytesIO(data)), wanted)
            if data:
                return multipart.single(Part(media_type, [data], f"{url}/thumbnail"), is_multipart)
        raise Undecodable("It has nothing that can be shown as a picture.")

    return responses.cached(request, version, respond)


def _wants_file(request: HttpRequest, instance: Instance) -> bool:
    """Whether the DICOM file suits the client better than anything that the instance is rendered as."""
    rendered_types = {
        Kind.PDF: ("application/pdf", *_PICTURES),
        Kind.VIDEO: bulk.VIDEO_TYPES,
        Kind.REPORT: (_PLAIN_TEXT,),
    }.get(contents.kind_of(instance), _PICTURES)
    return accept.best(request, [Offer(name, False) for name in (*rendered_types, DICOM)]).media_type == DICOM


def wado_uri(request: HttpRequest) -> HttpResponseBase:
    def option(name: str) -> str:
        return parameters.option(request.GET, name).replace("\0", "")

    named = {"study": option("studyUID"), "series": option("seriesUID"), "instance": option("objectUID")}
    if option("requestType").upper() != "WADO" or not all(named.values()):
        raise Problem(400, "It needs requestType=WADO, studyUID, seriesUID and objectUID.")
    for name in ("anonymize", "annotation", "presentationUID"):
        if option(name):
            raise Problem(400, f"The archive does not offer {name}.")
    instance, query = resources.one(request, **named), request.GET.copy()
    query["accept"], query["quality"] = option("contentType"), option("imageQuality")
    vars(request)["GET"] = query
    if _wants_file(request, instance):
        instances, version = resources.many(request, **named, action=Action.SENT)
        # A syntax that cannot be had gives way to the usual one.
        return responses.cached(request, version, lambda: wado.single_file(instances, [option("transferSyntax"), ""]))

    if option("windowCenter") or option("windowWidth"):
        query["window"] = f"{option('windowCenter')},{option('windowWidth')}"
    region = _region(instance, option("region")) if option("region") else []
    if option("rows") or option("columns") or region:
        size = [option("columns"), option("rows")] if option("rows") or option("columns") else region[2:]
        query["viewport"] = ",".join([*size, *region])
    indexes = bulk.indexes_of(option("frameNumber"))[:1] if option("frameNumber") else None
    return responses.cached(request, instance.checksum, lambda: _instance(request, instance, indexes))


def _region(instance: Instance, text: str) -> list[str]:
    """From two corners as fractions, to a corner and a size in pixels."""
    form = "A region is left, top, right and bottom, each from 0 to 1."
    left, top, right, bottom, *_ = [*parameters.decimals(text.split(","), form), 0, 0, 0]
    if not (0 <= left < right <= 1 and 0 <= top < bottom <= 1):
        raise Problem(400, form)
    with contents.image(instance) as image:
        width, height = image.frames.layout.columns, image.frames.layout.rows
    sides = (left * width, top * height, max(1, (right - left) * width), max(1, (bottom - top) * height))
    return [str(round(side)) for side in sides]
