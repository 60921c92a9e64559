"""Counts, renders and rotates the pages of a PDF.

pdfium is not thread-safe and may crash, so it runs in helper processes only.
"""

import io
from typing import Any

from forum.imaging import rendering
from forum.imaging.errors import NoSuchFrame, Undecodable
from forum.imaging.isolation import isolated
from forum.imaging.rendering import View

MAX_BYTES = 512 << 20
# The longer side of a page, unless the asker names a size. For A4 this is about 190 dots an inch.
PAGE_PIXELS = 2200
_MAX_PAGE_PIXELS = 4000


def page_count(data: bytes) -> int:
    """Return the number of pages. Raise `Undecodable` if the PDF is damaged or needs a password."""
    return isolated(_page_count, data)


def render(data: bytes, index: int, view: View) -> bytes:
    """Return one page as the picture that `view` asks for. The first has index 0, and a wrong one is `NoSuchFrame`."""
    return isolated(_render, data, index, view)


def rotated(data: bytes, degrees: int) -> bytes:
    """Return the PDF with every page turned clockwise by `degrees`."""
    return isolated(_rotated, data, degrees) if degrees else data


def _rotated(data: bytes, degrees: int) -> bytes:
    with _opened(data) as document:
        for page in document:
            page.set_rotation((page.get_rotation() + degrees) % 360)
        buffer = io.BytesIO()
        document.save(buffer)
        return buffer.getvalue()


def _opened(data: bytes) -> Any:
    """Open the PDF with pdfium. Raise `Undecodable` if it is damaged or needs a password."""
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
            noun = "pages" if len(document) > 1 else "page"
            raise NoSuchFrame(f"It has {len(document):,} {noun}.")
        page = document[index]
        longer_side = PAGE_PIXELS
        if view.size and not view.region:
            # The page is drawn at twice the size, and `encoded` scales it down.
            longer_side = min(2 * max(view.size), _MAX_PAGE_PIXELS)
        picture = page.render(scale=longer_side / max(page.get_size())).to_pil().convert("RGB")
        return rendering.encoded(picture, view)
