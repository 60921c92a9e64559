"""Tests STOW of metadata with bulk data, as a phone or an EMR sends it."""

import base64
import io
import json

import imagecodecs
import numpy as np
import pytest
from PIL import Image
from pydicom import dcmread, uid

from dicomweb import stow_json
from forum.archive.models import Instance
from tests.support.objects import dataset, errors_in, image, new_uid, pdf_bytes
from tests.support.stored import all_files, put
from tests.support.stow import mp4_file, multipart_of, part, parts_of, url_of

JSON, XML, OCTETS = "application/dicom+json", "application/dicom+xml", "application/octet-stream"
PIXELS, DOCUMENT = "7FE00010", "00420011"
PICTURE = np.dstack([*np.mgrid[:12, :20] * 9, np.full((12, 20), 200)]).astype(np.uint8)


def described(tag=PIXELS, uri="photo", **values):
    """Return the JSON of an instance that refers to bulk data, and does not describe its pixels.

    A value of None leaves its attribute out.
    """
    usual = {
        "SOPClassUID": uid.SecondaryCaptureImageStorage if tag == PIXELS else uid.EncapsulatedPDFStorage,
        "PatientName": "Müller^Zoë",
        "PatientID": "P1",
        **{f"{level}InstanceUID": new_uid() for level in ("SOP", "Study", "Series")},
    }
    stated = dataset(**{keyword: value for keyword, value in (usual | values).items() if value is not None})
    return stated.to_json_dict() | {tag: {"vr": "OB", "BulkDataURI": uri}}


def metadata(*instances):
    return part(JSON, json.dumps(instances, ensure_ascii=False).encode())


def encoded(format="JPEG", array=PICTURE, **options):
    Image.fromarray(array).save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def post(api, *parts, kind=JSON, path="", end=b"--B--"):
    return api.generic("POST", f"/dicomweb/studies{path}", b"".join(parts) + end, f"{multipart_of(kind)}; boundary=B")


def files_of(api, answer):
    as_stored = {"Accept": "application/dicom; transfer-syntax=*"}
    urls = [item["00081190"]["Value"][0] for item in answer.json()["00081199"]["Value"]]
    return [api.get(url, headers=as_stored).getvalue() for url in urls]


def stored(api, answer, status=200):
    assert answer.status_code == status, answer.text
    (file,) = files_of(api, answer)
    return dcmread(io.BytesIO(file))


def complaint(answer):
    assert answer.status_code in (400, 409, 413) and not Instance.objects.exists() and not all_files()
    return answer.text


def test_a_baseline_jpeg_is_wrapped_as_it_is_and_makes_a_valid_object(api, tool, tmp_path):
    jpeg = encoded()
    answer = post(api, metadata(described(Laterality="R")), part("image/jpeg", jpeg, "photo"))
    found = stored(api, answer)
    assert (found.PatientName, found.Laterality, found.LossyImageCompression) == ("Müller^Zoë", "R", "01")
    assert (found.Rows, found.Columns, found.PhotometricInterpretation) == (12, 20, "YBR_FULL_422")
    assert found.file_meta.TransferSyntaxUID == uid.JPEGBaseline8Bit and jpeg in found.PixelData
    assert errors_in(tool, files_of(api, answer)[0], tmp_path) == []


def test_a_progressive_jpeg_that_lies_on_its_side_is_stored_upright(api):
    (exif := Image.Exif())[0x0112] = 6
    jpeg = encoded(progressive=True, exif=exif)
    answer = post(api, metadata(described(Rows=12, Columns=20)), part("image/jpeg", jpeg, "photo"))
    found = stored(api, answer, 202)
    assert np.array_equal(found.pixel_array, np.rot90(Image.open(io.BytesIO(jpeg)), -1))
    assert found.LossyImageCompression == "01" and answer.json()["00081199"]["Value"][0]["00081196"]["Value"] == [
        0xB000
    ]


@pytest.mark.parametrize(
    ("media_type", "data", "syntax"),
    [
        ("image/png", encoded("PNG"), uid.ExplicitVRLittleEndian),
        ("image/jpeg", encoded("PNG"), uid.ExplicitVRLittleEndian),
        (OCTETS, encoded("TIFF"), uid.ExplicitVRLittleEndian),
        ("image/jp2", encoded("JPEG2000", mct=1), uid.JPEG2000Lossless),
        ("image/jls", bytes(imagecodecs.jpegls_encode(PICTURE)), uid.JPEGLSLossless),
        ("image/jpeg", bytes(imagecodecs.jpeg8_encode(PICTURE, lossless=True, predictor=1)), uid.JPEGLosslessSV1),
    ],
    ids=["PNG", "PNG called JPEG", "TIFF called octets", "JP2", "JPEG-LS", "lossless JPEG"],
)
def test_a_lossless_picture_keeps_every_value(api, media_type, data, syntax):
    found = stored(api, post(api, part(media_type, data, "photo"), metadata(described())))
    assert found.file_meta.TransferSyntaxUID == syntax and np.array_equal(found.pixel_array, PICTURE)
    assert "LossyImageCompression" not in found and b"jP  " not in found.PixelData


def test_a_12_bit_jpeg_keeps_its_stream_and_its_stated_polarity(api):
    jpeg = bytes(imagecodecs.jpeg8_encode(PICTURE[..., 0].astype(np.uint16) * 16, bitspersample=12))
    sent = metadata(described(PhotometricInterpretation="MONOCHROME1"))
    found = stored(api, post(api, sent, part("image/jpeg", jpeg, "photo")))
    assert (found.file_meta.TransferSyntaxUID, found.BitsStored) == (uid.JPEGExtended12Bit, 12)
    assert jpeg in found.PixelData and found.PhotometricInterpretation == "MONOCHROME1"
    assert api.get(url_of(found, "/rendered")).status_code == 200


def test_a_pdf_of_odd_length_comes_back_as_it_was(api, tool, tmp_path):
    pdf = pdf_bytes(["red"])
    answer = post(
        api, metadata(described(DOCUMENT, InstanceNumber=1, SeriesNumber=1)), part("application/pdf", pdf, "photo")
    )
    found = stored(api, answer)
    assert (found.EncapsulatedDocumentLength, found.EncapsulatedDocument) == (len(pdf), pdf + b"\0")
    assert api.get(url_of(found, "/rendered")).getvalue() == pdf
    assert errors_in(tool, files_of(api, answer)[0], tmp_path) == []


def test_a_video_is_described_from_its_boxes(api):
    video = mp4_file()
    sent = metadata(described(SOPClassUID=None))
    assert "not a whole MP4" in complaint(post(api, sent, part("video/mp4", video[:-9], "photo")))
    found = stored(api, post(api, sent, part("video/mp4", video, "photo")))
    assert (found.Rows, found.Columns, found.NumberOfFrames, found.FrameTime) == (480, 640, 50, 40)
    assert found.file_meta.TransferSyntaxUID == uid.MPEG4HP41
    assert api.get(url_of(found, "/rendered")).getvalue() == video


def test_parts_with_one_location_are_the_frames_in_order(api):
    frames = [part("image/png", encoded("PNG", PICTURE + shade), "photo") for shade in (0, 9, 5)]
    assert "but 2 came" in complaint(post(api, metadata(described(NumberOfFrames=3)), *frames[:2]))
    assert "closing boundary" in complaint(post(api, metadata(described()), *frames, end=b""))
    found = stored(api, post(api, frames[0], metadata(described(SOPClassUID=None)), *frames[1:]))
    assert found.pixel_array[:, 0, 0, 0].tolist() == [0, 9, 5]
    assert found.SOPClassUID == uid.MultiFrameTrueColorSecondaryCaptureImageStorage


def test_each_instance_gets_its_own_picture_or_none(api):
    dark, light = encoded("PNG"), encoded("PNG", PICTURE + 9)
    one, other = described(), described(PatientID="P2", PatientName="Other^Ann")
    clashing = [metadata(one), part("image/png", dark, "photo"), metadata(other), part("image/png", light, "photo")]
    assert "same Content-Location" in complaint(post(api, *clashing))
    other[PIXELS]["BulkDataURI"], lost = "zoë 2.png", described(uri="http://127.0.0.1:9/photo")
    parts = [part("image/png", light, "zo%C3%AB%202.png"), metadata(one, lost, other), part("image/png", dark, "photo")]
    answer = post(api, *parts)
    found = [dcmread(io.BytesIO(file)) for file in files_of(api, answer)]
    assert [(each.PatientID, each.pixel_array[0, 0, 0]) for each in found] == [("P1", 0), ("P2", 9)]
    (failure,) = answer.json()["00081198"]["Value"]
    assert answer.status_code == 202 and failure["00081155"] == lost["00080018"]
    assert failure["00000902"]["Value"] == ["No part has the BulkDataURI of PixelData."]


def test_a_part_that_nothing_names_is_not_passed_over_in_silence(api):
    answer = post(api, metadata(described()), *(part("image/png", encoded("PNG"), name) for name in ("photo", "other")))
    assert answer.status_code == 202 and "No BulkDataURI names" in answer.text


def test_missing_uids_are_made_once_and_reported(api):
    bare = described(SOPClassUID=None, SOPInstanceUID=None, StudyInstanceUID=None, SeriesInstanceUID=None)
    parts = (metadata(bare), part("image/jpeg", encoded(), "photo"))
    first, again = (stored(api, post(api, *parts), 202) for _ in range(2))
    assert first == again and Instance.objects.count() == 1 and first.StudyInstanceUID and first.SeriesInstanceUID
    assert stored(api, post(api, *parts, path="/2.25.7"), 202).StudyInstanceUID == "2.25.7"


@pytest.mark.parametrize("is_compressed", [False, True])
def test_pydicoms_json_with_inline_pixels_needs_no_multipart(api, is_compressed):
    instance = image(16, 16, PixelSpacing=[0.1 + 0.2, 1], FrameIncrementPointer=0x00181063)
    expected = instance.pixel_array
    if is_compressed:
        instance.compress(uid.RLELossless, generate_instance_uid=False)
    sent = instance.to_json_dict() | instance.file_meta.to_json_dict()
    found = stored(api, api.generic("POST", "/dicomweb/studies", json.dumps(sent), JSON))
    assert np.array_equal(found.pixel_array, expected) and found.FrameIncrementPointer == 0x00181063
    assert found.PixelSpacing == [0.3, 1]


@pytest.mark.parametrize("kind", [JSON, XML])
def test_what_the_archive_describes_it_takes_back(api, kind):
    instance = image(PatientName="Yamada^Tarou=山田^太郎", ImageType=["ORIGINAL", "", "X"], ImageComments=" a<b>\\c")
    instance.ReferencedImageSequence = [dataset(), dataset(CodeMeaning="Größe", ReferencedFrameNumber=[1, 2])]
    block = instance.private_block(0x0073, "A maker", create=True)
    block.add_new(1, "FD", [1.5, -2.0])
    block.add_new(2, "OB", b"\0\1")
    asked = {"Accept": multipart_of(kind)}
    ((_, text),) = parts_of(api.get(url_of(put(instance), "/metadata"), headers=asked))
    copy = text.replace(instance.SOPInstanceUID.encode(), b"2.25.5")
    instance.SOPInstanceUID = "2.25.5"
    pixels = part(OCTETS, instance.PixelData, f"http://testserver{url_of(instance, '/bulk/7FE00010')}")
    found = stored(api, post(api, part(kind, copy), pixels, kind=kind))
    assert [element for element in instance if found[element.tag] != element] == []


def test_xml_as_an_emr_writes_it(api):
    text = f"""
        <?xml version="1.0" encoding="ISO-8859-1"?>
        <NativeDicomModel>
          <DicomAttribute tag="00100010" vr="PN"><PersonName number="1"><Alphabetic>
            <GivenName>Zoë</GivenName><FamilyName>Müller</FamilyName>
          </Alphabetic></PersonName></DicomAttribute>
          <DicomAttribute tag="00100020" vr="LO"><Value>007</Value></DicomAttribute>
          <DicomAttribute tag="00100030" vr="DA"><Value number="1">1960-02-14</Value></DicomAttribute>
          <DicomAttribute tag="00730001" vr="LO" privateCreator="EMR"><Value number="1">x</Value></DicomAttribute>
          <DicomAttribute tag="{DOCUMENT}" vr="OB"><BulkData uri="cid:report"/></DicomAttribute>
        </NativeDicomModel>"""
    pdf = pdf_bytes(["red"])
    headers = "Content-ID: <report>\r\nContent-Transfer-Encoding: base64\r\n"
    parts = (part("text/xml", text.encode("latin-1")), part("application/pdf", base64.encodebytes(pdf), "", headers))
    found = stored(api, post(api, *parts, kind=XML), 202)
    assert (found.PatientName, found.PatientID, found.PatientBirthDate) == ("Müller^Zoë", "007", "19600214")
    assert found.private_block(0x0073, "EMR")[1].value == "x" and found.EncapsulatedDocument.startswith(pdf)


def test_json_as_an_emr_writes_it(api):
    loose = {"PatientName": "Müller^Zoë", "00100020": {"Value": 12}, "7fe00010": {"BulkDataURI": ["photo"]}}
    parts = (part(JSON, json.dumps(loose).encode("utf-8-sig")), part("image/jpeg", encoded(), "photo"))
    found = stored(api, post(api, *parts), 202)
    assert (found.PatientName, found.PatientID, found.Rows) == ("Müller^Zoë", "12", 12)


def nested(depth):
    return b'{"00081140":{"Value":[' * depth + b"{}" + b"]}}" * depth


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (b'[{"00100020": ', "not JSON, at line 1"),
        ('{"00100010": "Müller"}'.encode("latin-1"), "not UTF-8"),
        (b'{"00100020": "A", "00100020": "B"}', "twice"),
        (b'{"00100020": "A", "PatientID": "B"}', "PatientID appears twice"),
        (b'{"00100020": {"vr": "LO", "Values": ["A"]}}', "PatientID has a field"),
        (b'{"00280010": {"vr": "US", "Value": [70000]}}', "Rows has a value"),
        (b'{"00100010": "\\ud800"}', "PatientName has a value"),
        ('{"PatientSex": "Männlich"}'.encode(), "PatientSex has a character outside ASCII"),
        ('{"StudyDate": "5 März"}'.encode(), "StudyDate has a value"),
        (b'{"PatientBirthDate": "02/03/1960"}', "PatientBirthDate has a value"),
        (b"", "metadata is empty"),
        (b"\xef\xbb\xbf\r\n", "metadata is empty"),
        (b'{"patient": "A"}', "neither a tag nor a keyword"),
        (b'{"00080016": "1.2.840.10008.5.1.4.1.1.7"}', "no PixelData"),
        (b"[7]", "not an object"),
        (nested(65), "nested more than 64"),
        (nested(5000), "nested more than 64"),
        (b"[" + b"0," * stow_json.MAX_NODES + b"0]", "more than 2,000,000"),
        (b"<NativeDicomModel>", "not XML, at line 1"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><NativeDicomModel/>', "DOCTYPE"),
        (b'<NativeDicomModel><DicomAttribute tag="00100020">A</DicomAttribute></NativeDicomModel>', "outside a Value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_metadata_that_cannot_be_understood_says_why(api, text, reason):
    assert reason in complaint(post(api, part(JSON, text)))


def test_a_part_that_is_called_xml_is_blamed_as_xml(api):
    assert "not XML, at line 1" in complaint(post(api, part(XML, b"Error 500"), kind=XML))


@pytest.mark.parametrize(
    ("stated", "media_type", "data", "reason"),
    [
        (described(), "image/jpeg", encoded()[:-20], "end is missing"),
        (described(), "image/webp", encoded("WEBP"), "no format"),
        (described(), "image/jpeg", b"", "is empty"),
        (described(Rows=4, Columns=4, BitsAllocated=8), OCTETS, bytes(12), "does not fit Rows"),
        (described(DOCUMENT), "application/pdf", b"<html>", "not a PDF"),
        (described(DOCUMENT), "application/pdf", pdf_bytes(["red"])[:400], "end of its PDF"),
        (described(DOCUMENT, SOPClassUID=uid.SecondaryCaptureImageStorage), OCTETS, pdf_bytes(["red"]), "no PixelData"),
        (described(SOPClassUID=uid.EncapsulatedPDFStorage), "image/jpeg", encoded(), "no document"),
        (described(Rows=4, Columns=4), "image/dicom-rle", bytes(80), "must state BitsAllocated"),
        (described(), "image/heic", b"\0\0\0\x18ftypheic" + bytes(12), "HEIC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bulk_data_that_cannot_be_used_says_why(api, stated, media_type, data, reason):
    assert reason in complaint(post(api, metadata(stated), part(media_type, data, "photo")))


def test_metadata_has_a_size_limit(api, monkeypatch):
    monkeypatch.setattr(stow_json, "MAX_BYTES", 100)
    assert post(api, metadata(described())).status_code == 413


def rendered(api, instance):
    answer = api.get(url_of(instance, "/rendered"), headers={"Accept": "image/png"})
    return np.asarray(Image.open(io.BytesIO(answer.getvalue())), int)


def without_jfif(jpeg):
    return jpeg[:2] + jpeg[20:]


def in_sycc():
    ybr = np.asarray(Image.fromarray(PICTURE).convert("YCbCr"))
    jp2 = encoded("JPEG2000", ybr, mct=0)
    return jp2.replace(b"colr\1\0\0\0\0\0\x10", b"colr\1\0\0\0\0\0\x12")


@pytest.mark.parametrize(
    ("stated", "data"),
    [
        (described(PhotometricInterpretation="RGB"), without_jfif(encoded(quality=95))),
        (described(PixelRepresentation=1), encoded(quality=95)),
        (described(), in_sycc()),
        (described() | {"00020010": {"Value": [uid.RLELossless]}}, encoded(quality=95)),
        (described() | {"00020010": {"Value": [uid.MPEG4HP41]}}, encoded(quality=95)),
        (described(), encoded(quality=95) + mp4_file() + b"\xff\xd9\xff\xda"),
    ],
    ids=["a camera's JPEG called RGB", "signed", "sYCC", "called RLE", "called video", "with video after it"],
)
def test_a_picture_shows_in_its_own_colours_whatever_is_said_of_it(api, stated, data):
    answer = post(api, metadata(stated), part("image/jpeg", data, "photo"))
    assert np.abs(rendered(api, stored(api, answer, answer.status_code)) - PICTURE).mean() < 4


def test_moments_and_eyes_as_programs_write_them(api):
    put(image())
    moment = "2026-01-05T10:15:00+01:00"
    loose = {"PatientBirthDate": "1960-02-14T00:00:00", "ImageLaterality": "OD", "SeriesTime": "10:15:00Z"}
    loose |= {"ContentTime": "9:30", "ContentDate": "0000-00-00", "FrameReferenceDateTime": "20260105103000Z"}
    loose |= dict.fromkeys(("StudyDate", "StudyTime", "AcquisitionDateTime"), moment)
    found = stored(api, post(api, metadata(described() | loose), part("image/jpeg", encoded(), "photo")), 202)
    assert (found.StudyDate, found.StudyTime, found.SeriesTime) == ("20260105", "101500", "101500")
    assert (found.AcquisitionDateTime, found.ImageLaterality) == ("20260105101500+0100", "R")
    assert (found.ContentTime, found.ContentDate, found.FrameReferenceDateTime) == ("0930", "", "20260105103000+0000")
    assert len(api.get("/dicomweb/studies?PatientID=P1").json()) == 2


def test_frames_without_a_class_make_a_valid_object(api, tool, tmp_path):
    frames = [part("image/jpeg", encoded(), "photo")] * 2
    answer = post(api, metadata(described(SOPClassUID=None, Laterality="R")), *frames)
    assert errors_in(tool, files_of(api, answer)[0], tmp_path) == []


def test_raw_pixels_get_the_attributes_that_other_readers_need(api):
    sent = metadata(described(Rows=2, Columns=2, BitsAllocated=8))
    assert stored(api, post(api, sent, part(OCTETS, b"\1\2\3\4", "photo"))).pixel_array.tolist() == [[1, 2], [3, 4]]


def test_compressed_pixels_that_end_within_their_first_item_are_refused(api):
    item_tag = b"\xfe\xff\x00\xe0"
    pixels = part(f"{OCTETS}; transfer-syntax={uid.JPEGBaseline8Bit}", item_tag, "photo")
    assert "cut off" in complaint(post(api, pixels, metadata(described())))
