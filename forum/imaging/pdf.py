"""The pages of a PDF. pdfium is not thread-safe and may crash, so it runs in helper processes only."""

import io
from typing import Any

from forum.imaging import rendering
from forum.imaging.errors import NoSuchFrame, Undecodable
from forum.imaging.isolation import isolated
from forum.imaging.rendering import View

MAX_BYTES = 512 << 20
# The longer side of a page, unless the asker names a size. For A4 this is about 190 dots an inch.
PAGE_PIXELS = 2200


def page_count(data: bytes) -> int:
    return isolated(_page_count, data)


def render(data: bytes, index: int, view: View) -> bytes:
    return isolated(_render, data, index, view)


def rotated(data: bytes, degrees: int) -> bytes:
    """Every page, clockwise."""
    return isolated(_rotated, data, degrees) if degrees else data


def _rotated(data: bytes, degrees: int) -> bytes:
    with _opened(data) as document:
        for page in document:
            page.set_rotation((page.get_rotation() + degrees) % 360)
        document.save(buffer := io.BytesIO())
        return buffer.getvalue()


def _opened(data: bytes) -> Any:
    import pypdfium2

    try:
        return pypdfium2.PdfDocument(data)
    except pypdfium2.PdfiumError as error:
        raise Undecodable("The PDF needs a password." if "password" in str(error) else "The PDF is damaged.") from None


def _page_count(data: bytes) -> int:
    with _opened(data) as document:
        return len(document)


def _render(data: bytes, index: int, view: View) -> bytes:
    with _opened(data) as document:
        if not 0 <= index < len(document):
            raise NoSuchFrame(f"It has {len(document):,} page{'s' * (len(document) > 1)}.")
        page = document[index]
        longest = min(2 * max(view.size), 4000) if view.size and not view.region else PAGE_PIXELS
        return rendering.encoded(page.render(scale=longest / max(page.get_size())).to_pil().convert("RGB"), view)
