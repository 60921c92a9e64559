"""How large an image's pixels are, and where its B-scans lie on their fundus image."""

from forum.imaging import kinds, tags
from forum.imaging.dataset import DataSet, ascii_text, functional_group, items, numbers

# Beyond this many degrees the retina's curve makes a flat ruler wrong.
WIDEST_FLAT_FIELD = 60

_SPACING, _LOCATION = tags.named("PixelSpacing"), tags.named("OphthalmicFrameLocationSequence")
_WIDE_FIELD_CLASSES = (kinds.STORAGE_ROOT + "77.1.5.5", kinds.STORAGE_ROOT + "77.1.5.6")


def spacing(header: DataSet, index: int) -> list[float] | None:
    """Millimetres across and down. DICOM states the rows' first."""
    for item in (*functional_group(header, index, tags.named("PixelMeasuresSequence")), header):
        if len(found := numbers(item, _SPACING)) == 2 and min(found) > 0:
            return found[::-1]
    return None


def is_wide_field(header: DataSet) -> bool:
    degrees = numbers(header, tags.named("HorizontalFieldOfView"))
    return ascii_text(header, tags.SOP_CLASS_UID) in _WIDE_FIELD_CLASSES or max(degrees, default=0) > WIDEST_FLAT_FIELD


def _locations(header: DataSet, index: int) -> list[DataSet]:
    return functional_group(header, index, _LOCATION) or items(header, _LOCATION)


def fundus_uids(header: DataSet) -> list[str]:
    return [ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID) for item in _locations(header, 0)]


def scan_line(header: DataSet, index: int, fundus_uid: str) -> list[list[float]]:
    """Points as x and y (PS3.3 C.8.17.10.1). A transverse frame is the outline of its rectangle."""
    for item in _locations(header, index):
        if ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID) == fundus_uid:
            found = numbers(item, tags.named("ReferenceCoordinates"))
            points = [[column, row] for row, column in zip(found[::2], found[1::2], strict=False)]
            if ascii_text(item, tags.named("OphthalmicImageOrientation")) == "TRANSVERSE" and len(points) == 2:
                (left, top), (right, bottom) = points
                return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
            return points[:: max(1, len(points) // 100)]
    return []
