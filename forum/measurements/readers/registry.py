"""Lists the SOP classes that hold measurements, and the reader for each."""

from collections.abc import Callable, Iterable
from functools import partial

from forum.imaging import kinds, values
from forum.imaging.dataset import DataSet
from forum.measurements.readers import content_tree, optics
from forum.measurements.readers.items import Item, Reading
from forum.measurements.readers.perimetry import Field

IOL_CLASS = kinds.STORAGE_ROOT + "78.8"
FIELD_CLASS = kinds.STORAGE_ROOT + "80.1"
_EYE_MODALITIES = kinds.MODALITIES.keys() - {"DOC", "OT", "US", "GM", "XC"}


def _read_if_ophthalmic(root: Item, in_doubt: bool = False) -> Iterable[Reading]:
    """Return the numbers in a general report, if its modality or its content shows that it is about the eye.

    With `in_doubt`, also return those of a report that names neither a specific modality nor a site.
    """
    modality = root.text("Modality")
    is_doubtful = modality in ("DOC", "OT", "") and not content_tree.names_a_site(root)
    is_ophthalmic = modality in _EYE_MODALITIES or content_tree.is_ophthalmic(root) or (in_doubt and is_doubtful)
    return content_tree.readings(root) if is_ophthalmic else ()


# Both tables go by the end of the SOP Class UID, after `kinds.STORAGE_ROOT`.
_DEVICES: dict[str, Callable[[Item], Iterable[Reading]]] = {
    "78.1": partial(optics.refraction, pattern="{}LensSequence", method="Lensometry"),
    "78.2": partial(optics.refraction, pattern="Autorefraction{}EyeSequence", method="Autorefraction"),
    "78.3": optics.keratometry,
    "78.4": partial(optics.refraction, pattern="SubjectiveRefraction{}EyeSequence", method="Subjective refraction"),
    "78.5": optics.acuity,
    "78.7": optics.axial,
    "78.8": optics.lens_calculations,
    "80.1": lambda root: Field(root).readings(),
}
_REPORTS: dict[str, Callable[[Item], Iterable[Reading]]] = {
    # The spectacle prescription, and the macular grid.
    **dict.fromkeys(("78.6", "79.1"), content_tree.readings),
    # A PDF.
    "104.1": partial(_read_if_ophthalmic, in_doubt=True),
    # General structured reports.
    **dict.fromkeys(("88.22", "88.33", "88.34", "88.35"), _read_if_ophthalmic),
}
# The classes that hold nothing but numbers.
DEVICE_CLASSES = frozenset(kinds.STORAGE_ROOT + number for number in _DEVICES)
READERS = {kinds.STORAGE_ROOT + number: reader for number, reader in {**_DEVICES, **_REPORTS}.items()}


def read(sop_class_uid: str, header: DataSet) -> list[Reading]:
    """Return the readings in a header. A class without a reader has none."""
    reader = READERS.get(sop_class_uid)
    root = Item.of(header)
    readings = list(reader(root))[: content_tree.MAX_READINGS] if reader else []
    if sop_class_uid not in DEVICE_CLASSES:
        return readings
    # In these classes the content's time is when measuring began, and the study may be far older.
    day = values.read_date(root.text("ContentDate"))
    if not day:
        return readings
    time = values.read_time(root.text("ContentTime")) or ""
    return [reading._replace(at=day + time) for reading in readings]
