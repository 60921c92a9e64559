import io

import numpy as np
import pytest
from PIL import Image
from pydicom import Dataset, dcmread
from pydicom.encaps import encapsulate
from pydicom.uid import MPEG4HP41, JPEG2000Lossless, JPEGLSLossless

from forum.archive.identity import corrections
from forum.archive.models import Thumbnail
from forum.imaging.dataset import FileSource
from tests.support.objects import image, pdf_document, sibling
from tests.support.stored import TESTER, damage, patient_of, put
from tests.support.stow import uids_of, url_of

AS_STORED = (("application/dicom", "*"),)


def compressed(frames=3):
    instance = image(16, 16, frames)
    plain = instance.PixelData
    instance.compress(JPEGLSLossless, generate_instance_uid=False)
    return instance, plain


def test_a_study_comes_under_the_current_name(web):
    first = image()
    put(first, sibling(first))
    corrections.edit(patient_of(first), {"name": "Παππά^Ζωή"}, TESTER)
    found = web.retrieve_study(first.StudyInstanceUID)
    assert [one.PatientName for one in found] == ["Παππά^Ζωή"] * 2 and found[0].PixelData == first.PixelData
    described = web.retrieve_series_metadata(*uids_of(first)[:2])[0]
    assert Dataset.from_json(described, lambda *_: b"").PatientName == "Παππά^Ζωή"
    assert web.retrieve_bulkdata(described["7FE00010"]["BulkDataURI"]) == [first.PixelData]


def test_transfer_syntaxes_are_negotiated(web, api):
    instance, plain = compressed()
    named = uids_of(put(instance))
    assert web.retrieve_instance(*named, media_types=AS_STORED).PixelData == instance.PixelData
    assert web.retrieve_instance(*named, media_types=("application/dicom",)).PixelData == plain
    assert web.retrieve_instance_frames(*named, [3, 1], ("application/octet-stream",)) == [plain[512:], plain[:256]]
    assert web.retrieve_instance_frames(*named, [2], ("image/jls",))[0][:2] == b"\xff\xd8"
    lossy = "multipart/related; type=application/dicom; transfer-syntax=1.2.840.10008.1.2.4.50"
    assert api.get(url_of(instance), headers={"Accept": lossy}).status_code == 406
    assert [api.get(url_of(instance, f"/frames/{n}")).status_code for n in ("4", "0")] == [404, 400]


def test_one_frame_is_read_without_the_cube(api, monkeypatch):
    cube, sizes, read = put(image(512, 512, 40)), [], FileSource.read
    monkeypatch.setattr(FileSource, "read", lambda source, at, length: sizes.append(length) or read(source, at, length))
    assert cube.PixelData[-512 * 512 :] in api.get(url_of(cube, "/frames/40")).getvalue()
    assert sum(sizes) < 2 * 512 * 512


def test_etags_change_with_a_correction(api):
    instance = put(image())
    url = url_of(instance, "/metadata")
    first = api.get(url)
    again = {"If-None-Match": first["ETag"]}
    assert first["Cache-Control"].startswith("private") and api.get(url, headers=again).status_code == 304
    corrections.edit(patient_of(instance), {"name": "New^Name"}, TESTER)
    assert api.get(url, headers=again).status_code == 200


def test_an_instance_is_not_served_under_another_study(api):
    instance, other = put(image()), put(image(PatientID="P2"))
    instance.StudyInstanceUID = other.StudyInstanceUID
    for rest in ("", "/metadata", "/frames/1", "/rendered", "/thumbnail", "/bulk/7FE00010"):
        assert api.get(url_of(instance, rest)).status_code == 404


def test_a_damaged_file_is_not_served(api):
    damage(instance := put(image()))
    assert [api.get(url_of(instance, rest)).status_code for rest in ("", "/frames/1", "/thumbnail")] == [503] * 3
    assert not Thumbnail.objects.exists()


@pytest.mark.parametrize(
    "values",
    [
        {"syntax": JPEG2000Lossless, "PixelData": encapsulate([b"scrambled!"])},
        {"Rows": 65535, "Columns": 65535},
        {"Rows": 9},
        {"PixelData": None},
    ],
)
def test_what_cannot_be_decoded_gets_a_clear_status_and_is_still_returned(api, values):
    instance = put(image(**values))
    assert [api.get(url_of(instance, rest)).status_code for rest in ("/rendered", "/thumbnail")] == [406, 406]
    found = dcmread(io.BytesIO(api.get(url_of(instance), headers={"Accept": "application/dicom"}).getvalue()))
    assert found.get("PixelData") == instance.get("PixelData")


def test_rendering_options(web, api):
    instance = put(image(2, 2, PixelData=bytes([0, 100, 150, 200])))

    def shown(rest):
        return np.asarray(Image.open(io.BytesIO(api.get(rest).content))).tolist()

    assert shown(url_of(instance, "/rendered?accept=image/png&window=150,100,linear-exact")) == [[0, 0], [128, 255]]
    assert shown(url_of(instance, "/rendered?accept=image/png&viewport=2,1,0,1,-2,1")) == [[200, 150]]
    uri = "/dicomweb/wado?requestType=WADO&studyUID={}&seriesUID={}&objectUID={}".format(*uids_of(instance))
    assert shown(f"{uri}&contentType=image/png&region=0.5,0,1,1") == [[100], [200]]
    assert dcmread(io.BytesIO(api.get(f"{uri}&contentType=application/dicom").getvalue())).Rows == 2
    assert api.get(url_of(instance, "/rendered?viewport=99999,1")).status_code == 400
    assert web.retrieve_instance_rendered(*uids_of(instance), ("image/jpeg",))[:2] == b"\xff\xd8"


def test_a_pdf_comes_whole_or_page_by_page(api):
    instance, original = pdf_document(["red", "blue"])
    answer = api.get(url_of(put(instance), "/rendered"))
    assert (answer["Content-Type"], answer.getvalue()) == ("application/pdf", original)
    red, _, blue = Image.open(io.BytesIO(api.get(url_of(instance, "/frames/2/rendered")).content)).getpixel((9, 9))
    assert red < 20 and blue > 235
    assert max(Image.open(io.BytesIO(api.get(url_of(instance, "/thumbnail")).content)).size) == 256


def test_a_stored_page_never_runs_on_our_origin(api):
    page = {"EncapsulatedDocument": b"<script>1</script>", "MIMETypeOfEncapsulatedDocument": "text/html"}
    url = url_of(put(image(PixelData=None, **page)), "/bulk/00420011")
    assert api.get(url, headers={"Accept": "text/html"}).status_code == 406
    answer = api.get(url, headers={"Accept": "text/html,*/*;q=0.8"})
    assert answer["Content-Type"] == "application/octet-stream" and "sandbox" in answer["Content-Security-Policy"]


def test_video_is_served_in_ranges_across_fragments(api):
    stream = b"\0\0\0\x18ftypisom" + bytes(range(100))
    url = url_of(put(image(frames=50, syntax=MPEG4HP41, PixelData=encapsulate([stream], 4))), "/rendered")
    assert (api.get(url)["Content-Type"], api.get(url).getvalue()) == ("video/mp4", stream)
    for asked, expected in (("20-70", stream[20:71]), ("-5", stream[-5:]), ("100-", stream[100:])):
        answer = api.get(url, headers={"Range": f"bytes={asked}"})
        assert (answer.status_code, answer.getvalue()) == (206, expected)
    assert api.get(url, headers={"Range": "bytes=500-"}).status_code == 416


def test_the_frames_of_a_deep_scan_share_one_window(api):
    pixels = np.array([[0, 40], [0, 4000], [0, 2000]], "<u2").tobytes()
    scan = put(image(1, 2, 3, BitsAllocated=16, BitsStored=12, HighBit=11, PixelData=pixels))
    answers = [api.get(url_of(scan, f"/frames/{n}/rendered?accept=image/png")).content for n in (1, 2, 3)]
    assert [Image.open(io.BytesIO(data)).getpixel((1, 0)) for data in answers] == [3, 255, 128]


def test_bulk_data_of_a_whole_instance(api):
    good, bad = put(image()), put(image(syntax=JPEG2000Lossless, PixelData=encapsulate([b"scrambled!"])))
    octets = {"Accept": 'multipart/related; type="application/octet-stream"'}
    assert good.PixelData in api.get(url_of(good), headers=octets).getvalue()
    assert api.get(url_of(bad, "/bulk/7FE00010"), headers=octets).status_code == 406
