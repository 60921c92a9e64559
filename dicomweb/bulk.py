"""WADO-RS frames and bulk data."""

import re
from collections.abc import Iterator

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import accept, multipart, resources
from dicomweb.accept import OCTETS, Wish
from dicomweb.endpoints import Problem
from forum import responses
from forum.archive import contents
from forum.archive.contents import Image
from forum.archive.models import Instance
from forum.batches import in_batches
from forum.imaging import charsets, decompression, syntaxes, tags, uids, vrs
from forum.imaging.dataset import Bulk, DataSet, items
from forum.imaging.kinds import Kind
from forum.imaging.recoding import MAX_RECODED_VALUE
from forum.responses import Chunks

MAX_FRAMES = 10_000


def indexes_of(listed: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d{0,8}(,[1-9]\d{0,8})*", listed, re.ASCII) or listed.count(",") >= MAX_FRAMES:
        raise Problem(400, f"Frames are up to {MAX_FRAMES:,} numbers from 1, with commas between.")
    return [int(number) - 1 for number in listed.split(",")]


def _form(wishes: list[Wish], stored: str) -> tuple[str, str]:
    """The media type and the syntax of the frames."""
    plain = (OCTETS, syntaxes.EXPLICIT_LITTLE)
    if syntaxes.is_native(stored):
        stored = syntaxes.EXPLICIT_LITTLE
    as_stored = (syntaxes.MEDIA_TYPES.get(stored, OCTETS), stored)
    for wish in wishes:
        if wish.syntax in ("*", stored) and (wish.takes(as_stored[0]) or wish.takes(OCTETS)):
            return as_stored
        if not wish.syntax and wish.takes(as_stored[0]) and as_stored[0] != OCTETS:
            return as_stored
        if wish.takes(OCTETS) and wish.syntax in ("", plain[1]) and stored in syntaxes.DECODABLE:
            return plain
    raise Problem(406, f"Its frames are stored as {uids.name(stored)}. Ask with transfer-syntax=*.")


def _frame(image: Image, index: int, syntax: str) -> bytes:
    if syntax == image.frames.syntax:
        return image.frames.read(image.source, index)
    return decompression.frame(image.frames, image.source, index)[0].tobytes()


def _frame_parts(
    instance: Instance, indexes: list[int] | None, media_type: str, syntax: str
) -> Iterator[tuple[str, Chunks]]:
    """Without indexes it is the whole pixel data, which uncompressed is a single part."""
    content_type = f"{media_type}; transfer-syntax={syntax}"
    with contents.image(instance) as image:
        if indexes and max(indexes) >= image.frames.count:
            raise Problem(404, f"Its last frame is number {image.frames.count}.")
        found = (_frame(image, index, syntax) for index in indexes or range(image.frames.count))
        if indexes is None and syntax == syntaxes.EXPLICIT_LITTLE:
            yield content_type, found
        else:
            yield from ((content_type, [data]) for data in found)


def _frames(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    media_type, syntax = _form(accept.wishes(request), instance.syntax)
    return multipart.response(_frame_parts(instance, indexes, media_type, syntax), media_type)


def frames(request: HttpRequest, numbers: str, **named: str) -> HttpResponseBase:
    instance, indexes = resources.one(request, **named), indexes_of(numbers)
    return responses.cached(request, instance.checksum, lambda: _frames(request, instance, indexes))


def _value_at(dataset: DataSet, path: str) -> tuple[str, Bulk]:
    *steps, last = path.split("/")
    for tag, index in zip(steps[::2], steps[1::2], strict=True):
        dataset = next(iter(items(dataset, int(tag, 16))[int(index) :]), {})
    vr, value = dataset.get(int(last, 16), ("", b""))
    if not isinstance(value, Bulk):
        raise Problem(404, "The instance has no bulk data there.")
    return vr, value


def _value(instance: Instance, path: str) -> Iterator[tuple[str, Chunks]]:
    with contents.dataset(instance) as dataset:
        vr, value = _value_at(dataset, path)
        if vr in vrs.TEXT and value.length <= MAX_RECODED_VALUE:
            # As the metadata says.
            yield OCTETS, [charsets.of(dataset).decode(b"".join(value.chunks()), vr).encode()]
            return
        yield OCTETS, (vrs.swapped(vr, chunk) if value.big_endian else chunk for chunk in value.chunks())


def _stream(instance: Instance) -> Iterator[tuple[str, Chunks]]:
    with contents.stream(instance) as stream:
        yield stream.media_type, stream.chunks()


def of_all(instances: QuerySet[Instance], wish: Wish) -> Iterator[tuple[str, Chunks]]:
    """The pixels, video or document of each instance that has one."""
    for instance in in_batches(instances.select_related("header")):
        if f"{tags.DOCUMENT:08X}:" in instance.header.bulk or contents.kind_of(instance) == Kind.VIDEO:
            for media_type, body in _stream(instance):
                if not wish.takes(media_type) and not wish.takes(OCTETS):
                    raise Problem(406, f"One of its instances is {media_type}.")
                yield media_type, body
        elif any(entry.startswith("7FE0") for entry in instance.header.bulk.split()):
            yield from _frame_parts(instance, None, *_form([wish], instance.syntax))


def document(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """A PDF or a video in its own media type."""
    if any(wish.is_multipart for wish in accept.wishes(request)[:1]):
        with contents.stream(instance) as stream:
            return multipart.response(_stream(instance), stream.media_type)
    response = responses.ranged(request, contents.stream(instance))
    vars(response)["xframe_options_exempt"] = True  # Viewers embed it, and it has nothing to click.
    return response


def bulk(request: HttpRequest, path: str, **named: str) -> HttpResponseBase:
    instance, path = resources.one(request, **named), path.upper()

    def respond() -> HttpResponseBase:
        is_pixels = path == f"{tags.PIXEL_DATA:08X}"
        if path == f"{tags.DOCUMENT:08X}" or (is_pixels and contents.kind_of(instance) == Kind.VIDEO):
            return document(request, instance)
        if is_pixels and not syntaxes.is_native(instance.syntax):
            return _frames(request, instance, None)
        accept.choose(request, OCTETS)
        return multipart.response(_value(instance, path), OCTETS)

    return responses.cached(request, instance.checksum, respond)
