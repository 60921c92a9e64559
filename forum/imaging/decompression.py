"""Turns compressed pixel data into native pixel data."""

from typing import IO, Any

from numpy.typing import NDArray

from forum.imaging import frames, syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, FileSource, Source, items
from forum.imaging.errors import Undecodable
from forum.imaging.frames import Frames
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
    # Going from YBR to RGB rounds, so only images that were lossy anyway do.
    as_rgb = image.syntax in syntaxes.LOSSY_JPEG
    return isolated(frames.decode, image.read(source, index), image.layout, image.syntax, as_rgb)


def decompressed(dataset: DataSet, syntax: str, scratch: IO[bytes]) -> DataSet:
    """`dataset` with native pixels, which go into the empty file `scratch`."""
    result = {tag: element for tag, element in dataset.items() if tag not in _ONLY_WHEN_ENCAPSULATED}
    if any(_encapsulated(icon) for icon in items(dataset, _ICON)):
        del result[_ICON]  # Optional, and not allowed in this form beside native pixels.
    if not (pixel_data := _encapsulated(dataset)):
        if tags.named("PixelDataProviderURL") in dataset:
            raise Undecodable("The pixels are on another server.")
        return result
    image = Frames(dataset, syntax)
    if image.layout.bits * image.count > 8 * MAX_TOTAL_BYTES:
        raise Undecodable("The image is too large to be sent uncompressed.")
    try:
        for index in range(image.count):
            array, photometric = frame(image, pixel_data.source, index)
            scratch.write(array.tobytes())
        scratch.flush()
    except OSError as error:
        raise Undecodable(f"The decompressed pixels cannot be written: {error.strerror}.") from None
    pixels = FileSource(scratch.fileno())
    result[tags.PIXEL_DATA] = ("OW" if array.itemsize > 1 else "OB", Bulk(pixels, 0, pixels.size))
    result[tags.named("PhotometricInterpretation")] = ("CS", photometric.encode())
    result[tags.named("BitsAllocated")] = ("US", (array.itemsize * 8).to_bytes(2, "little"))
    if image.layout.samples_per_pixel > 1:
        result[tags.named("PlanarConfiguration")] = ("US", bytes(2))
    if syntax in syntaxes.LOSSY_JPEG:
        result[tags.named("LossyImageCompression")] = ("CS", b"01")
    return result


def _encapsulated(dataset: DataSet) -> Bulk | None:
    value = dataset.get(tags.PIXEL_DATA, ("", b""))[1]
    return value if isinstance(value, Bulk) and value.encapsulated else None
