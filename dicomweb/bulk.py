"""WADO-RS frames and bulk data."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from django.db.models import QuerySet
from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import accept, endpoints, multipart, resources
from dicomweb.accept import OCTETS, Offer, Wish
from dicomweb.endpoints import Problem
from dicomweb.multipart import Part
from forum.archive import contents
from forum.archive.contents import Image, Stream
from forum.archive.models import Instance
from forum.db.batches import in_batches
from forum.imaging import charsets, decompression, kinds, syntaxes, tags, uids, vrs
from forum.imaging.dataset import Bulk, DataSet, items
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.recoding import MAX_RECODED_VALUE
from forum.web import responses
from forum.web.responses import Chunks

MAX_FRAMES = 10_000
VIDEO_TYPES = ("video/mp4", "video/mpeg", "video/mp2t")

# As they stand in a header's list of large values.
_DOCUMENT, _PIXEL_GROUP = f"{tags.DOCUMENT:08X}:", "7FE0"


def indexes_of(listed: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d{0,8}(,[1-9]\d{0,8})*", listed, re.ASCII) or listed.count(",") >= MAX_FRAMES:
        raise Problem(400, f"Frames are up to {MAX_FRAMES:,} numbers from 1, with commas between.")
    return [int(number) - 1 for number in listed.split(",")]


def _frame_offers(stored: str, is_multipart: bool) -> list[Offer]:
    if syntaxes.is_native(stored):
        return [Offer(OCTETS, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*"))]
    # Viewers ask for a stream of octets in any syntax, and mean the frames as they are stored.
    offers = [Offer(OCTETS, is_multipart, stored, ("*",))]
    if stored in syntaxes.MEDIA_TYPES:
        offers.insert(0, Offer(syntaxes.MEDIA_TYPES[stored], is_multipart, stored, ("", "*")))
    if stored in syntaxes.DECODABLE:
        offers.append(Offer(OCTETS, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*")))
    return offers


def _frame(image: Image, index: int, syntax: str) -> bytes:
    if syntax == image.frames.syntax and not image.frames.is_falsely_subsampled:
        return image.frames.read(image.source, index)
    return decompression.frame_as_described(image.frames, image.source, index)


def _frame_parts(instance: Instance, indexes: list[int] | None, offer: Offer, url: str) -> Iterator[Part]:
    """Without indexes it is the whole pixel data, which uncompressed is a single part."""
    media_type = syntaxes.MEDIA_TYPES.get(offer.syntax, OCTETS) if offer.is_multipart else offer.media_type
    content_type = f"{media_type}; transfer-syntax={offer.syntax}"
    with contents.image(instance) as image:
        if indexes and max(indexes) >= image.frames.count:
            raise Problem(404, f"Its last frame is number {image.frames.count}.")
        wanted = indexes or range(image.frames.count)
        found = (_frame(image, index, offer.syntax) for index in wanted)
        if indexes is None and offer.syntax == syntaxes.EXPLICIT_LITTLE:
            location = f"{url}/bulk/{tags.named(image.frames.layout.pixel_keyword):08X}"
            yield Part(content_type, decompression.joined(found, image.frames.layout), location)
            return
        for index, data in zip(wanted, found, strict=True):
            yield Part(content_type, [data], f"{url}/frames/{index + 1}")


def _answer(parts: Iterator[Part], offer: Offer) -> HttpResponseBase:
    if offer.is_multipart:
        return multipart.response(parts)
    content_type = f"{offer.media_type}; transfer-syntax={offer.syntax}" if offer.syntax else offer.media_type
    return responses.streamed((chunk for part in parts for chunk in part.body), content_type)


def _frames(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    count = len(indexes) if indexes else contents.page_count(instance)
    offers = _frame_offers(instance.syntax, True)
    for offer in _frame_offers(instance.syntax, False):
        if count == 1 or (indexes is None and offer.syntax == syntaxes.EXPLICIT_LITTLE):
            offers.append(offer)
    if not (acceptable := accept.ranked(accept.ranges(request), offers)):
        usual = f"{Offer(OCTETS, True)}; transfer-syntax=*"
        raise Problem(406, f"Its frames are stored as {uids.name(instance.syntax)}. Ask for {usual}.")
    url = resources.url_of(endpoints.base_url(request), instance)
    for offer in acceptable[:-1]:
        # If it cannot be decoded, the client may take it as it is stored.
        with suppress(Undecodable):
            return _answer(_frame_parts(instance, indexes, offer, url), offer)
    return _answer(_frame_parts(instance, indexes, acceptable[-1], url), acceptable[-1])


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


def _value(instance: Instance, path: str, url: str) -> Iterator[Part]:
    with contents.dataset(instance) as dataset:
        vr, value = _value_at(dataset, path)
        body: Chunks
        if vr in vrs.TEXT and value.length <= MAX_RECODED_VALUE:
            # As the metadata says.
            body = [charsets.of(dataset).decode(b"".join(value.chunks()), vr).encode()]
        else:
            body = (vrs.swapped(vr, chunk) if value.big_endian else chunk for chunk in value.chunks())
        yield Part(OCTETS, body, f"{url}/bulk/{path}")


def _stream_types(media_type: str) -> list[str]:
    # DICOM calls an MPEG-2 transport stream video/mpeg too.
    return [media_type, *(["video/mpeg"] if media_type == "video/mp2t" else []), OCTETS]


def _stream(instance: Instance, asked: Sequence[Wish], url: str) -> Iterator[Part]:
    with contents.stream(instance) as stream:
        acceptable = accept.ranked(asked, [Offer(name, True) for name in _stream_types(stream.media_type)])
        if not acceptable:
            raise Problem(406, f"One of its instances is {stream.media_type}.")
        tag = tags.PIXEL_DATA if contents.kind_of(instance) == Kind.VIDEO else tags.DOCUMENT
        yield Part(acceptable[0].media_type, stream.chunks(), f"{url}/bulk/{tag:08X}")


def offers_for_all(instances: QuerySet[Instance]) -> list[list[Offer]]:
    """Return the forms of the bulk data for each kind of instance that has some."""
    held = instances.order_by().values_list("sop_class_uid", "syntax").distinct()
    found = []
    for sop_class_uid, _ in held.filter(header__bulk__contains=_DOCUMENT):
        names = ["application/pdf", OCTETS] if sop_class_uid == kinds.PDF_CLASS else [OCTETS]
        found.append([Offer(name, True) for name in names])
    for _, syntax in held.filter(header__bulk__contains=_PIXEL_GROUP).exclude(header__bulk__contains=_DOCUMENT):
        is_video = syntax in syntaxes.VIDEO
        found.append(
            [Offer(name, True) for name in (*VIDEO_TYPES, OCTETS)] if is_video else _frame_offers(syntax, True)
        )
    return found


def of_all(instances: QuerySet[Instance], wish: Wish, *more: Wish, base: str = "") -> Iterator[Part]:
    """The pixels, video or document of each instance that has one."""
    asked = (wish, *more)
    for instance in in_batches(instances.select_related("header")):
        url = resources.url_of(base, instance)
        if _DOCUMENT in instance.header.bulk or contents.kind_of(instance) == Kind.VIDEO:
            yield from _stream(instance, asked, url)
        elif any(entry.startswith(_PIXEL_GROUP) for entry in instance.header.bulk.split()):
            if not (acceptable := accept.ranked(asked, _frame_offers(instance.syntax, True))):
                raise Problem(406, f"One of its instances is stored as {uids.name(instance.syntax)}.")
            yield from _frame_parts(instance, None, acceptable[0], url)


def document(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """A PDF or a video in its own media type."""
    with ExitStack() as stack:
        stream = stack.enter_context(contents.stream(instance))
        media_type, is_multipart = accept.choose(request, *_stream_types(stream.media_type))
        if is_multipart:
            url = resources.url_of(endpoints.base_url(request), instance)
            return multipart.response(_stream(instance, accept.ranges(request), url))
        response = responses.ranged(request, _kept_open(replace(stream, media_type=media_type), stack.pop_all()))
    vars(response)["xframe_options_exempt"] = True  # Viewers embed it, and it has nothing to click.
    return response


@contextmanager
def _kept_open(stream: Stream, files: ExitStack) -> Iterator[Stream]:
    with files:
        yield stream


def _needs_decoding(instance: Instance) -> bool:
    """Whether the stored value of Pixel Data is not what the metadata describes."""
    if not syntaxes.is_native(instance.syntax):
        return True
    with suppress(Undecodable), contents.image(instance) as image:
        return image.frames.is_falsely_subsampled
    return False


def bulk(request: HttpRequest, path: str, **named: str) -> HttpResponseBase:
    instance, path = resources.one(request, **named), path.upper()

    def respond() -> HttpResponseBase:
        is_pixels = path == f"{tags.PIXEL_DATA:08X}"
        if path == f"{tags.DOCUMENT:08X}" or (is_pixels and contents.kind_of(instance) == Kind.VIDEO):
            return document(request, instance)
        if is_pixels and _needs_decoding(instance):
            return _frames(request, instance, None)
        plain = syntaxes.EXPLICIT_LITTLE
        offer = accept.best(request, [*_frame_offers(plain, True), *_frame_offers(plain, False)])
        return _answer(_value(instance, path, resources.url_of(endpoints.base_url(request), instance)), offer)

    return responses.cached(request, instance.checksum, respond)
