"""How large an image's pixels are, and where its B-scans lie on their fundus image."""

import math

from forum.imaging import kinds, tags
from forum.imaging.dataset import DataSet, ascii_text, functional_group, items, numbers, unsigned_short

# Beyond this many degrees the retina's curve makes a flat ruler wrong.
WIDEST_FLAT_FIELD = 60

_SPACING = tags.named("PixelSpacing")
_LOCATION = tags.named("OphthalmicFrameLocationSequence")
# A scan line with many more points is thinned out to about this many.
_ENOUGH_POINTS = 100
_WIDE_FIELD_CLASSES = (kinds.STORAGE_ROOT + "77.1.5.5", kinds.STORAGE_ROOT + "77.1.5.6")


def spacing(header: DataSet, index: int) -> list[float] | None:
    """Return the width and the height of one frame's pixels in millimetres, or None if the header does not say."""
    for item in (*functional_group(header, index, tags.named("PixelMeasuresSequence")), header):
        stated = numbers(item, _SPACING)
        if len(stated) == 2 and min(stated) > 0:
            # DICOM states the distance between rows first.
            height, width = stated
            return [width, height]
    return None


def is_wide_field(header: DataSet) -> bool:
    """Return whether the image shows so much of the curved retina that a flat ruler would be wrong on it."""
    degrees = numbers(header, tags.named("HorizontalFieldOfView"))
    return ascii_text(header, tags.SOP_CLASS_UID) in _WIDE_FIELD_CLASSES or max(degrees, default=0) > WIDEST_FLAT_FIELD


def _locations(header: DataSet, index: int) -> list[DataSet]:
    """Return the items that say where a frame lies on other images: the frame's own, else the whole image's."""
    return functional_group(header, index, _LOCATION) or items(header, _LOCATION)


def fundus_uids(header: DataSet) -> list[str]:
    """Return the instance UIDs of the fundus images on which a scan locates its first frame."""
    return [ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID) for item in _locations(header, 0)]


def scan_line(header: DataSet, index: int, fundus_uid: str) -> list[list[float]]:
    """Return the path of one frame on a fundus image, as points of x and y (PS3.3 C.8.17.10.1).

    A transverse frame gives the outline of its rectangle. The list is empty if the frame is not located on that image.
    """
    for item in _locations(header, index):
        if ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID) == fundus_uid:
            coordinates = numbers(item, tags.named("ReferenceCoordinates"))
            points = [[column, row] for row, column in zip(coordinates[::2], coordinates[1::2], strict=False)]
            if ascii_text(item, tags.named("OphthalmicImageOrientation")) == "TRANSVERSE" and len(points) == 2:
                (left, top), (right, bottom) = points
                return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
            step = max(1, len(points) // _ENOUGH_POINTS)
            return points[::step]
    return []


def runs_sideways(header: DataSet) -> bool:
    """Return whether a B-scan runs from side to side, so that the other eye's is its mirror image.

    A vertical or a circular one does not. A scan that does not say is taken to be horizontal, as most are.
    """
    for uid in fundus_uids(header)[:1]:
        line = scan_line(header, 0, uid)
        if line:
            width = max(x for x, _ in line) - min(x for x, _ in line)
            height = max(y for _, y in line) - min(y for _, y in line)
            return width > 2 * height
    for plane in functional_group(header, 0, tags.named("PlaneOrientationSequence")):
        directions = numbers(plane, tags.named("ImageOrientationPatient"))
        if directions:
            return abs(directions[0]) > 0.5
    return True


def pixel_shape(header: DataSet, index: int) -> float:
    """Return how many times as wide as high one frame's pixels are. They are square unless the header says not."""
    stated = spacing(header, index)
    if stated:
        return stated[0] / stated[1]
    ratio = numbers(header, tags.named("PixelAspectRatio"))
    # DICOM states the height first.
    return ratio[1] / ratio[0] if len(ratio) == 2 and min(ratio) > 0 else 1


def length(header: DataSet, index: int, ends: list[list[float]]) -> str:
    """Return the distance between two points, given as fractions of a frame, such as "2.96 mm" or "40 pixels"."""
    (x1, y1), (x2, y2) = ends
    columns, rows = pixel_counts(header)
    stated = spacing(header, index)
    across, down = stated or (1, 1)
    distance = math.hypot((x2 - x1) * columns * across, (y2 - y1) * rows * down)
    if not stated:
        return f"{distance:.0f} pixels"
    return f"{distance * 1000:.0f} µm" if distance < 1 else f"{distance:.2f} mm"


def pixel_counts(header: DataSet) -> tuple[int, int]:
    """Return the numbers of columns and rows, which are 0 if the header has none."""
    return unsigned_short(header, tags.named("Columns")) or 0, unsigned_short(header, tags.named("Rows")) or 0
