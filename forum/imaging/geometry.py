"""How large an image's pixels are, and where its B-scans lie on their fundus image."""

from forum.imaging import kinds, tags
from forum.imaging.dataset import DataSet, ascii_text, functional_group, items, numbers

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
