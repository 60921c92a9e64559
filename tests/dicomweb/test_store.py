import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicomweb.multipart import Reader
from forum.archive.models import Instance
from tests.support.objects import file_bytes, image, sibling
from tests.support.stored import all_files, put
from tests.support.stow import related


def post(api, body, path="", content_type="multipart/related; type=application/dicom; boundary=B"):
    return api.generic("POST", f"/dicomweb/studies{path}", body, content_type)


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


_TRICKY = st.lists(st.sampled_from([b"\r\n", b"--", b"\r\n--Bx", b"B", b"\r", b"data"]), max_size=8).map(b"".join)


@given(
    st.lists(_TRICKY.filter(lambda part: b"\n--B" not in (b"\n" + part).replace(b"--Bx", b"")), max_size=4),
    st.integers(1, 9),
)
def test_parts_come_back_wherever_the_stream_is_cut(parts, size):
    stream = io.BytesIO(related(*parts))
    reader = Reader(lambda _: stream.read(size), b"B")
    assert [b"".join(reader.body()) for _ in reader.parts()] == parts
