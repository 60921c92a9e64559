"""Which classes hold measurements, and what reads each."""

from collections.abc import Callable, Iterable
from functools import partial

from forum.imaging import kinds, values
from forum.imaging.dataset import DataSet
from forum.measurements.readers import content_tree, optics
from forum.measurements.readers.items import Item, Reading
from forum.measurements.readers.perimetry import Field

IOL_CLASS, FIELD_CLASS = kinds.STORAGE_ROOT + "78.8", kinds.STORAGE_ROOT + "80.1"
_EYE_MODALITIES = kinds.MODALITIES.keys() - {"DOC", "OT", "US", "GM", "XC"}


def _if_ophthalmic(root: Item, in_doubt: bool = False) -> Iterable[Reading]:
    modality = root.text("Modality")
    is_doubtful = modality in ("DOC", "OT", "") and not content_tree.names_a_site(root)
    is_ophthalmic = modality in _EYE_MODALITIES or content_tree.is_ophthalmic(root) or (in_doubt and is_doubtful)
    return content_tree.readings(root) if is_ophthalmic else ()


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
    **dict.fromkeys(("78.6", "79.1"), content_tree.readings),
    "104.1": partial(_if_ophthalmic, in_doubt=True),
    **dict.fromkeys(("88.22", "88.33", "88.34", "88.35"), _if_ophthalmic),
}
# Those that hold nothing but numbers.
DEVICE_CLASSES = frozenset(kinds.STORAGE_ROOT + number for number in _DEVICES)
READERS = {kinds.STORAGE_ROOT + number: reader for number, reader in {**_DEVICES, **_REPORTS}.items()}


def read(sop_class_uid: str, header: DataSet) -> list[Reading]:
    reader = READERS.get(sop_class_uid)
    root = Item.of(header)
    found = list(reader(root))[: content_tree.MAX_READINGS] if reader else []
    # In these classes the content's time is when measuring began, and the study may be far older.
    if sop_class_uid in DEVICE_CLASSES and (day := values.read_date(root.text("ContentDate"))):
        return [one._replace(at=day + (values.read_time(root.text("ContentTime")) or "")) for one in found]
    return found
