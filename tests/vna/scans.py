"""Builds scans with private blocks, damages them as a VNA might, and looks up their state in the archive."""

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
    """Return the data set that holds the private block: the object itself, or the item nested in it."""
    return one[SCANS][0] if SCANS in one else one


def cut_short(one):
    """Cut the private block to half its length."""
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100_000]


def cut_to_a_stump(one):
    """Cut the private block to 100 bytes."""
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100]


def dropped(one):
    """Remove the private block."""
    del holder_of_scan(one)[SCAN]


def flipped(one):
    """Overwrite the first two bytes of the private block."""
    holder_of_scan(one)[SCAN].value = b"??" + holder_of_scan(one)[SCAN].value[2:]


def open_it(one):
    """Open the instance's file, which fetches it back from the VNA if it has been offloaded."""
    with nearline.opened(row_of(one)):
        pass


def state():
    """Return the offloading state of the only instance."""
    return Copy.objects.get().state
