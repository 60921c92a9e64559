"""Files for a link station, and what became of them."""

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
    Image.effect_noise((64, 48), 40).convert("RGB").point(lambda v: v if colour == "red" else 255 - v).save(
        buffer := io.BytesIO(), form
    )
    return buffer.getvalue()


def drop(station, **named):
    """Gives the keys of the files that are ready."""
    for name, data in named.items():
        Path(station.folder, ".".join(name.rsplit("_", 1))).write_bytes(data)
    folders.scan(station)
    return list(File.objects.filter(state="ready").values_list("pk", flat=True))


def kept(station):
    found = (path.relative_to(station.folder) for path in Path(station.folder).rglob("*") if path.is_file())
    return sorted(str(path).replace(f"{timezone.localdate():%Y%m%d}", "DAY") for path in found)


def order(patient=None, **values):
    usual = {"modality": "OP", "description": "Cornea", "code": "SL", "requesting_physician": "Doe^Jo"}
    return orders.place(patient or register(), usual | orders.moment(timezone.now()) | values, TESTER)


def stored():
    return [dcmread(location(one.path)) for one in Instance.objects.order_by("pk")]
