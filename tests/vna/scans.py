"""Scans with private blocks, what a VNA may do to them, and how they stand here."""

from forum.archive.storage import nearline
from tests.support.objects import dataset, image, noise
from tests.support.stored import row_of
from vna.models import Copy

SCAN, SCANS = 0x00731010, 0x00731020


def oct_scan(is_nested=False, **values):
    """Return an image with 200 kB in a private block."""
    one = image(**values)
    one.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
    holder = one
    if is_nested:
        holder = dataset()
        holder.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
        one.add_new(SCANS, "SQ", [holder])
    holder.add_new(SCAN, "OB", noise.randbytes(200_000))
    return one


def holder_of_scan(one):
    return one[SCANS][0] if SCANS in one else one


def cut_short(one):
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100_000]


def cut_to_a_stump(one):
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100]


def dropped(one):
    del holder_of_scan(one)[SCAN]


def flipped(one):
    holder_of_scan(one)[SCAN].value = b"??" + holder_of_scan(one)[SCAN].value[2:]


def open_it(one):
    with nearline.opened(row_of(one)):
        pass


def state():
    return Copy.objects.get().state
