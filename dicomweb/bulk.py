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

# How the entries for a document and for pixels begin in `Header.bulk`, the list of an instance's large values.
_DOCUMENT = f"{tags.DOCUMENT:08X}:"
_PIXEL_GROUP = "7FE0"


def indexes_of(listed: str) -> list[int]:
    """Turn a URL's list of frame numbers, such as `1,3`, into indexes from 0. Raise a 400 `Problem` if it is bad."""
    if not re.fullmatch(r"[1-9]\d{0,8}(,[1-9]\d{0,8})*", listed, re.ASCII) or listed.count(",") >= MAX_FRAMES:
        raise Problem(400, f"Frames are up to {MAX_FRAMES:,} numbers from 1, with commas between.")
    return [int(number) - 1 for number in listed.split(",")]


def _frame_offers(stored_syntax: str, is_multipart: bool) -> list[Offer]:
    """Return the forms in which frames that are stored in this transfer syntax can be sent, our favourite first."""
    if syntaxes.is_native(stored_syntax):
        return [Offer(OCTETS, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*"))]
    # Viewers ask for a stream of octets in any syntax, and mean the frames as they are stored.
    offers = [Offer(OCTETS, is_multipart, stored_syntax, ("*",))]
    if stored_syntax in syntaxes.MEDIA_TYPES:
        offers.insert(0, Offer(syntaxes.MEDIA_TYPES[stored_syntax], is_multipart, stored_syntax, ("", "*")))
    if stored_syntax in syntaxes.DECODABLE:
        offers.append(Offer(OCTETS, is_multipart, syntaxes.EXPLICIT_LITTLE, ("", "*")))
    return offers


def _read_frame(image: Image, index: int, syntax: str) -> bytes:
    """Return one frame as it is stored if that is true to `syntax`, and otherwise decoded."""
    if syntax == image.frames.syntax and not image.frames.is_falsely_subsampled:
        return image.frames.read(image.source, index)
    return decompression.frame_as_described(image.frames, image.source, index)


def _frame_parts(instance: Instance, indexes: list[int] | None, offer: Offer, url: str) -> Iterator[Part]:
    """Yield a part for each of the frames at `indexes`.

    Without indexes, yield the whole pixel data. Uncompressed, that is a single part.
    """
    media_type = syntaxes.MEDIA_TYPES.get(offer.syntax, OCTETS) if offer.is_multipart else offer.media_type
    content_type = f"{media_type}; transfer-syntax={offer.syntax}"
    with contents.image(instance) as image:
        if indexes and max(indexes) >= image.frames.count:
            raise Problem(404, f"Its last frame is number {image.frames.count}.")
        wanted = indexes or range(image.frames.count)
        frame_bytes = (_read_frame(image, index, offer.syntax) for index in wanted)
        if indexes is None and offer.syntax == syntaxes.EXPLICIT_LITTLE:
            location = f"{url}/bulk/{tags.named(image.frames.layout.pixel_keyword):08X}"
            yield Part(content_type, decompression.joined(frame_bytes, image.frames.layout), location)
            return
        for index, data in zip(wanted, frame_bytes, strict=True):
            yield Part(content_type, [data], f"{url}/frames/{index + 1}")


def _parts_response(parts: Iterator[Part], offer: Offer) -> HttpResponseBase:
    """Stream the parts as a multipart response, or as one plain body, as the offer says."""
    if offer.is_multipart:
        return multipart.response(parts)
    content_type = f"{offer.media_type}; transfer-syntax={offer.syntax}" if offer.syntax else offer.media_type
    return responses.streamed((chunk for part in parts for chunk in part.body), content_type)


def _frames_response(request: HttpRequest, instance: Instance, indexes: list[int] | None) -> HttpResponseBase:
    """Send the frames at `indexes`, or else all of them, in the best form that the client accepts."""
    count = len(indexes) if indexes else contents.page_count(instance)
    offers = _frame_offers(instance.syntax, is_multipart=True)
    for offer in _frame_offers(instance.syntax, is_multipart=False):
        is_single_part = count == 1 or (indexes is None and offer.syntax == syntaxes.EXPLICIT_LITTLE)
        if is_single_part:
            offers.append(offer)
    acceptable = accept.ranked(accept.ranges(request), offers)
    if not acceptable:
        usual = f"{Offer(OCTETS, is_multipart=True)}; transfer-syntax=*"
        raise Problem(406, f"Its frames are stored as {uids.name(instance.syntax)}. Ask for {usual}.")
    url = resources.url_of(endpoints.base_url(request), instance)
    *preferred, last_resort = acceptable
    for offer in preferred:
        # If it cannot be decoded, the client may take it as it is stored.
        with suppress(Undecodable):
            return _parts_response(_frame_parts(instance, indexes, offer, url), offer)
    return _parts_response(_frame_parts(instance, indexes, last_resort, url), last_resort)


def frames(request: HttpRequest, numbers: str, **named: str) -> HttpResponseBase:
    """Answer a request for some frames of an instance."""
    instance = resources.one(request, **named)
    indexes = indexes_of(numbers)
    return responses.cached(request, instance.checksum, lambda: _frames_response(request, instance, indexes))


def _value_at(dataset: DataSet, path: str) -> tuple[str, Bulk]:
    """Return the VR and the large value at a path such as `54000100/0/54001010`, or raise a 404 `Problem`."""
    *steps, last_tag = path.split("/")
    for sequence_tag, item_index in zip(steps[::2], steps[1::2], strict=True):
        sequence = items(dataset, int(sequence_tag, 16))
        index = int(item_index)
        dataset = sequence[index] if index < len(sequence) else {}
    vr, value = dataset.get(int(last_tag, 16), ("", b""))
    if not isinstance(value, Bulk):
        raise Problem(404, "The instance has no bulk data there.")
    return vr, value


def _value_part(instance: Instance, path: str, url: str) -> Iterator[Part]:
    """Yield the large value at `path` as one part, in little-endian order. Text that is not too long becomes UTF-8."""
    with contents.dataset(instance) as dataset:
        vr, value = _value_at(dataset, path)
        body: Chunks
        if vr in vrs.TEXT and value.length <= MAX_RECODED_VALUE:
            # The metadata that we send declares UTF-8.
            body = [charsets.of(dataset).decode(b"".join(value.chunks()), vr).encode()]
        else:
            body = (vrs.swapped(vr, chunk) if value.big_endian else chunk for chunk in value.chunks())
        yield Part(OCTETS, body, f"{url}/bulk/{path}")


def _stream_types(media_type: str) -> list[str]:
    """Return the media types under which a document or a video of this type can be sent."""
    if media_type == "video/mp2t":
        # DICOM calls an MPEG-2 transport stream video/mpeg too.
        return [media_type, "video/mpeg", OCTETS]
    return [media_type, OCTETS]


def _stream_part(instance: Instance, asked: Sequence[Wish], url: str) -> Iterator[Part]:
    """Yield an instance's document or video as one part. Raise a 406 `Problem` if the client does not accept it."""
    with contents.stream(instance) as stream:
        offers = [Offer(name, is_multipart=True) for name in _stream_types(stream.media_type)]
        acceptable = accept.ranked(asked, offers)
        if not acceptable:
            raise Problem(406, f"One of its instances is {stream.media_type}.")
        tag = tags.PIXEL_DATA if contents.kind_of(instance) == Kind.VIDEO else tags.DOCUMENT
        yield Part(acceptable[0].media_type, stream.chunks(), f"{url}/bulk/{tag:08X}")


def offers_for_all(instances: QuerySet[Instance]) -> list[list[Offer]]:
    """Return a list of offers for the bulk data of each kind of instance that has some."""
    stored_kinds = instances.order_by().values_list("sop_class_uid", "syntax").distinct()
    offers_by_kind = []
    for sop_class_uid, _ in stored_kinds.filter(header__bulk__contains=_DOCUMENT):
        names = ["application/pdf", OCTETS] if sop_class_uid == kinds.PDF_CLASS else [OCTETS]
        offers_by_kind.append([Offer(name, is_multipart=True) for name in names])
    for _, syntax in stored_kinds.filter(header__bulk__contains=_PIXEL_GROUP).exclude(header__bulk__contains=_DOCUMENT):
        if syntax in syntaxes.VIDEO:
            offers_by_kind.append([Offer(name, is_multipart=True) for name in (*VIDEO_TYPES, OCTETS)])
        else:
            offers_by_kind.append(_frame_offers(syntax, is_multipart=True))
    return offers_by_kind


def of_all(instances: QuerySet[Instance], wish: Wish, *more: Wish, base: str = "") -> Iterator[Part]:
    """Yield the parts with the pixels, video or document of each instance that has one."""
    asked = (wish, *more)
    for instance in in_batches(instances.select_related("header")):
        url = resources.url_of(base, instance)
        if _DOCUMENT in instance.header.bulk or contents.kind_of(instance) == Kind.VIDEO:
            yield from _stream_part(instance, asked, url)
        elif any(entry.startswith(_PIXEL_GROUP) for entry in instance.header.bulk.split()):
            acceptable = accept.ranked(asked, _frame_offers(instance.syntax, is_multipart=True))
            if not acceptable:
                raise Problem(406, f"One of its instances is stored as {uids.name(instance.syntax)}.")
            yield from _frame_parts(instance, None, acceptable[0], url)


def document(request: HttpRequest, instance: Instance) -> HttpResponseBase:
    """Send an instance's document or video in its own media type. Unless it is multipart, it can be read in ranges."""
    with ExitStack() as stack:
        stream = stack.enter_context(contents.stream(instance))
        media_type, is_multipart = accept.choose(request, *_stream_types(stream.media_type))
        if is_multipart:
            url = resources.url_of(endpoints.base_url(request), instance)
            return multipart.response(_stream_part(instance, accept.ranges(request), url))
        response = responses.ranged(request, _kept_open(replace(stream, media_type=media_type), stack.pop_all()))
    vars(response)["xframe_options_exempt"] = True  # Viewers embed it, and it has nothing to click.
    return response


@contextmanager
def _kept_open(stream: Stream, files: ExitStack) -> Iterator[Stream]:
    """Provide the stream, and close its files when the block ends."""
    with files:
        yield stream


def _needs_decoding(instance: Instance) -> bool:
    """Return whether the stored Pixel Data is compressed, or otherwise not what the metadata describes."""
    if not syntaxes.is_native(instance.syntax):
        return True
    with suppress(Undecodable), contents.image(instance) as image:
        return image.frames.is_falsely_subsampled
    return False


def bulk(request: HttpRequest, path: str, **named: str) -> HttpResponseBase:
    """Answer a request for a BulkDataURI, which names one large value of an instance."""
    instance = resources.one(request, **named)
    path = path.upper()

    def respond() -> HttpResponseBase:
        is_pixels = path == f"{tags.PIXEL_DATA:08X}"
        if path == f"{tags.DOCUMENT:08X}" or (is_pixels and contents.kind_of(instance) == Kind.VIDEO):
            return document(request, instance)
        if is_pixels and _needs_decoding(instance):
            return _frames_response(request, instance, None)
        plain = syntaxes.EXPLICIT_LITTLE
        offers = [*_frame_offers(plain, is_multipart=True), *_frame_offers(plain, is_multipart=False)]
        offer = accept.best(request, offers)
        url = resources.url_of(endpoints.base_url(request), instance)
        return _parts_response(_value_part(instance, path, url), offer)

    return responses.cached(request, instance.checksum, respond)
