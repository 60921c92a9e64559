"""Puts files into a link station's folder, and looks at what became of them."""

import io
from pathlib import Path

from django.utils import timezone
from PIL import Image
from pydicom import dcmread

from dimse_gateway.link import folders
from dimse_gateway.link.models import File
from forum.archive.models import Instance
from tests.support.stored import TESTER, location, register
from worklist import orders


def picture(form="JPEG", colour="red"):
    """Return a small image file of noise, in this format. Any colour but "red" inverts it."""
    Image.effect_noise((64, 48), 40).convert("RGB").point(lambda v: v if colour == "red" else 255 - v).save(
        buffer := io.BytesIO(), form
    )
    return buffer.getvalue()


def drop(station, **named):
    """Write files into the station's folder, scan it, and return the primary keys of all files that are ready.

    An argument such as `a_jpg` becomes the file `a.jpg`.
    """
    for name, data in named.items():
        Path(station.folder, ".".join(name.rsplit("_", 1))).write_bytes(data)
    folders.scan(station)
    return list(File.objects.filter(state="ready").values_list("pk", flat=True))


def kept(station):
    """Return the paths of the files below the station's folder, with "DAY" in place of today's date."""
    found = (path.relative_to(station.folder) for path in Path(station.folder).rglob("*") if path.is_file())
    return sorted(str(path).replace(f"{timezone.localdate():%Y%m%d}", "DAY") for path in found)


def order(patient=None, **values):
    """Place an order for photographs now, for a newly registered patient unless one is given."""
    usual = {"modality": "OP", "description": "Cornea", "code": "SL", "requesting_physician": "Doe^Jo"}
    return orders.place(patient or register(), usual | orders.moment(timezone.now()) | values, TESTER)


def stored():
    """Return the data set of every instance in the archive, oldest first."""
    return [dcmread(location(one.path)) for one in Instance.objects.order_by("pk")]
