import struct
import zlib

import numpy as np
import pytest
from pydicom import dcmread

from forum.archive import secondary_capture
from forum.archive.errors import Duplicate
from forum.archive.identity import reassignment
from forum.archive.ingest import Intake
from forum.archive.models import Instance
from forum.archive.querying import search
from tests.support.objects import pdf_bytes
from tests.support.stored import TESTER, location, register


def take(data, patient, **details):
    return secondary_capture.store(
        data, "file", secondary_capture.Details(patient, **details), Intake(TESTER, "identical")
    )


def test_16_bit_colour_keeps_every_level(archive):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    levels = np.arange(0, 4 * 5 * 3 * 1001, 1001, dtype=">u2").reshape(4, 5, 3)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in levels))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 5, 4, 16, 2, 0, 0, 0))
    take(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", rows) + chunk(b"IEND", b""), register())
    assert (dcmread(location(Instance.objects.get().path)).pixel_array == levels).all()


def test_importing_again_reverses_no_correction_and_hides_no_other_eye(archive):
    data, zoe = pdf_bytes(["red"]), register()
    take(data, zoe, eye="R")
    with pytest.raises(Duplicate, match="not as this eye"):
        take(data, zoe, eye="L")
    reassignment.reassign(zoe, [Instance.objects.get().pk], reassignment.Destination(register(patient_id="P2")), TESTER)
    with pytest.raises(Duplicate, match="reassigned"):
        take(data, zoe)


@pytest.mark.parametrize("typed", ["山田太郎", "mrn-a", "14 Feb 1960 taro"])
def test_a_patient_is_found_as_people_type(archive, typed):
    patient = register(patient_id="MRN-ABC", name="Yamada^Taro=山田^太郎")
    assert list(search.patients(typed)) == [patient]
