"""Turns a frame into a picture as it is meant to be seen (PS3.3 C.7.6.3 and C.11).

A frame's `look` is the attributes that say how to show it, such as its window, its palette and its pixel spacing.
"""

import io
from dataclasses import dataclass
from typing import Any, NamedTuple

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
# The range of values that is spread from black to white: its centre, its width, and the VOI LUT Function.
Window = tuple[float, float, str]

_IMAGE_GROUP = 0x0028
_PRESENTATION_SHAPE = tags.named("PresentationLUTShape")
_PER_FRAME_LOOKS = (
    tags.named("FrameVOILUTSequence"),
    tags.named("PixelValueTransformationSequence"),
    tags.named("PixelMeasuresSequence"),
)
_LARGEST_TABLE = 1 << 22
_ICON_SIZE = (128, 128)
_ICON_COLOURS = 256


@dataclass(frozen=True, slots=True)
class View:
    """The picture that is asked for: its format, size, region and window."""

    media_type: str = "image/jpeg"
    # The picture is scaled to fit this width and height.
    size: tuple[int, int] | None = None
    # Left, top, width and height in the source. A negative width or height flips, and zero means the rest.
    region: tuple[int, int, int, int] | None = None
    window: Window | None = None
    quality: int = 92
    # Gives the picture the proportions of what was imaged, and never enlarges it.
    is_preview: bool = False


class _LookupTable(NamedTuple):
    """A table that maps each pixel value to another, as a Modality LUT or a VOI LUT does."""

    entries: Array
    # The pixel value that the first entry is for.
    first_value: int
    largest_possible_entry: int


def looks_of(dataset: DataSet) -> list[DataSet]:
    """Return, for each frame, the attributes that say how to show it. One entry may stand for all frames.

    Their values are read into memory, so they outlive the file.
    """
    common = {
        tag: element for tag, element in dataset.items() if tag >> 16 == _IMAGE_GROUP or tag == _PRESENTATION_SHAPE
    }
    common = in_memory(common, _LARGEST_TABLE)
    looks = []
    described_frames = len(items(dataset, tags.named("PerFrameFunctionalGroupsSequence")))
    for index in range(max(1, described_frames)):
        own: DataSet = {}
        for tag in _PER_FRAME_LOOKS:
            group_items = functional_group(dataset, index, tag)
            if group_items:
                own |= in_memory(group_items[0], _LARGEST_TABLE)
        looks.append((common | own) if own else common)
    return looks


def render(data: bytes, layout: Layout, syntax: str, look: DataSet, view: View) -> bytes:
    """Turn one frame's stored bytes into the picture that `view` asks for. Raise `Undecodable` if that fails.

    A compressed frame is rendered in a helper process.
    """
    if layout.rows * layout.columns > MAX_PIXELS:
        raise Undecodable(f"It claims {layout.columns:,} by {layout.rows:,} pixels, which is too many to show.")
    run = guarded if syntaxes.is_native(syntax) else isolated
    return run(_render, data, layout, syntax, look, view)


def _render(data: bytes, layout: Layout, syntax: str, look: DataSet, view: View) -> bytes:
    """Decode a frame, bring it to 8-bit grey or sRGB, and encode the picture."""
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
    """Return whether the frame is grey, has more than 8 bits, and has no window or lookup table of its own.

    Such a frame would be stretched to its own range of values, which would make the frames of a scan differ.
    """
    has_table = items(look, tags.named("VOILUTSequence")) or items(look, tags.named("ModalityLUTSequence"))
    is_grey = layout.photometric_interpretation.startswith("MONOCHROME")
    return is_grey and layout.bits_stored > 8 and not has_table and not _own_window(look)


def window_for(data: bytes, layout: Layout, syntax: str, look: DataSet) -> Window:
    """Return a window from the frame's lowest value to its highest or, if it is blank, over all possible values."""
    run = guarded if syntaxes.is_native(syntax) else isolated
    array, _ = run(frames.decode, data, layout, syntax, as_rgb=False)
    low, high = sorted(_rescaled(np.array([np.nanmin(array), np.nanmax(array)], float), look))
    if low == high:
        low, high = sorted(_rescaled(np.array([0, (1 << layout.bits_stored) - 1], float), look))
    return (low + high) / 2, high - low, "LINEAR_EXACT"


def _rescaled(values: Array, look: DataSet) -> Array:
    """Apply Rescale Slope and Rescale Intercept. A slope that is missing or zero counts as 1."""
    slopes = numbers(look, tags.named("RescaleSlope"))
    intercepts = numbers(look, tags.named("RescaleIntercept"))
    slope = slopes[0] if slopes and slopes[0] != 0 else 1
    intercept = intercepts[0] if intercepts else 0
    return values * slope + intercept


def _in_srgb(picture: Image.Image, profile: bytes) -> Image.Image:
    """Convert a colour picture from its ICC profile to sRGB. With no usable profile, it stays as it is."""
    if not profile or picture.mode != "RGB":
        return picture
    try:
        return ImageCms.profileToProfile(picture, io.BytesIO(profile), ImageCms.createProfile("sRGB")) or picture
    except (ImageCms.PyCMSError, OSError):
        return picture


def encoded(picture: Image.Image, view: View) -> bytes:
    """Crop and scale a picture as `view` asks, and return it as a file of the view's media type."""
    if view.region:
        picture = _cropped(picture, *view.region)
    if view.size:
        box_width, box_height = view.size
        largest_scale = 1 if view.is_preview else 1e9
        scale = min(box_width / picture.width, box_height / picture.height, largest_scale)
        size = (max(1, round(picture.width * scale)), max(1, round(picture.height * scale)))
        picture = picture.resize(size, Image.Resampling.LANCZOS, reducing_gap=3)
    buffer = io.BytesIO()
    picture.save(buffer, MEDIA_TYPES[view.media_type], quality=view.quality, compress_level=1, subsampling=0)
    return buffer.getvalue()


def _cropped(picture: Image.Image, left: int, top: int, width: int, height: int) -> Image.Image:
    """Cut out a region. A negative width or height flips it, and zero takes all the rest."""
    if left >= picture.width or top >= picture.height:
        raise Undecodable("The region lies outside the image.")
    right = left + (abs(width) or picture.width)
    bottom = top + (abs(height) or picture.height)
    picture = picture.crop((left, top, min(right, picture.width), min(bottom, picture.height)))
    if width < 0:
        picture = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    if height < 0:
        picture = picture.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
    return picture


def _from_palette(array: Array, look: DataSet) -> Array:
    """Look each pixel up in the image's palette, and return 8-bit RGB."""
    tables = read_dataset(io.BytesIO(encoder.encode(look, syntaxes.EXPLICIT_LITTLE)), False, True)
    tables.set_original_encoding(False, True)
    colours = apply_color_lut(array, tables)[..., :3]
    # Some 16-bit tables hold 8-bit values.
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _grey(array: Array, layout: Layout, look: DataSet, window: Window | None) -> Array:
    """Map stored values to 8-bit grey: rescale them, apply the window, and invert them if the image asks for that."""
    low = float(np.nanmin(array))
    high = float(np.nanmax(array))
    # Each possible value is worked out once, which needs far less memory than each pixel.
    by_value = array.dtype.kind != "f" and high - low < 1 << 16
    values = np.arange(low, high + 1) if by_value else np.nan_to_num(array.astype(np.float32), nan=low)

    modality_table = _lookup_table(look, "ModalityLUTSequence", is_signed=bool(layout.pixel_representation))
    values = _looked_up(values, modality_table) if modality_table else _rescaled(values, look)
    shades = _shades(values, layout, look, window, is_blank=low == high)
    if ascii_text(look, _PRESENTATION_SHAPE) == "INVERSE" or layout.photometric_interpretation == "MONOCHROME1":
        shades = 1 - shades
    grey: Array = np.rint(np.clip(shades, 0, 1) * 255).astype(np.uint8)
    if not by_value:
        return grey
    indexes: Array = array.astype(np.int64 if array.itemsize > 2 else np.int32) - int(low)
    return np.asarray(grey[indexes])


def _shades(values: Array, layout: Layout, look: DataSet, window: Window | None, is_blank: bool) -> Array:
    """Map rescaled values to shades, where 0 is black and 1 is white.

    The first that applies is used: `window`, the image's own window, its VOI lookup table, the range of the stored bits
    if they are few or the frame is blank, and the range of the values themselves.
    """
    window = window or _own_window(look)
    if window:
        return _windowed(values, *window)
    is_signed = bool(layout.pixel_representation)
    table = _lookup_table(look, "VOILUTSequence", is_signed or values.min() < 0)
    if table:
        return _looked_up(values, table) / table.largest_possible_entry
    if layout.bits_stored == 8 and is_signed and values.min() >= -128 and values.max() < 128:
        return np.asarray((values + 128) / 255)
    levels = 1 << layout.bits_stored
    if (layout.bits_stored <= 8 or is_blank) and values.min() >= 0 and values.max() < levels:
        return np.asarray(values / (levels - 1))
    spread = float(values.max() - values.min()) or 1
    return np.asarray((values - values.min()) / spread)


def _own_window(look: DataSet) -> Window | None:
    """Return the first window that the image itself states, or None if it has no usable one."""
    centres = numbers(look, tags.named("WindowCenter"))
    widths = numbers(look, tags.named("WindowWidth"))
    if not centres or not widths or widths[0] <= 0:
        return None
    return centres[0], widths[0], ascii_text(look, tags.named("VOILUTFunction"))


def _windowed(values: Array, centre: float, width: float, function: str) -> Array:
    """Map the values inside a window to between 0 and 1, by the standard's formulas. The caller clips the others."""
    if function == "SIGMOID":
        return np.asarray(0.5 + np.tanh(2 * (values - centre) / width) / 2)
    if function != "LINEAR_EXACT" and width >= 1:
        centre -= 0.5
        width = max(width - 1, 1e-6)
    return (values - centre) / width + 0.5


def _lookup_table(look: DataSet, sequence: str, is_signed: bool) -> _LookupTable | None:
    """Read the first table in the sequence with this keyword. Return None if there is no usable one."""
    item = next(iter(items(look, tags.named(sequence))), {})
    descriptor = raw(item, tags.named("LUTDescriptor"))
    data = raw(item, tags.named("LUTData"))
    if len(descriptor) != 6 or len(data) < 2:
        return None
    count, first_value, bits = (int(number) for number in np.frombuffer(descriptor, "<u2"))
    if count == 0:
        count = 1 << 16  # The descriptor's 16 bits cannot hold this count.
    if is_signed and first_value >= 1 << 15:
        first_value -= 1 << 16
    has_wide_entries = len(data) >= 2 * count
    entries = np.frombuffer(data, "<u2", count) if has_wide_entries else np.frombuffer(data, np.uint8)[:count]
    largest_for_bits = (1 << min(bits, 16)) - 1
    return _LookupTable(entries, first_value, max(largest_for_bits, int(entries.max()), 1))


def _looked_up(values: Array, table: _LookupTable) -> Array:
    """Replace each value with its entry in the table. A value beyond either end gets the entry at that end."""
    indexes = np.clip(values - table.first_value, 0, len(table.entries) - 1).astype(np.int32)
    return np.asarray(table.entries[indexes], np.float64)


def icon(thumbnail: bytes) -> DataSet:
    """Turn a picture file into an item of Icon Image Sequence (PS3.3 C.7.6.1.1.6), in grey or with a palette."""
    picture: Image.Image = Image.open(io.BytesIO(thumbnail))
    picture.thumbnail(_ICON_SIZE)
    is_grey = picture.mode == "L"
    if not is_grey:
        picture = picture.quantize(_ICON_COLOURS)
    shorts = {
        "SamplesPerPixel": 1,
        "Rows": picture.height,
        "Columns": picture.width,
        "PixelRepresentation": 0,
        "BitsAllocated": 8,
        "BitsStored": 8,
        "HighBit": 7,
    }
    item: DataSet = {tags.named(keyword): ("US", number.to_bytes(2, "little")) for keyword, number in shorts.items()}
    item[tags.named("PhotometricInterpretation")] = ("CS", b"MONOCHROME2" if is_grey else b"PALETTE COLOR")
    item[tags.PIXEL_DATA] = ("OB", picture.tobytes())
    if not is_grey:
        item |= _palette_elements(picture)
    return item


def _palette_elements(picture: Image.Image) -> DataSet:
    """Return a picture's palette as DICOM's red, green and blue lookup tables, filled up with black."""
    size = 3 * _ICON_COLOURS
    samples = [*(picture.getpalette() or ()), *[0] * size][:size]
    # 257 stretches 8 bits to 16, since 255 times 257 is 65,535.
    palette = np.array(samples, "<u2").reshape(_ICON_COLOURS, 3) * 257
    # The number of entries, the first value that is mapped, and the bits of an entry.
    descriptor = np.array([_ICON_COLOURS, 0, 16], "<u2").tobytes()
    elements: DataSet = {}
    for index, colour in enumerate(("Red", "Green", "Blue")):
        name = f"{colour}PaletteColorLookupTable"
        elements[tags.named(f"{name}Descriptor")] = ("US", descriptor)
        elements[tags.named(f"{name}Data")] = ("OW", palette[:, index].tobytes())
    return elements
