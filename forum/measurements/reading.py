"""Which classes hold measurements, and what reads each."""

from collections.abc import Callable, Iterable
from functools import partial

from forum.imaging import kinds
from forum.imaging.dataset import DataSet
from forum.measurements import content_tree, optics
from forum.measurements.items import Item, Reading
from forum.measurements.perimetry import Field

IOL_CLASS, FIELD_CLASS = kinds.STORAGE_ROOT + "78.8", kinds.STORAGE_ROOT + "80.1"


def _if_ophthalmic(root: Item) -> Iterable[Reading]:
    is_ophthalmic = root.text("Modality") in ("OP", "OPT", "OPM", "OPV", "OAM") or content_tree.is_ophthalmic(root)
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
_REPORTS = {
    **dict.fromkeys(("78.6", "79.1", "104.1"), content_tree.readings),
    **dict.fromkeys(("88.22", "88.33", "88.34", "88.35"), _if_ophthalmic),
}
# Those that hold nothing but numbers.
DEVICE_CLASSES = frozenset(kinds.STORAGE_ROOT + number for number in _DEVICES)
READERS = {kinds.STORAGE_ROOT + number: reader for number, reader in {**_DEVICES, **_REPORTS}.items()}


def read(sop_class_uid: str, header: DataSet) -> list[Reading]:
    reader = READERS.get(sop_class_uid)
    return list(reader(Item.of(header)))[: content_tree.MAX_READINGS] if reader else []
