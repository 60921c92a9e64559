"""Turns compressed pixel data into native pixel data, which is DICOM's word for uncompressed."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from forum.imaging import colours, frames, syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, FileSource, Source, items
from forum.imaging.errors import Undecodable
from forum.imaging.frames import Frames, Layout
from forum.imaging.isolation import isolated

# The length field of Pixel Data has 32 bits.
MAX_TOTAL_BYTES = 0xFFFFFFFE

_ICON = tags.named("IconImageSequence")
_ONLY_WHEN_ENCAPSULATED = {
    tags.named("ExtendedOffsetTable"),
    tags.named("ExtendedOffsetTableLengths"),
    tags.named("EncapsulatedPixelDataValueTotalLength"),
}


def frame(image: Frames, source: Source, index: int) -> tuple[NDArray[Any], str]:
    """Decode one frame in a helper process. Return its pixels, and the photometric interpretation that they have."""
    # Going from YBR to RGB rounds, so only images that were lossy anyway do. Partial range has no other native form.
    as_rgb = image.syntax in syntaxes.LOSSY_JPEG or "PARTIAL" in image.layout.photometric_interpretation
    return isolated(frames.decode, image.read(source, index), image.layout, image.syntax, as_rgb)


def frame_as_described(image: Frames, source: Source, index: int) -> bytes:
    """Return one frame uncompressed, in the colours and the order of samples that the stored header describes.

    This is for a reader who has only that header, as `frames.corrected` amends it.
    """
    return isolated(_decode_as_described, image.read(source, index), image.layout, image.syntax)


def _decode_as_described(data: bytes, layout: Layout, syntax: str) -> bytes:
    """Decode a frame, and bring it into the colours and the order of samples of its corrected layout."""
    layout = frames.corrected(layout, syntax)
    array, space = frames.decode(data, layout, syntax, as_rgb=False)
    array = colours.converted(array, space, colours.space_of(layout.photometric_interpretation), layout.bits_stored)
    if array.ndim == 3 and layout.photometric_interpretation.endswith("_422"):
        array = colours.subsampled(array)
    elif array.ndim == 3 and layout.planar_configuration:
        array = np.moveaxis(array, -1, 0)
    return _packed(array, layout)


def _packed(array: NDArray[Any], layout: Layout) -> bytes:
    """Return the pixels as bytes. Pixels of a single bit go eight to a byte."""
    if layout.bits_allocated == 1:
        return np.packbits(array, bitorder="little").tobytes()
    return array.tobytes()


def joined(native_frames: Iterable[bytes], layout: Layout) -> Iterator[bytes]:
    """Join uncompressed frames into the value of Pixel Data, and yield it in chunks.

    In that value, a frame of single bits starts right after the last bit of the one before, even inside a byte.
    """
    if layout.bits % 8 == 0:
        yield from native_frames
        return
    left_over = np.empty(0, np.uint8)
    for data in native_frames:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=layout.bits, bitorder="little")
        bits = np.concatenate([left_over, bits])
        in_whole_bytes, left_over = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(in_whole_bytes, bitorder="little").tobytes()
    yield np.packbits(left_over, bitorder="little").tobytes()


def decompressed(dataset: DataSet, syntax: str, scratch: IO[bytes]) -> DataSet:
    """Return a copy of the data set with uncompressed pixels. Raise `Undecodable` if that cannot be done.

    The pixels are written to the empty file `scratch`, which must stay open while the copy is in use.
    """
    result = {tag: element for tag, element in dataset.items() if tag not in _ONLY_WHEN_ENCAPSULATED}
    if any(_compressed_pixels(icon) for icon in items(dataset, _ICON)):
        del result[_ICON]  # Optional, and not allowed in this form beside native pixels.
    pixel_data = _compressed_pixels(dataset)
    if not pixel_data:
        if tags.named("PixelDataProviderURL") in dataset:
            raise Undecodable("The pixels are on another server.")
        return result
    image = Frames(dataset, syntax)
    if image.layout.bits * image.count > 8 * MAX_TOTAL_BYTES:
        raise Undecodable("The image is too large to be sent uncompressed.")
    photometric = ""

    def native_frames() -> Iterator[bytes]:
        nonlocal photometric
        for index in range(image.count):
            array, photometric = frame(image, pixel_data.source, index)
            yield _packed(array, image.layout)

    try:
        scratch.writelines(joined(native_frames(), image.layout))
        scratch.flush()
    except OSError as error:
        raise Undecodable(f"The decompressed pixels cannot be written: {error.strerror}.") from None
    pixels = FileSource(scratch.fileno())
    result[tags.PIXEL_DATA] = ("OW" if image.layout.bits_allocated > 8 else "OB", Bulk(pixels, 0, pixels.size))
    result[tags.named("PhotometricInterpretation")] = ("CS", photometric.encode())
    if image.layout.samples_per_pixel > 1:
        result[tags.named("PlanarConfiguration")] = ("US", bytes(2))
    if syntax in syntaxes.LOSSY_JPEG:
        result[tags.named("LossyImageCompression")] = ("CS", b"01")
    return result


def _compressed_pixels(dataset: DataSet) -> Bulk | None:
    """Return the pixel data if there is any and it is compressed."""
    _, value = dataset.get(tags.PIXEL_DATA, ("", b""))
    return value if isinstance(value, Bulk) and value.encapsulated else None
