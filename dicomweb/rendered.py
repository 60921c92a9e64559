"""Rendered resources and thumbnails of WADO-RS, and WADO-URI (PS3.18 chapter 9)."""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from PIL import Image

from dicomweb import accept, bulk, multipart, parameters, resources, wado
from dicomweb.endpoints import Problem
from forum import responses
from forum.access.models import Action
from forum.archive import contents, outgoing, thumbnails
from forum.archive.models import Instance
from forum.batches import in_batches
from forum.imaging import rendering, reports
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View
from forum.responses import Chunks

# Of a study or a series, so many are tried for a thumbnail.
MAX_CANDIDATES = 20
_PICTURES = tuple(rendering.MEDIA_TYPES)
_OWN_TYPES = {
    Kind.PDF: ("application/pdf",),
    Kind.VIDEO: ("video/mp4", "video/mpeg", "video/mp2t", "video/h265"),
    Kind.REPORT: ("text/plain",),
}


def _report(instance: Instance) -> HttpResponse:
    lines = reports.lines(outgoing.header(instance))
    text = "".join(f"{'  ' * depth}{': '.join(filter(None, (name, value)))}\n" for depth, name, value in lines)
    return HttpResponse(text, content_type="text/plain; charset=utf-8")


def _instance(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    kind = contents.kind_of(instance)
    media_type, is_multipart = accept.choose(request, *_OWN_TYPES.get(kind, ()) * (not indexes), *_PICTURES)
    if media_type not in _PICTURES:
        return _report(instance) if kind == Kind.REPORT else bulk.document(request, instance)
    view = parameters.view(request.GET, media_type)
    if not is_multipart and len(indexes or ()) < 2:
        return HttpResponse(contents.rendered(instance, indexes[0] if indexes else 0, view), content_type=media_type)
    count = contents.page_count(instance)
    if indexes and max(indexes) >= count:
        raise Problem(404, f"Its last frame is number {count}.")
    parts = ((media_type, [contents.rendered(instance, index, view)]) for index in indexes or range(count))
    return multipart.response(parts, media_type)


def of_instance(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    instance, indexes = resources.one(request, **named), bulk.indexes_of(numbers) if numbers else None
    return responses.cached(request, instance.checksum, lambda: _instance(request, instance, indexes))


def _all_pages(instances: QuerySet[Instance], view: View) -> Iterator[tuple[str, Chunks]]:
    has_any = False
    for instance in in_batches(instances):
        with suppress(Undecodable):
            for index in range(contents.page_count(instance)):
                yield view.media_type, [contents.rendered(instance, index, view)]
                has_any = True
    if not has_any:
        raise Undecodable("None of its instances can be rendered.")


def of_many(request: HttpRequest, **named: str) -> HttpResponseBase:
    view = parameters.view(request.GET, accept.choose(request, *_PICTURES)[0])
    instances, version = resources.many(request, **named)
    return responses.cached(request, version, lambda: multipart.response(_all_pages(instances, view), view.media_type))


def thumbnail(request: HttpRequest, numbers: str = "", **named: str) -> HttpResponseBase:
    view = parameters.view(request.GET, accept.choose(request, *_PICTURES)[0])
    instances, version = resources.many(request, **named)

    def respond() -> HttpResponse:
        wanted = replace(thumbnails.VIEW, media_type=view.media_type, size=view.size or thumbnails.VIEW.size)
        for instance in instances.order_by("pk")[:MAX_CANDIDATES]:
            if numbers:
                data = contents.rendered(instance, bulk.indexes_of(numbers)[0], wanted)
            elif (data := thumbnails.of(instance)) and wanted != thumbnails.VIEW:
                data = rendering.encoded(Image.open(io.BytesIO(data)), wanted)
            if data:
                return HttpResponse(data, content_type=view.media_type)
        raise Undecodable("It has nothing that can be shown as a picture.")

    return responses.cached(request, version, respond)


def wado_uri(request: HttpRequest) -> HttpResponseBase:
    def option(name: str) -> str:
        return parameters.option(request.GET, name).replace("\0", "")

    named = {"study": option("studyUID"), "series": option("seriesUID"), "instance": option("objectUID")}
    if option("requestType").upper() != "WADO" or not all(named.values()):
        raise Problem(400, "It needs requestType=WADO, studyUID, seriesUID and objectUID.")
    for name in ("anonymize", "annotation", "presentationUID"):
        if option(name):
            raise Problem(400, f"The archive does not offer {name}.")
    if accept.DICOM in [accept.parse(entry)[0] for entry in option("contentType").split(",")]:
        instances, version = resources.many(request, **named, action=Action.SENT)
        # A syntax that cannot be had gives way to the usual one.
        return responses.cached(request, version, lambda: wado.single_file(instances, [option("transferSyntax"), ""]))

    instance, query = resources.one(request, **named), request.GET.copy()
    query["accept"], query["quality"] = option("contentType") or "*/*", option("imageQuality")
    if option("windowCenter") or option("windowWidth"):
        query["window"] = f"{option('windowCenter')},{option('windowWidth')}"
    region = _region(instance, option("region")) if option("region") else []
    if option("rows") or option("columns") or region:
        size = [option("columns"), option("rows")] if option("rows") or option("columns") else region[2:]
        query["viewport"] = ",".join([*size, *region])
    vars(request)["GET"] = query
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
