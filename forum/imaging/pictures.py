"""Ordinary pictures and PDFs as the pixels, or the document, of a DICOM object. No loss is ever added."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, JpegImagePlugin

from forum.imaging import builder, codestreams, frames, kinds, pdf, syntaxes
from forum.imaging.errors import Undecodable
from forum.imaging.isolation import isolated
from forum.imaging.rendering import MAX_PIXELS, View

MAX_BYTES = 512 << 20
MAX_PAGES = 500
FORMATS = "JPEG, PNG, TIFF, BMP, GIF or PDF"

_SIGNATURES = {
    b"\xff\xd8\xff": "JPEG",
    b"\x89PNG": "PNG",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"BM": "BMP",
    b"GIF8": "GIF",
}
_ORIENTATION = 0x0112
_OTHER_BYTE_ORDER = {"RGB;16B": "RGB;16L", "RGB;16L": "RGB;16B", "RGB;16N": "RGB;16B"}
_LOSSY = {"LossyImageCompression": "01", "LossyImageCompressionMethod": "ISO_10918_1"}


@dataclass(frozen=True, slots=True)
class Content:
    """A picture's page, or a whole PDF."""

    format: str
    values: dict[str, Any]
    # Empty for any uncompressed one.
    syntax: str = ""


def format_of(head: bytes) -> str:
    """By the first kilobyte, whatever the file's name says. Empty for DICOM, whose preamble may pass for TIFF."""
    if head[128:132] == b"DICM" or head[:2] in (b"PK", b"\2\0", b"\x08\0"):
        return ""
    found = next((name for start, name in _SIGNATURES.items() if head.startswith(start)), "")
    return found or "PDF" * (b"%PDF-" in head[:1024])


def contents(data: bytes, as_colour: bool = False) -> Iterator[Content]:
    """Raises `Undecodable` before the first, if any page is damaged. `as_colour` turns 8-bit grey into RGB."""
    if not (kind := format_of(data[:1024])):
        raise Undecodable(f"It is not a {FORMATS} file.")
    if len(data) > MAX_BYTES:
        raise Undecodable(f"It is larger than {MAX_BYTES >> 20} MB.")
    if kind == "PDF":
        pdf.page_count(data)
        document = {"EncapsulatedDocument": data, "EncapsulatedDocumentLength": len(data)}
        named = {"SOPClassUID": kinds.PDF_CLASS, "MIMETypeOfEncapsulatedDocument": "application/pdf"}
        yield Content(kind, document | named | {"ConceptNameCodeSequence": []})
        return
    for index in range(isolated(_page_count, data, kind)):
        yield isolated(_page, data, kind, index, as_colour)


def instances_in(data: bytes) -> int:
    """How many `contents` gives. Raises `Undecodable` unless the file is whole, which decoders do not always notice."""
    kind = format_of(data[:1024])
    tail = data.rstrip(b"\0 \r\n")[-1024:]
    ends = {
        "JPEG": lambda: codestreams.is_whole_jpeg(data),
        "PNG": lambda: b"IEND" in tail,
        "GIF": lambda: tail.endswith(b"\0;"),
        "PDF": lambda: b"%%EOF" in tail,
    }
    if not kind or not ends.get(kind, lambda: True)():
        raise Undecodable("Its end is missing." if kind else f"It is not a {FORMATS} file.")
    return 1 if kind == "PDF" else isolated(_page_count, data, kind)


def preview(data: bytes, size: int) -> bytes:
    """The first page as a JPEG."""
    if (kind := format_of(data[:1024])) == "PDF":
        return pdf.render(data, 0, View(size=(size, size)))
    return isolated(_preview, data, kind, size)


def _opened(data: bytes, kind: str, index: int = 0) -> Image.Image:
    Image.MAX_IMAGE_PIXELS = None
    picture = Image.open(io.BytesIO(data), formats=[kind])
    picture.seek(index)
    if picture.width * picture.height > MAX_PIXELS or max(picture.size) > 0xFFFF:
        raise Undecodable(f"It has {picture.width:,} by {picture.height:,} pixels, which is too many.")
    return picture


def _page_count(data: bytes, kind: str) -> int:
    # A camera's JPEG may carry previews of itself as further frames.
    count = 1 if kind == "JPEG" else getattr(_opened(data, kind), "n_frames", 1)
    if count > MAX_PAGES:
        raise Undecodable(f"It has more than {MAX_PAGES} pages.")
    for index in range(1, count):
        _opened(data, kind, index).load()
    return count


def _preview(data: bytes, kind: str, size: int) -> bytes:
    if stream := _deep_jpeg(data):
        picture = Image.fromarray((_decode_deep_jpeg(data, stream) >> 4).astype(np.uint8))
    else:
        picture = _plain(ImageOps.exif_transpose(_opened(data, kind)))
    if picture.mode == "I;16":
        picture = Image.fromarray((np.asarray(picture) >> _used_bits(picture) - 8).astype(np.uint8))
    picture.thumbnail((size, size))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=88)
    return buffer.getvalue()


def _is_baseline(data: bytes) -> bool:
    stream = codestreams.header_of(data)
    return stream is not None and stream.syntax == syntaxes.JPEG_BASELINE


def _deep_jpeg(data: bytes) -> codestreams.Header | None:
    """Return the header of a 12-bit JPEG, which Pillow cannot open."""
    stream = codestreams.header_of(data)
    return stream if stream and stream.syntax in syntaxes.LOSSY_JPEG and stream.bits == 12 else None


def _decode_deep_jpeg(data: bytes, stream: codestreams.Header) -> NDArray[Any]:
    values = stream_layout(stream)
    if stream.rows * stream.columns > MAX_PIXELS:
        raise Undecodable(f"It has {stream.columns:,} by {stream.rows:,} pixels, which is too many.")
    return frames.decode(data, frames.layout_of(builder.dataset(values)), stream.syntax, as_rgb=True)[0]


def _deep_jpeg_page(data: bytes, stream: codestreams.Header) -> Content:
    array, values = _decode_deep_jpeg(data, stream), _LOSSY | stream_layout(stream)
    if stream.syntax == syntaxes.JPEG_EXTENDED and stream.samples == 1:
        return Content("JPEG", values | {"PixelData": builder.encapsulated([data])}, stream.syntax)
    # DICOM has no current syntax for the others.
    photometric = "RGB" if stream.samples == 3 else "MONOCHROME2"
    return Content("JPEG", values | {"PhotometricInterpretation": photometric, "PixelData": ("OW", array.tobytes())})


def stream_layout(stream: codestreams.Header) -> dict[str, Any]:
    """Return the Image Pixel attributes that describe a compressed stream."""
    if stream.samples not in (1, 3) or not (0 < stream.rows <= 0xFFFF and 0 < stream.columns <= 0xFFFF):
        raise Undecodable("DICOM cannot hold a stream of this size or these colours.")
    is_colour = stream.samples == 3
    usual_colours = "YBR_FULL_422" if stream.syntax in syntaxes.LOSSY_JPEG else "RGB"
    return {
        "SamplesPerPixel": stream.samples,
        "PhotometricInterpretation": (stream.colours or usual_colours) if is_colour else "MONOCHROME2",
        "PlanarConfiguration": 0 if is_colour else None,
        "Rows": stream.rows,
        "Columns": stream.columns,
        "BitsAllocated": 8 if stream.bits <= 8 else 16 if stream.bits <= 16 else 32,
        "BitsStored": stream.bits,
        "HighBit": stream.bits - 1,
        "PixelRepresentation": int(stream.is_signed),
    }


def _stream_photometric(picture: JpegImagePlugin.JpegImageFile) -> str:
    if picture.mode == "L":
        return "MONOCHROME2"
    names = bytes(layer[0] for layer in picture.layer)
    if "jfif" not in picture.info and (picture.info.get("adobe_transform") == 0 or names == b"RGB"):
        return "RGB"
    # DICOM has this one term for baseline JPEG in YCbCr, however its colours are subsampled.
    return "YBR_FULL_422"


def _plain(picture: Image.Image) -> Image.Image:
    """In 8-bit or 16-bit grey, or RGB. What is transparent shows white paper."""
    if picture.mode == "CMYK" and (profile := picture.info.get("icc_profile")):
        srgb = ImageCms.createProfile("sRGB")
        picture = ImageCms.profileToProfile(picture, io.BytesIO(profile), srgb, outputMode="RGB") or picture
    if picture.mode[0] in "IF":
        array = np.nan_to_num(np.asarray(picture).astype(np.float64))
        if picture.mode == "F" or array.min() < 0 or array.max() > 0xFFFF:
            array = (array - array.min()) / (np.ptp(array) or 1) * 0xFFFF
        return Image.fromarray(array.astype("<u2"))
    if picture.has_transparency_data:
        picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return picture.convert("L" if picture.mode in ("1", "L") else "RGB")


def _used_bits(picture: Image.Image) -> int:
    return max(8, int(np.asarray(picture).max()).bit_length())


def _low_bytes(data: bytes, kind: str, index: int) -> Image.Image | None:
    """Of 16-bit colour, Pillow keeps the high bytes. Told the other byte order, it gives the low ones."""
    picture: Any = _opened(data, kind, index)
    tiles = []
    for tile in picture.tile:
        mode, *rest = tile.args if isinstance(tile.args, tuple) else (tile.args,)
        if not (other := _OTHER_BYTE_ORDER.get(mode)):
            return None
        tiles.append(tile._replace(args=(other, *rest) if isinstance(tile.args, tuple) else other))
    picture.tile = tiles
    return ImageOps.exif_transpose(picture) if tiles else None


def _page(data: bytes, kind: str, index: int, as_colour: bool) -> Content:
    if stream := _deep_jpeg(data):
        if as_colour:
            raise Undecodable("A 12-bit JPEG cannot become 8-bit colour without loss.")
        return _deep_jpeg_page(data, stream)
    picture = _opened(data, kind, index)
    low_bytes = None if as_colour else _low_bytes(data, kind, index)
    is_upright = picture.getexif().get(_ORIENTATION, 1) in (0, 1)
    picture.load()
    values: dict[str, Any] = dict(_LOSSY) if kind == "JPEG" or "jpeg" in str(picture.info.get("compression")) else {}
    if picture.mode in ("RGB", "RGBA", "P") and (profile := picture.info.get("icc_profile")):
        values["ICCProfile"] = profile
    if isinstance(picture, JpegImagePlugin.JpegImageFile) and is_upright and _is_baseline(data):
        photometric = _stream_photometric(picture)
        # True Color Secondary Capture allows a JPEG stream no other.
        if picture.mode != "CMYK" and (photometric == "YBR_FULL_422" or not as_colour):
            values |= _layout(picture, photometric) | {"PixelData": builder.encapsulated([data])}
            return Content(kind, values, syntaxes.JPEG_BASELINE)
    picture = _plain(ImageOps.exif_transpose(picture))
    if low_bytes and picture.mode == "RGB":
        deep = np.dstack([np.asarray(low_bytes).ravel(), np.asarray(picture).ravel()]).tobytes()
        return Content(kind, values | _layout(picture, "RGB", bits=16) | {"PixelData": ("OW", deep)})
    if picture.mode == "I;16":
        levels = 1 << _used_bits(picture)
        values |= {"WindowCenter": levels // 2, "WindowWidth": levels}
    elif as_colour:
        picture = picture.convert("RGB")
    pixels = ("OW" if picture.mode == "I;16" else "OB", picture.tobytes())
    photometric = "RGB" if picture.mode == "RGB" else "MONOCHROME2"
    return Content(kind, values | _layout(picture, photometric) | {"PixelData": pixels})


def _layout(picture: Image.Image, photometric: str, bits: int = 8) -> dict[str, Any]:
    bits, is_colour = 16 if picture.mode == "I;16" else bits, photometric != "MONOCHROME2"
    return {
        "SamplesPerPixel": 3 if is_colour else 1,
        "PhotometricInterpretation": photometric,
        "PlanarConfiguration": 0 if is_colour else None,
        "Rows": picture.height,
        "Columns": picture.width,
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": 0,
    }
