"""Prepares pictures for embedding in a page or a report. This needs no Django, so that a helper process can run it."""

import base64
import io

from PIL import Image, ImageOps

from forum.imaging.isolation import isolated

_LOGO_PIXELS = (900, 300)


def data_url(picture: bytes | memoryview, file_format: str) -> str:
    """Return a URL that holds the picture itself. `file_format` is png or jpeg."""
    return f"data:image/{file_format};base64,{base64.b64encode(picture).decode()}"


def size_of(picture: bytes | memoryview) -> tuple[int, int]:
    """Return the width and the height of a picture that we have encoded ourselves."""
    return Image.open(io.BytesIO(picture)).size


def as_logo(upload: bytes) -> bytes:
    """Return a PNG or a JPEG as a small PNG, which keeps its transparency. Raise `Undecodable` for anything else."""
    return isolated(_as_logo, upload)


def _as_logo(upload: bytes) -> bytes:
    picture = ImageOps.exif_transpose(Image.open(io.BytesIO(upload), formats=["PNG", "JPEG"])).convert("RGBA")
    picture.thumbnail(_LOGO_PIXELS)
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", icc_profile=None)
    return buffer.getvalue()
