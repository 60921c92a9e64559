"""What is inside an instance: single frames, pictures of them, a PDF or a video."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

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

_cache: OrderedDict[str, tuple[Frames, list[DataSet], list[Window]]] = OrderedDict()
_caching = threading.Lock()


@dataclass(frozen=True, slots=True)
class Image:
    frames: Frames
    looks: list[DataSet]
    # Once it is needed: the window of the middle frame, for all frames.
    shared_window: list[Window]
    source: Source

    def render(self, index: int, view: View) -> bytes:
        data, look = self.frames.read(self.source, index), self.looks[min(index, len(self.looks) - 1)]
        if self.frames.count > 1 and not view.window and rendering.needs_window(self.frames.layout, look):
            if not self.shared_window:
                middle = self.frames.read(self.source, self.frames.count // 2)
                self.shared_window.append(rendering.window_for(middle, self.frames.layout, self.frames.syntax, look))
            view = replace(view, window=self.shared_window[0])
        return rendering.render(data, self.frames.layout, self.frames.syntax, look, view)


@dataclass(frozen=True, slots=True)
class Stream:
    """A document or a video, which may lie in several pieces."""

    media_type: str
    source: Source
    spans: list[Span]

    @property
    def size(self) -> int:
        return sum(length for _, length in self.spans)

    def chunks(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        end = self.size if end is None else end
        for offset, length in self.spans:
            first, last = max(start, 0), min(end, length)
            if first < last:
                yield from read_chunks(self.source, offset + first, last - first)
            start, end = start - length, end - length


def kind_of(instance: Instance) -> Kind:
    return kinds.of(instance.sop_class_uid, instance.syntax)


@contextmanager
def _source(instance: Instance, whole: bool = False) -> Iterator[Source]:
    is_checked = whole or instance.size <= CHECKED_SIZE
    try:
        with nearline.opened(instance, is_checked) as source:
            yield source
    except Unreadable as error:
        raise Unavailable(str(error)) from error


@contextmanager
def dataset(instance: Instance) -> Iterator[DataSet]:
    """As the file has it, so not for the patient's values."""
    with _source(instance, whole=True) as source, part10.read(source, files.scratch_folder()) as file:
        yield file.dataset


@contextmanager
def image(instance: Instance) -> Iterator[Image]:
    """Files never change, so where their frames lie is remembered."""
    with _source(instance) as source:
        with _caching:
            if known := _cache.get(instance.checksum):
                _cache.move_to_end(instance.checksum)
        if known:
            yield Image(*known, source)
            return
        with part10.read(source, files.scratch_folder()) as file:
            known = Frames(file.dataset, file.meta.syntax), rendering.looks_of(file.dataset), []
            if not syntaxes.is_deflated(file.meta.syntax):
                with _caching:
                    _cache[instance.checksum] = known
                    while len(_cache) > CACHED_IMAGES:
                        _cache.popitem(last=False)
            pixels = next(
                value for tag in tags.PIXELS if isinstance(value := file.dataset.get(tag, ("", b""))[1], Bulk)
            )
            yield Image(*known, pixels.source)


@contextmanager
def stream(instance: Instance) -> Iterator[Stream]:
    """The media type follows from the class, never from what the object claims: it could claim to be a page."""
    if kind_of(instance) == Kind.VIDEO:
        with image(instance) as video:
            spans = video.frames.fragments[1:]
            start = video.source.read(spans[0][0], 8) if spans else b""
            container = "mp4" if start[4:] == b"ftyp" else "mp2t" if start[:1] == b"\x47" else "mpeg"
            yield Stream(f"video/{container}", video.source, spans)
        return
    with dataset(instance) as found:
        if not isinstance(value := found.get(tags.DOCUMENT, ("", b""))[1], Bulk) or not value.length:
            raise Undecodable("It holds no document.")
        length, is_pdf = value.length, kind_of(instance) == Kind.PDF
        if stated := [n for n in numbers(found, tags.named("EncapsulatedDocumentLength")) if 0 < n <= length]:
            length = int(stated[0])
        elif is_pdf and value.source.read(value.offset + length - 1, 1) == b"\0":
            length -= 1
        yield Stream(
            "application/pdf" if is_pdf else "application/octet-stream", value.source, [(value.offset, length)]
        )


def _pdf(instance: Instance) -> bytes:
    with stream(instance) as document:
        if document.size > pdf.MAX_BYTES:
            raise Undecodable("The PDF is too large to show. Download it.")
        return b"".join(document.chunks())


def page_count(instance: Instance) -> int:
    """Of a PDF's pages, or an image's frames."""
    if kind_of(instance) == Kind.PDF:
        return pdf.page_count(_pdf(instance))
    with image(instance) as found:
        return found.frames.count


def rendered(instance: Instance, index: int | None, view: View) -> bytes:
    """Without an index, a PDF's first page or an image's middle frame."""
    if kind_of(instance) == Kind.PDF:
        return pdf.render(_pdf(instance), index or 0, view)
    with image(instance) as found:
        return found.render(found.frames.count // 2 if index is None else index, view)
