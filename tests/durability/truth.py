"""What the simulation knows of each object, whatever the archive believes."""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

from tests.support.objects import dataset, image, noise

PATIENTS = {"P1": "Müller^Zoë", "P2": "Okafor^Ada", "P3": "Lindqvist^Nils"}
KINDS = ["image", "image", "image", "scan", "nested scan", "scan without pixels", "reading"]
PRIVATE_CREATOR, SCAN, SCANS = 0x00730010, 0x00731010, 0x00731020
SCAN_SIZE = 200_000

FILED, IN_BIN, PURGED = "filed", "in the bin", "purged"
# None of a recovery's sources had it.
FORGOTTEN = "forgotten"


class Content(NamedTuple):
    """All that must never change in an object. Its patient and eye may be corrected."""

    uid: str
    pixels: bytes | None
    scan: bytes | None
    reading: str | None

    def __repr__(self):
        return f"Content({self.uid})"


@dataclass(repr=False)
class Acknowledged:
    """An object that the archive has acknowledged, as its device last sent it and as staff have filed it."""

    kind: str
    dataset: object
    patient_id: str
    eye: str
    place: str = FILED
    is_corrected: bool = False
    # Its file was damaged or lost here, and nobody has sent it again since.
    is_harmed: bool = False

    @property
    def uid(self):
        return self.dataset.SOPInstanceUID

    @property
    def content(self):
        return content_of(self.dataset)

    def __repr__(self):
        return f"<{self.kind} {self.uid} of {self.patient_id}, eye {self.eye}, {self.place}, harmed: {self.is_harmed}>"


def make(kind, patient_id, eye):
    """Return a new object of one of the `KINDS`, for this patient and eye."""
    values = {"PatientID": patient_id, "PatientName": PATIENTS[patient_id], "ImageLaterality": eye}
    if kind in ("scan without pixels", "reading"):
        values["PixelData"] = None
    if kind == "reading":
        values["ImageComments"] = noise.randbytes(8).hex()
    made = image(**values)
    if "scan" in kind:
        made.add_new(PRIVATE_CREATOR, "LO", "SYNTHETIC SCANNER")
        if kind == "nested scan":
            made.add_new(SCANS, "SQ", [dataset()])
        holder_of_scan(made).add_new(PRIVATE_CREATOR, "LO", "SYNTHETIC SCANNER")
        holder_of_scan(made).add_new(SCAN, "OB", noise.randbytes(SCAN_SIZE))
    return made


def holder_of_scan(one):
    """Return the data set that holds the private block: the object itself, or the item nested in it."""
    return one[SCANS][0] if SCANS in one else one


def content_of(one):
    scan = holder_of_scan(one).get(SCAN)
    return Content(one.SOPInstanceUID, one.get("PixelData"), scan.value if scan else None, one.get("ImageComments"))


def with_other_content(one):
    """Return another object with the same UIDs and patient. Only its pixels differ, if it has any."""
    other = deepcopy(one)
    if "PixelData" in other:
        other.PixelData = noise.randbytes(len(other.PixelData))
    elif SCAN in other:
        other[SCAN].value = noise.randbytes(SCAN_SIZE)
    else:
        other.ImageComments = noise.randbytes(8).hex()
    return other
