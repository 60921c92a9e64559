"""Reads what is inside an instance: single frames, pictures of them, a PDF or a video."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.archive.storage import files, nearline
from forum.imaging import kinds, part10, pdf, rendering, syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, Source, numbers, read_chunks
from forum.imaging.errors import Undecodable, Unreadable
from forum.imaging.frames import Frames, Span
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View, Window

CACHED_IMAGES = 32
# Up to this size, checking the whole file costs about as much as the request itself.
CHECKED_SIZE = 4 << 20

_DOCUMENT_LENGTH = tags.named("EncapsulatedDocumentLength")
# Each packet of an MPEG transport stream begins with this byte.
_TRANSPORT_STREAM_SYNC = b"\x47"


class _ParsedImage(NamedTuple):
    """The parts of an `Image` that need no open file, and so can be cached."""

    frames: Frames
    looks: list[DataSet]
    shared_window: list[Window]


# By the file's checksum, with the most recently used last.
_cache: OrderedDict[str, _ParsedImage] = OrderedDict()
_cache_lock = threading.Lock()


@dataclass(frozen=True, slots=True)
class Image:
    """An open image, whose frames can be read and rendered."""

    frames: Frames
    # The attributes that say how to show each frame. One entry may stand for all frames.
    looks: list[DataSet]
    # Empty until it is needed. Then it holds the window of the middle frame, which all frames use.
    shared_window: list[Window]
    source: Source

    def render(self, index: int, view: View) -> bytes:
        """Return a picture of one frame. The first frame has index 0."""
        data = self.frames.read(self.source, index)
        look = self.looks[min(index, len(self.looks) - 1)]
        if self.frames.count > 1 and not view.window and rendering.needs_window(self.frames.layout, look):
            if not self.shared_window:
                middle = self.frames.read(self.source, self.frames.count // 2)
                self.shared_window.append(rendering.window_for(middle, self.frames.layout, self.frames.syntax, look))
            view = replace(view, window=self.shared_window[0])
        return rendering.render(data, self.frames.layout, self.frames.syntax, look, view)


@dataclass(frozen=True, slots=True)
class Stream:
    """The bytes of a document or a video, which may lie in several spans of the file."""

    media_type: str
    source: Source
    spans: list[Span]

    @property
    def size(self) -> int:
        return sum(length for _, length in self.spans)

    def chunks(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        """Yield the bytes from `start` up to `end`, counted as if the spans were joined."""
        if end is None:
            end = self.size
        for offset, length in self.spans:
            first = max(start, 0)
            last = min(end, length)
            if first < last:
                yield from read_chunks(self.source, offset + first, last - first)
            # Count from the beginning of the next span.
            start -= length
            end -= length


def kind_of(instance: Instance) -> Kind:
    """Return what an instance holds, such as an image, a PDF or a video, judging by its class and syntax."""
    return kinds.of(instance.sop_class_uid, instance.syntax)


@contextmanager
def _opened_file(instance: Instance, whole: bool = False) -> Iterator[Source]:
    """Open an instance's file. Its checksum is verified if it is small, or will be read `whole`."""
    is_checked = whole or instance.size <= CHECKED_SIZE
    try:
        with nearline.opened(instance, is_checked) as source:
            yield source
    except Unreadable as error:
        raise Unavailable(str(error)) from error


@contextmanager
def dataset(instance: Instance) -> Iterator[DataSet]:
    """Open an instance's data set as the file has it. Its patient's values may be out of date: use the rows."""
    with _opened_file(instance, whole=True) as source, part10.read(source, files.scratch_folder()) as file:
        yield file.dataset


@contextmanager
def image(instance: Instance) -> Iterator[Image]:
    """Open an instance as an image. Files never change, so the places of their frames are cached."""
    with _opened_file(instance) as source:
        parsed = _from_cache(instance.checksum)
        if parsed:
            yield Image(*parsed, source)
            return
        with part10.read(source, files.scratch_folder()) as file:
            frames = Frames(file.dataset, file.meta.syntax)
            parsed = _ParsedImage(frames, rendering.looks_of(file.dataset), shared_window=[])
            # The frames of a deflated file lie in an inflated copy, which does not outlast this block.
            if not syntaxes.is_deflated(file.meta.syntax):
                _add_to_cache(instance.checksum, parsed)
            values = (file.dataset[tag][1] for tag in tags.PIXELS if tag in file.dataset)
            pixels = next(value for value in values if isinstance(value, Bulk))
            yield Image(*parsed, pixels.source)


def _from_cache(checksum: str) -> _ParsedImage | None:
    with _cache_lock:
        parsed = _cache.get(checksum)
        if parsed:
            _cache.move_to_end(checksum)
        return parsed


def _add_to_cache(checksum: str, parsed: _ParsedImage) -> None:
    with _cache_lock:
        _cache[checksum] = parsed
        while len(_cache) > CACHED_IMAGES:
            _cache.popitem(last=False)


@contextmanager
def stream(instance: Instance) -> Iterator[Stream]:
    """Open the video or the document inside an instance. Raise `Undecodable` if it holds none.

    The media type follows from the class, never from what the object claims: it could claim to be a web page.
    """
    if kind_of(instance) == Kind.VIDEO:
        with image(instance) as video:
            # The first fragment is the offset table.
            spans = video.frames.fragments[1:]
            yield Stream(_video_type(video.source, spans), video.source, spans)
    else:
        with dataset(instance) as parsed:
            yield _document_in(parsed, is_pdf=kind_of(instance) == Kind.PDF)


def _video_type(source: Source, spans: list[Span]) -> str:
    """Return a video's media type, judging the container by its first bytes."""
    head = b""
    if spans:
        offset, _ = spans[0]
        head = source.read(offset, 8)
    if head[4:] == b"ftyp":
        return "video/mp4"
    if head.startswith(_TRANSPORT_STREAM_SYNC):
        return "video/mp2t"
    return "video/mpeg"


def _document_in(parsed: DataSet, is_pdf: bool) -> Stream:
    """Return a data set's encapsulated document, without the byte that DICOM pads an odd length with."""
    _, document = parsed.get(tags.DOCUMENT, ("", b""))
    if not isinstance(document, Bulk) or not document.length:
        raise Undecodable("It holds no document.")
    length = document.length
    stated_lengths = [stated for stated in numbers(parsed, _DOCUMENT_LENGTH) if 0 < stated <= length]
    if stated_lengths:
        length = int(stated_lengths[0])
    elif is_pdf and document.source.read(document.offset + length - 1, 1) == b"\0":
        length -= 1
    media_type = "application/pdf" if is_pdf else "application/octet-stream"
    return Stream(media_type, document.source, [(document.offset, length)])


def _read_pdf(instance: Instance) -> bytes:
    with stream(instance) as document:
        if document.size > pdf.MAX_BYTES:
            raise Undecodable("The PDF is too large to show. Download it.")
        return b"".join(document.chunks())


def page_count(instance: Instance) -> int:
    """Return the number of a PDF's pages, or of an image's frames."""
    if kind_of(instance) == Kind.PDF:
        return pdf.page_count(_read_pdf(instance))
    with image(instance) as opened_image:
        return opened_image.frames.count


def rendered(instance: Instance, index: int | None, view: View) -> bytes:
    """Return a picture of one page of a PDF, or one frame of an image.

    Without an index, it is a PDF's first page or an image's middle frame.
    """
    if kind_of(instance) == Kind.PDF:
        return pdf.render(_read_pdf(instance), index or 0, view)
    with image(instance) as opened_image:
        if index is None:
            index = opened_image.frames.count // 2
        return opened_image.render(index, view)
