"""Turns a frame into a picture as it is meant to be seen (PS3.3 C.7.6.3 and C.11)."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms
from pydicom.filereader import read_dataset
from pydicom.pixels.processing import apply_color_lut

from forum.imaging import encoder, frames, syntaxes, tags
from forum.imaging.dataset import DataSet, ascii_text, functional_group, in_memory, items, numbers, raw
from forum.imaging.errors import Undecodable
from forum.imaging.frames import Layout
from forum.imaging.isolation import guarded, isolated

MAX_PIXELS = 120_000_000
MEDIA_TYPES = {"image/jpeg": "JPEG", "image/png": "PNG", "image/gif": "GIF"}

Array = NDArray[Any]
# Centre, width and function.
Window = tuple[float, float, str]

_IMAGE_GROUP = 0x0028
_PRESENTATION_SHAPE = tags.named("PresentationLUTShape")
_PER_FRAME_LOOKS = (tags.named("FrameVOILUTSequence"), tags.named("PixelValueTransformationSequence"))
_LARGEST_TABLE = 1 << 22


@dataclass(frozen=True, slots=True)
class View:
    """What the asker wants to see."""

    media_type: str = "image/jpeg"
    # The picture is scaled to fit this width and height.
    size: tuple[int, int] | None = None
    # Left, top, width and height in the source. A negative width or height flips, and zero means the rest.
    region: tuple[int, int, int, int] | None = None
    window: Window | None = None
    quality: int = 92
    # Gives the picture the proportions of what was imaged, and never enlarges it.
    is_preview: bool = False


def looks_of(dataset: DataSet) -> list[DataSet]:
    """The attributes that say how to show each frame, in memory. One entry may stand for all frames."""
    common = {
        tag: element for tag, element in dataset.items() if tag >> 16 == _IMAGE_GROUP or tag == _PRESENTATION_SHAPE
    }
    common = in_memory(common, _LARGEST_TABLE)
    looks = []
    for index in range(len(items(dataset, tags.named("PerFrameFunctionalGroupsSequence"))) or 1):
        own: DataSet = {}
        for tag in (*_PER_FRAME_LOOKS, tags.named("PixelMeasuresSequence")):
            own |= in_memory(next(iter(functional_group(dataset, index, tag)), {}), _LARGEST_TABLE)
        looks.append(common | own if own else common)
    return looks


def render(data: bytes, layout: Layout, syntax: str, look: DataSet, view: View) -> bytes:
    if layout.rows * layout.columns > MAX_PIXELS:
        raise Undecodable(f"It claims {layout.columns:,} by {layout.rows:,} pixels, which is too many to show.")
    run = guarded if syntaxes.is_native(syntax) else isolated
    return run(_render, data, layout, syntax, look, view)


def _render(data: bytes, layout: Layout, syntax: str, look: DataSet, view: View) -> bytes:
    array, photometric = frames.decode(data, layout, syntax, as_rgb=True)
    if photometric == "PALETTE COLOR":
        picture = Image.fromarray(_from_palette(array, look))
    elif array.ndim == 3:
        picture = Image.fromarray((array >> max(0, layout.bits_stored - 8)).astype(np.uint8, copy=False))
    else:
        picture = Image.fromarray(_grey(array, layout, look, view.window))
    spacing = numbers(look, tags.named("PixelSpacing")) or numbers(look, tags.named("PixelAspectRatio"))
    if view.is_preview and len(spacing) == 2 and min(spacing) > 0:
        # Rows are squeezed less than is true, as instruments show B-scans: at scale they are a thin line.
        ratio = min(max(2 * spacing[0] / spacing[1], 0.1), 1) if spacing[0] < spacing[1] else 1
        picture = picture.resize((picture.width, max(1, round(picture.height * ratio))), Image.Resampling.BOX)
    return encoded(_in_srgb(picture, raw(look, tags.named("ICCProfile"))), view)


def needs_window(layout: Layout, look: DataSet) -> bool:
    """Whether the frame would be stretched to its own range, which would make the frames of a scan differ."""
    has_table = any(items(look, tags.named(f"{name}LUTSequence")) for name in ("VOI", "Modality"))
    is_grey = layout.photometric_interpretation.startswith("MONOCHROME")
    return is_grey and layout.bits_stored > 8 and not has_table and not _own_window(look)


def window_for(data: bytes, layout: Layout, syntax: str, look: DataSet) -> Window:
    run = guarded if syntaxes.is_native(syntax) else isolated
    array = run(frames.decode, data, layout, syntax, as_rgb=False)[0]
    low, high = sorted(_rescaled(np.array([np.nanmin(array), np.nanmax(array)], float), look))
    if low == high:
        low, high = sorted(_rescaled(np.array([0, (1 << layout.bits_stored) - 1], float), look))
    return (low + high) / 2, high - low, "LINEAR_EXACT"


def _rescaled(values: Array, look: DataSet) -> Array:
    slope, intercept = (numbers(look, tags.named(f"Rescale{name}")) for name in ("Slope", "Intercept"))
    return values * (next(iter(slope), 1) or 1) + next(iter(intercept), 0)


def _in_srgb(picture: Image.Image, profile: bytes) -> Image.Image:
    if not profile or picture.mode != "RGB":
        return picture
    try:
        return ImageCms.profileToProfile(picture, io.BytesIO(profile), ImageCms.createProfile("sRGB")) or picture
    except (ImageCms.PyCMSError, OSError):
        return picture


def encoded(picture: Image.Image, view: View) -> bytes:
    if view.region:
        left, top, width, height = view.region
        right, bottom = left + (abs(width) or picture.width), top + (abs(height) or picture.height)
        if left >= picture.width or top >= picture.height:
            raise Undecodable("The region lies outside the image.")
        picture = picture.crop((left, top, min(right, picture.width), min(bottom, picture.height)))
        for extent, flip in ((width, Image.Transpose.FLIP_LEFT_RIGHT), (height, Image.Transpose.FLIP_TOP_BOTTOM)):
            picture = picture.transpose(flip) if extent < 0 else picture
    if view.size:
        scale = min(view.size[0] / picture.width, view.size[1] / picture.height, 1 if view.is_preview else 1e9)
        size = (max(1, round(picture.width * scale)), max(1, round(picture.height * scale)))
        picture = picture.resize(size, Image.Resampling.LANCZOS, reducing_gap=3)
    buffer = io.BytesIO()
    picture.save(buffer, MEDIA_TYPES[view.media_type], quality=view.quality, compress_level=1, subsampling=0)
    return buffer.getvalue()


def _from_palette(array: Array, look: DataSet) -> Array:
    tables = read_dataset(io.BytesIO(encoder.encode(look, syntaxes.EXPLICIT_LITTLE)), False, True)
    tables.set_original_encoding(False, True)
    colours = apply_color_lut(array, tables)[..., :3]
    # Some 16-bit tables hold 8-bit values.
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _grey(array: Array, layout: Layout, look: DataSet, window: Window | None) -> Array:
    low, high = (float(extreme(array)) for extreme in (np.nanmin, np.nanmax))
    # Each possible value is worked out once, which needs far less memory than each pixel.
    is_table = array.dtype.kind != "f" and high - low < 1 << 16
    values = np.arange(low, high + 1) if is_table else np.nan_to_num(array.astype(np.float32), nan=low)
    is_signed = bool(layout.pixel_representation)
    if table := _table(look, "ModalityLUTSequence", is_signed):
        values = _looked_up(values, *table[:2])
    else:
        values = _rescaled(values, look)

    if window := window or _own_window(look):
        shades = _windowed(values, *window)
    elif table := _table(look, "VOILUTSequence", is_signed or values.min() < 0):
        shades = _looked_up(values, *table[:2]) / table[2]
    elif layout.bits_stored == 8 and is_signed and values.min() >= -128 and values.max() < 128:
        shades = (values + 128) / 255
    elif (layout.bits_stored <= 8 or low == high) and values.min() >= 0 and values.max() < 1 << layout.bits_stored:
        shades = values / ((1 << layout.bits_stored) - 1)
    else:
        shades = (values - values.min()) / (float(values.max() - values.min()) or 1)

    shape = ascii_text(look, _PRESENTATION_SHAPE)
    if shape == "INVERSE" or layout.photometric_interpretation == "MONOCHROME1":
        shades = 1 - shades
    grey: Array = np.rint(np.clip(shades, 0, 1) * 255).astype(np.uint8)
    if not is_table:
        return grey
    places: Array = array.astype(np.int64 if array.itemsize > 2 else np.int32) - int(low)
    return np.asarray(grey[places])


def _own_window(look: DataSet) -> Window | None:
    centres, widths = (numbers(look, tags.named(f"Window{name}")) for name in ("Center", "Width"))
    if not centres or not widths or widths[0] <= 0:
        return None
    return centres[0], widths[0], ascii_text(look, tags.named("VOILUTFunction"))


def _windowed(values: Array, centre: float, width: float, function: str) -> Array:
    if function == "SIGMOID":
        return np.asarray(0.5 + np.tanh(2 * (values - centre) / width) / 2)
    if function != "LINEAR_EXACT" and width >= 1:
        centre, width = centre - 0.5, max(width - 1, 1e-6)
    return (values - centre) / width + 0.5


def _table(look: DataSet, sequence: str, is_signed: bool) -> tuple[Array, int, int] | None:
    """A LUT's entries, the first value that it maps, and its largest possible entry."""
    item = next(iter(items(look, tags.named(sequence))), {})
    descriptor, data = raw(item, tags.named("LUTDescriptor")), raw(item, tags.named("LUTData"))
    if len(descriptor) != 6 or len(data) < 2:
        return None
    count, first, bits = (int(number) for number in np.frombuffer(descriptor, "<u2"))
    count = count or 1 << 16
    entries = np.frombuffer(data, "<u2", count) if len(data) >= 2 * count else np.frombuffer(data, np.uint8)[:count]
    first -= (1 << 16) * (is_signed and first >= 1 << 15)
    return entries, first, max((1 << min(bits, 16)) - 1, int(entries.max()), 1)


def _looked_up(values: Array, entries: Array, first: int) -> Array:
    return np.asarray(entries[np.clip(values - first, 0, len(entries) - 1).astype(np.int32)], np.float64)


def icon(thumbnail: bytes) -> DataSet:
    """An item of Icon Image Sequence (PS3.3 C.7.6.1.1.6), which may be grey or have a palette."""
    picture: Image.Image = Image.open(io.BytesIO(thumbnail))
    picture.thumbnail((128, 128))
    is_grey = picture.mode == "L"
    picture = picture if is_grey else picture.quantize(256)
    shorts = {"SamplesPerPixel": 1, "Rows": picture.height, "Columns": picture.width, "PixelRepresentation": 0}
    shorts |= {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7}
    item: DataSet = {tags.named(keyword): ("US", number.to_bytes(2, "little")) for keyword, number in shorts.items()}
    item[tags.named("PhotometricInterpretation")] = ("CS", b"MONOCHROME2" if is_grey else b"PALETTE COLOR")
    item[tags.PIXEL_DATA] = ("OB", picture.tobytes())
    palette = np.array([*(picture.getpalette() or ()), *[0] * 768][:768], "<u2").reshape(256, 3) * 257
    for index, colour in enumerate(() if is_grey else ("Red", "Green", "Blue")):
        name = f"{colour}PaletteColorLookupTable"
        item[tags.named(f"{name}Descriptor")] = ("US", np.array([256, 0, 16], "<u2").tobytes())
        item[tags.named(f"{name}Data")] = ("OW", palette[:, index].tobytes())
    return item
