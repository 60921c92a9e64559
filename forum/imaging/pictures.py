"""Turns ordinary pictures and PDFs into the pixels, or the document, of a DICOM object. No loss is ever added."""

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
# A ZIP, and DICOM without its preamble, may hold a PDF near their start.
_ZIP_OR_DICOM_STARTS = (b"PK", b"\2\0", b"\x08\0")
# How much of a file's start or end is searched for a signature.
_SEARCHED_BYTES = 1024
# Rows and Columns have 16 bits.
_MAX_SIDE = 0xFFFF
_EXIF_ORIENTATION = 0x0112
_OTHER_BYTE_ORDER = {"RGB;16B": "RGB;16L", "RGB;16L": "RGB;16B", "RGB;16N": "RGB;16B"}
_LOSSY = {"LossyImageCompression": "01", "LossyImageCompressionMethod": "ISO_10918_1"}


@dataclass(frozen=True, slots=True)
class Content:
    """One page of a picture, or a whole PDF, as the attributes of a DICOM object."""

    format: str
    # By keyword, as `builder.dataset` takes them.
    values: dict[str, Any]
    # The transfer syntax of the pixels, or empty if any uncompressed one will do.
    syntax: str = ""


def format_of(head: bytes) -> str:
    """Return a file's format, such as `JPEG` or `PDF`, by its first kilobyte and whatever its name says.

    Return an empty string for any other file. That includes DICOM, whose preamble may pass for TIFF.
    """
    if head[128:132] == b"DICM" or head[:2] in _ZIP_OR_DICOM_STARTS:
        return ""
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    return "PDF" if b"%PDF-" in head[:_SEARCHED_BYTES] else ""


def contents(data: bytes, as_colour: bool = False) -> Iterator[Content]:
    """Yield a `Content` for each page of a picture, or one for a whole PDF. `as_colour` turns 8-bit grey into RGB.

    If any page is damaged, raise `Undecodable` before yielding the first.
    """
    file_format = format_of(data[:_SEARCHED_BYTES])
    if not file_format:
        raise Undecodable(f"It is not a {FORMATS} file.")
    if len(data) > MAX_BYTES:
        raise Undecodable(f"It is larger than {MAX_BYTES >> 20} MB.")
    if file_format == "PDF":
        pdf.page_count(data)  # Raises if it cannot be opened.
        values = {
            "EncapsulatedDocument": data,
            "EncapsulatedDocumentLength": len(data),
            "SOPClassUID": kinds.PDF_CLASS,
            "MIMETypeOfEncapsulatedDocument": "application/pdf",
            "ConceptNameCodeSequence": [],
        }
        yield Content(file_format, values)
        return
    for index in range(isolated(_page_count, data, file_format)):
        yield isolated(_page, data, file_format, index, as_colour)


def instances_in(data: bytes) -> int:
    """Return how many DICOM instances the file becomes, which is how many `contents` yields.

    Raise `Undecodable` unless the file is whole, which decoders do not always notice.
    """
    file_format = format_of(data[:_SEARCHED_BYTES])
    if not file_format:
        raise Undecodable(f"It is not a {FORMATS} file.")
    if not _has_its_end(data, file_format):
        raise Undecodable("Its end is missing.")
    return 1 if file_format == "PDF" else isolated(_page_count, data, file_format)


def preview(data: bytes, size: int) -> bytes:
    """Return the first page as a JPEG that fits a square of `size` pixels."""
    file_format = format_of(data[:_SEARCHED_BYTES])
    if file_format == "PDF":
        return pdf.render(data, 0, View(size=(size, size)))
    return isolated(_preview, data, file_format, size)


def _has_its_end(data: bytes, file_format: str) -> bool:
    """Return whether the file has its format's end marker. TIFF and BMP have none, and always pass."""
    if file_format == "JPEG":
        return codestreams.is_whole_jpeg(data)
    tail = data.rstrip(b"\0 \r\n")[-_SEARCHED_BYTES:]
    if file_format == "PNG":
        return b"IEND" in tail
    if file_format == "GIF":
        return tail.endswith(b"\0;")
    if file_format == "PDF":
        return b"%%EOF" in tail
    return True


def _opened(data: bytes, file_format: str, index: int = 0) -> Image.Image:
    """Open one page with Pillow. Raise `Undecodable` if it passes our size limit, which replaces Pillow's own."""
    Image.MAX_IMAGE_PIXELS = None
    picture = Image.open(io.BytesIO(data), formats=[file_format])
    picture.seek(index)
    if picture.width * picture.height > MAX_PIXELS or max(picture.size) > _MAX_SIDE:
        raise Undecodable(f"It has {picture.width:,} by {picture.height:,} pixels, which is too many.")
    return picture


def _page_count(data: bytes, file_format: str) -> int:
    """Count a picture's pages. Those after the first are also decoded, so that damage shows before any is used."""
    # A camera's JPEG may carry previews of itself as further frames.
    count = 1 if file_format == "JPEG" else getattr(_opened(data, file_format), "n_frames", 1)
    if count > MAX_PAGES:
        raise Undecodable(f"It has more than {MAX_PAGES} pages.")
    for index in range(1, count):
        _opened(data, file_format, index).load()
    return count


def _preview(data: bytes, file_format: str, size: int) -> bytes:
    """Return a picture's first page as a small 8-bit JPEG."""
    stream = _deep_jpeg_header(data)
    if stream:
        picture = Image.fromarray((_decode_deep_jpeg(data, stream) >> (stream.bits - 8)).astype(np.uint8))
    else:
        picture = _as_grey_or_rgb(ImageOps.exif_transpose(_opened(data, file_format)))
    if picture.mode == "I;16":
        picture = Image.fromarray((np.asarray(picture) >> (_used_bits(picture) - 8)).astype(np.uint8))
    picture.thumbnail((size, size))
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=88)
    return buffer.getvalue()


def _is_baseline(data: bytes) -> bool:
    stream = codestreams.header_of(data)
    return stream is not None and stream.syntax == syntaxes.JPEG_BASELINE


def _deep_jpeg_header(data: bytes) -> codestreams.Header | None:
    """Return the header of a 12-bit JPEG, which Pillow cannot open. Return None for any other file."""
    stream = codestreams.header_of(data)
    return stream if stream and stream.syntax in syntaxes.LOSSY_JPEG and stream.bits == 12 else None


def _decode_deep_jpeg(data: bytes, stream: codestreams.Header) -> NDArray[Any]:
    """Decode a 12-bit JPEG to grey or RGB pixels."""
    values = stream_layout(stream)
    if stream.rows * stream.columns > MAX_PIXELS:
        raise Undecodable(f"It has {stream.columns:,} by {stream.rows:,} pixels, which is too many.")
    array, _ = frames.decode(data, frames.layout_of(builder.dataset(values)), stream.syntax, as_rgb=True)
    return array


def _deep_jpeg_page(data: bytes, stream: codestreams.Header) -> Content:
    """Turn a 12-bit JPEG into `Content`. It stays compressed only if it is grey JPEG Extended."""
    array = _decode_deep_jpeg(data, stream)
    values = _LOSSY | stream_layout(stream)
    if stream.syntax == syntaxes.JPEG_EXTENDED and stream.samples == 1:
        return Content("JPEG", values | {"PixelData": builder.encapsulated([data])}, stream.syntax)
    # DICOM has no current syntax for the others.
    photometric = "RGB" if stream.samples == 3 else "MONOCHROME2"
    return Content("JPEG", values | {"PhotometricInterpretation": photometric, "PixelData": ("OW", array.tobytes())})


def stream_layout(stream: codestreams.Header) -> dict[str, Any]:
    """Return the Image Pixel attributes that describe a compressed stream."""
    if stream.samples not in (1, 3) or not (0 < stream.rows <= _MAX_SIDE and 0 < stream.columns <= _MAX_SIDE):
        raise Undecodable("DICOM cannot hold a stream of this size or these colours.")
    is_colour = stream.samples == 3
    if not is_colour:
        photometric = "MONOCHROME2"
    elif stream.colours:
        photometric = stream.colours
    else:
        photometric = "YBR_FULL_422" if stream.syntax in syntaxes.LOSSY_JPEG else "RGB"
    return {
        "SamplesPerPixel": stream.samples,
        "PhotometricInterpretation": photometric,
        "PlanarConfiguration": 0 if is_colour else None,
        "Rows": stream.rows,
        "Columns": stream.columns,
        "BitsAllocated": _bits_allocated(stream.bits),
        "BitsStored": stream.bits,
        "HighBit": stream.bits - 1,
        "PixelRepresentation": int(stream.is_signed),
    }


def _bits_allocated(bits_stored: int) -> int:
    if bits_stored <= 8:
        return 8
    return 16 if bits_stored <= 16 else 32


def _stream_photometric(picture: JpegImagePlugin.JpegImageFile) -> str:
    """Return the photometric interpretation of a baseline JPEG's compressed stream."""
    if picture.mode == "L":
        return "MONOCHROME2"
    component_names = bytes(layer[0] for layer in picture.layer)
    if "jfif" not in picture.info and (picture.info.get("adobe_transform") == 0 or component_names == b"RGB"):
        return "RGB"
    # DICOM has this one term for baseline JPEG in YCbCr, however its colours are subsampled.
    return "YBR_FULL_422"


def _as_grey_or_rgb(picture: Image.Image) -> Image.Image:
    """Convert any picture to 8-bit grey, 16-bit grey or RGB. What is transparent becomes white, like paper."""
    profile = picture.info.get("icc_profile")
    if picture.mode == "CMYK" and profile:
        srgb = ImageCms.createProfile("sRGB")
        picture = ImageCms.profileToProfile(picture, io.BytesIO(profile), srgb, outputMode="RGB") or picture
    # These are Pillow's modes for grey in wide integers and in floats.
    if picture.mode.startswith(("I", "F")):
        array = np.nan_to_num(np.asarray(picture).astype(np.float64))
        if picture.mode == "F" or array.min() < 0 or array.max() > 0xFFFF:
            array = (array - array.min()) / (np.ptp(array) or 1) * 0xFFFF
        return Image.fromarray(array.astype("<u2"))
    if picture.has_transparency_data:
        picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return picture.convert("L" if picture.mode in ("1", "L") else "RGB")


def _used_bits(picture: Image.Image) -> int:
    """Return how many bits the brightest pixel needs, and at least 8."""
    return max(8, int(np.asarray(picture).max()).bit_length())


def _low_bytes(data: bytes, file_format: str, index: int) -> Image.Image | None:
    """Return the low byte of each sample of a 16-bit colour page, or None for any other page.

    Pillow keeps only the high bytes. Told that the file has the other byte order, it gives the low ones.
    """
    picture: Any = _opened(data, file_format, index)
    tiles = []
    for tile in picture.tile:
        mode, *rest = tile.args if isinstance(tile.args, tuple) else (tile.args,)
        other_mode = _OTHER_BYTE_ORDER.get(mode)
        if not other_mode:
            return None
        other_args = (other_mode, *rest) if isinstance(tile.args, tuple) else other_mode
        tiles.append(tile._replace(args=other_args))
    picture.tile = tiles
    return ImageOps.exif_transpose(picture) if tiles else None


def _page(data: bytes, file_format: str, index: int, as_colour: bool) -> Content:
    """Turn one page of a picture into `Content`. An upright baseline JPEG stays compressed, where DICOM allows it."""
    stream = _deep_jpeg_header(data)
    if stream:
        if as_colour:
            raise Undecodable("A 12-bit JPEG cannot become 8-bit colour without loss.")
        return _deep_jpeg_page(data, stream)
    picture = _opened(data, file_format, index)
    low_bytes = None if as_colour else _low_bytes(data, file_format, index)
    is_upright = picture.getexif().get(_EXIF_ORIENTATION, 1) in (0, 1)
    picture.load()
    is_lossy = file_format == "JPEG" or "jpeg" in str(picture.info.get("compression"))
    values: dict[str, Any] = dict(_LOSSY) if is_lossy else {}
    profile = picture.info.get("icc_profile")
    if picture.mode in ("RGB", "RGBA", "P") and profile:
        values["ICCProfile"] = profile
    if isinstance(picture, JpegImagePlugin.JpegImageFile) and is_upright and _is_baseline(data):
        photometric = _stream_photometric(picture)
        # True Color Secondary Capture allows a JPEG stream no other photometric interpretation.
        if picture.mode != "CMYK" and (photometric == "YBR_FULL_422" or not as_colour):
            values |= _picture_layout(picture, photometric) | {"PixelData": builder.encapsulated([data])}
            return Content(file_format, values, syntaxes.JPEG_BASELINE)
    picture = _as_grey_or_rgb(ImageOps.exif_transpose(picture))
    return Content(file_format, values | _uncompressed_pixels(picture, low_bytes, as_colour))


def _uncompressed_pixels(picture: Image.Image, low_bytes: Image.Image | None, as_colour: bool) -> dict[str, Any]:
    """Return Pixel Data, and the attributes that describe it, for a grey or RGB picture."""
    if low_bytes and picture.mode == "RGB":
        samples = np.dstack([np.asarray(low_bytes).ravel(), np.asarray(picture).ravel()]).tobytes()
        return _picture_layout(picture, "RGB", bits=16) | {"PixelData": ("OW", samples)}
    if picture.mode == "I;16":
        levels = 1 << _used_bits(picture)
        window = {"WindowCenter": levels // 2, "WindowWidth": levels}
        return window | _picture_layout(picture, "MONOCHROME2", bits=16) | {"PixelData": ("OW", picture.tobytes())}
    if as_colour:
        picture = picture.convert("RGB")
    photometric = "RGB" if picture.mode == "RGB" else "MONOCHROME2"
    return _picture_layout(picture, photometric) | {"PixelData": ("OB", picture.tobytes())}


def _picture_layout(picture: Image.Image, photometric: str, bits: int = 8) -> dict[str, Any]:
    """Return the Image Pixel attributes that describe a picture with this many bits in each sample."""
    is_colour = photometric != "MONOCHROME2"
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
