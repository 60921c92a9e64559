import gzip
import io
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian
from pynetdicom.dsutils import encode

from dicomweb import compression
from dicomweb.multipart import Reader
from forum.archive.models import Instance, Patient
from forum.imaging import part10
from tests.support.objects import dataset, file_bytes, image, sibling
from tests.support.stored import all_files, put
from tests.support.stow import part, related


def post(api, body, path="", content_type="multipart/related; type=application/dicom; boundary=B", **headers):
    return api.generic("POST", f"/dicomweb/studies{path}", body, content_type, headers=headers)


def test_what_is_posted_comes_out_by_dimse_and_may_be_posted_again(web, device):
    instance = image(512, 700)
    for _ in range(2):
        (item,) = web.store_instances([instance]).ReferencedSOPSequence
        assert item.RetrieveURL.endswith(f"/series/{instance.SeriesInstanceUID}/instances/{instance.SOPInstanceUID}")
    assert device.fetch(instance).PixelData == instance.PixelData


def test_each_instance_gets_its_own_verdict(api):
    first = put(image())
    other_pixels, good = sibling(first, SOPInstanceUID=first.SOPInstanceUID), sibling(first)
    files = [file_bytes(other_pixels), b"not DICOM", file_bytes(image()), file_bytes(good)]
    answer = post(api, related(*files), f"/{first.StudyInstanceUID}")
    found = answer.json()
    assert answer.status_code == 202
    assert [item["00081197"]["Value"] for item in found["00081198"]["Value"]] == [[0x0111], [0xA900]]
    assert [len(found[tag]["Value"]) for tag in ("00081199", "0008119A")] == [1, 1]
    assert post(api, related(files[0])).status_code == 409


def test_a_worklist_entry_is_refused_as_no_storage_class(api):
    entry = dataset(PatientID="W1", ScheduledProcedureStepSequence=[dataset(Modality="OP")])
    file = part10.header("1.2.840.10008.5.1.4.31", "2.25.2", ExplicitVRLittleEndian) + encode(entry, False, True)
    answer = post(api, related(file))
    result = Dataset.from_json(answer.json())
    (failure,) = result.get("FailedSOPSequence") or result.OtherFailuresSequence
    assert (answer.status_code, failure.FailureReason, Patient.objects.count()) == (409, 0x0122, 0)


def test_a_cut_off_body_keeps_the_whole_parts_and_nothing_of_the_last(api):
    whole, cut = image(), image()
    # Without its pixels it would still parse.
    body = related(file_bytes(whole), file_bytes(cut), end=b"")[: -2 - 64 - 12]
    assert post(api, body).status_code == 202
    assert [row.uid for row in Instance.objects.all()] == [whole.SOPInstanceUID]
    assert not any(cut.SOPInstanceUID.encode() in path.read_bytes() for path in all_files())


@pytest.mark.parametrize(
    ("content_type", "status"),
    [
        ('multipart/related; type="application/dicom"; boundary="B"', 200),
        ("Multipart/Related;boundary=B", 200),
        ("multipart/related; boundary=other", 400),
        ("multipart/related", 400),
        ("multipart/form-data; boundary=B", 415),
    ],
)
def test_content_types(api, content_type, status):
    assert post(api, related(file_bytes(image())), content_type=content_type).status_code == status


def verdict(api, instance):
    """Store an instance by STOW, and return the status, the warning, and the values that were changed.

    It also checks that the Retrieve URLs work.
    """
    answer = post(api, related(file_bytes(instance)))
    result = Dataset.from_json(answer.json())
    (item,) = result.ReferencedSOPSequence
    assert [api.get(url).status_code for url in (result.RetrieveURL, item.RetrieveURL)] == [200, 200]
    changed = item.OriginalAttributesSequence[0].ModifiedAttributesSequence[0] if "WarningReason" in item else []
    return answer.status_code, item.get("WarningReason"), {element.keyword: element.value for element in changed}


def test_a_changed_uid_or_patient_gets_a_warning(api):
    first = put(image())
    stranger = sibling(first, PatientID="P2", PatientName="Other^Ann")
    taken = {"StudyInstanceUID": first.StudyInstanceUID, "SeriesInstanceUID": first.SeriesInstanceUID}
    assert verdict(api, stranger) == verdict(api, stranger) == (202, 0xB000, taken)
    assert verdict(api, image(SeriesInstanceUID=None)) == (202, 0xB000, {"SeriesInstanceUID": ""})
    assert verdict(api, image(StudyInstanceUID="1.2/3")) == (202, 0xB000, {"StudyInstanceUID": "1.2/3"})
    assert verdict(api, sibling(first, PatientName="MÜLLER^ZOË")) == (202, 0xB000, {"PatientName": "MÜLLER^ZOË"})
    assert verdict(api, sibling(first)) == verdict(api, sibling(first, PatientSex=None)) == (200, None, {})


def test_the_answer_comes_as_asked_or_nothing_is_stored(api):
    body = related(file_bytes(image()))
    assert post(api, body, accept="text/html").status_code == 406 and not Instance.objects.exists()
    answer = post(api, body, accept="application/dicom+xml")
    assert answer["Content-Type"] == "application/dicom+xml" and "ReferencedSOPSequence" in answer.text


@pytest.mark.parametrize(
    ("coding", "pack"),
    [
        ("gzip", gzip.compress),
        ("X-GZIP", lambda data: gzip.compress(data[:99]) + gzip.compress(data[99:])),
        ("deflate", zlib.compress),
        ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
def test_a_packed_body(api, coding, pack):
    first, second, third = (file_bytes(image(1100, 1000, PixelData=bytes(1_100_000))) for _ in range(3))
    assert post(api, pack(related(first)), content_encoding=coding).status_code == 200
    assert post(api, pack(second), content_type="application/dicom", content_encoding=coding).status_code == 200
    packed_part = part("application/dicom", pack(third), more_headers=f"Content-Encoding: {coding}\r\n")
    assert post(api, packed_part + b"--B--").status_code == 200
    assert {path.read_bytes() for path in all_files()} == {first, second, third}


def test_nothing_of_a_bad_packed_body_is_stored(api, monkeypatch):
    monkeypatch.setattr(compression, "INFLATED_ALLOWANCE", 1 << 20)
    body = related(file_bytes(image()), file_bytes(image()))
    packed = gzip.compress(body)
    wrong_checksum, too_large = packed[:-8] + bytes(4) + packed[-4:], gzip.compress(body + bytes(2 << 20))
    answers = [post(api, data, content_encoding="gzip") for data in (wrong_checksum, packed[:-9], body, too_large)]
    answers.append(post(api, packed, content_encoding="br"))
    assert [answer.status_code for answer in answers] == [400, 400, 400, 413, 415] and not all_files()


_TRICKY = st.lists(st.sampled_from([b"\r\n", b"--", b"\r\n--Bx", b"B", b"\r", b"data"]), max_size=8).map(b"".join)


@given(
    st.lists(_TRICKY.filter(lambda part: b"\n--B" not in (b"\n" + part).replace(b"--Bx", b"")), max_size=4),
    st.integers(1, 9),
)
def test_parts_come_back_wherever_the_stream_is_cut(parts, size):
    stream = io.BytesIO(related(*parts))
    reader = Reader(lambda _: stream.read(size), b"B")
    assert [b"".join(reader.body()) for _ in reader.parts()] == parts
