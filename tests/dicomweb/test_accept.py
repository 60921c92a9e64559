"""Each resource comes in a form that the client accepts, or not at all."""

import gzip
import io
import json
import zlib

import pytest
from PIL import Image
from pydicom import dcmread, uid
from pydicom.encaps import encapsulate

from tests.support.objects import image, pdf_document, sibling
from tests.support.stored import put
from tests.support.stow import multipart_of, parts_of, uids_of, url_of

DICOM, OCTETS, XML, JSON = (f"application/{name}" for name in ("dicom", "octet-stream", "dicom+xml", "dicom+json"))
EXPLICIT, IMPLICIT, LS = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.JPEGLSLossless
STUDY, SERIES = "/dicomweb/studies/{0}", "/dicomweb/studies/{0}/series/{1}"
INSTANCE = SERIES + "/instances/{2}"


def scan():
    instance = image(16, 16, 2)
    instance.compress(LS, generate_instance_uid=False)
    return put(instance)


def form_of(response):
    """Return 406, the type of a single body, or a list with the type of each part."""
    if response.status_code == 406:
        return 406
    if not response["Content-Type"].startswith("multipart/related"):
        return response["Content-Type"]
    types = [headers["Content-Type"] for headers, _ in parts_of(response)]
    assert f'type="{types[0].partition(";")[0]}"' in response["Content-Type"]
    return types


def typed(media_type, syntax):
    return f"{media_type}; transfer-syntax={syntax}"


def wrong_answers(api, instance, cases):
    found = [form_of(api.get(url.format(*uids_of(instance)), headers={"Accept": asked})) for url, asked, _ in cases]
    return [(case, form) for case, form in zip(cases, found, strict=True) if form != case[2]]


def test_instances(api):
    stored, plain = multipart_of(DICOM, "*"), multipart_of(DICOM)
    cases = [
        (STUDY, "*/*", [typed(DICOM, EXPLICIT)]),
        (STUDY, f"{stored}; q=0.5, {plain}", [typed(DICOM, EXPLICIT)]),
        (STUDY, f"{plain}; q=0.5, {stored}", [typed(DICOM, LS)]),
        (STUDY, f"{plain}, {stored}", [typed(DICOM, LS)]),
        (STUDY, f"{stored}, {multipart_of(DICOM, LS)}; q=0", [typed(DICOM, EXPLICIT)]),
        (STUDY, f"{multipart_of(DICOM, uid.JPEG2000)}, {multipart_of(DICOM, IMPLICIT)};q=.1", [typed(DICOM, IMPLICIT)]),
        (STUDY, f"{plain}; q=0.2, {multipart_of('image/jls')}", [typed("image/jls", LS)] * 2),
        (STUDY, f"{plain}; q=0.2, {multipart_of('image/jp2')}", [typed(DICOM, EXPLICIT)]),
        (STUDY, multipart_of("image/*"), [typed("image/jls", LS)] * 2),
        (STUDY, multipart_of(OCTETS), [typed(OCTETS, EXPLICIT)]),
        *((STUDY, asked, 406) for asked in (DICOM, "application/zip", multipart_of(JSON), "*/*;q=0", "text/html")),
        (INSTANCE, DICOM, DICOM),
        (INSTANCE, f"{DICOM}; q=0.1, {plain}", [typed(DICOM, EXPLICIT)]),
        (INSTANCE, f"{typed(DICOM, uid.JPEG2000)}, {stored}; q=0.1", [typed(DICOM, LS)]),
        (SERIES + "?accept=application/dicom", "*/*", [typed(DICOM, EXPLICIT)]),
    ]
    assert wrong_answers(api, scan(), cases) == []


def test_frames_and_bulk_data(api):
    one, two, pixels = (INSTANCE + rest for rest in ("/frames/1", "/frames/1,2", "/bulk/7FE00010"))
    cases = [
        (one, "*/*", [typed("image/jls", LS)]),
        (one, multipart_of(OCTETS, "*"), [typed("image/jls", LS)]),
        (one, multipart_of("image/x-jls"), [typed("image/jls", LS)]),
        (one, f"{multipart_of('image/jls')}; q=0.1, {multipart_of(OCTETS)}", [typed(OCTETS, EXPLICIT)]),
        (one, OCTETS, typed(OCTETS, EXPLICIT)),
        (one, "image/jls", typed("image/jls", LS)),
        (one, multipart_of("image/jpeg", "*"), 406),
        (one, multipart_of(OCTETS, uid.RLELossless), 406),
        (two, OCTETS, 406),
        (pixels, OCTETS, typed(OCTETS, EXPLICIT)),
        (pixels, "image/jls", 406),
    ]
    assert wrong_answers(api, scan(), cases) == []
    cases = [(pixels, OCTETS, typed(OCTETS, EXPLICIT)), (pixels, multipart_of(OCTETS, LS), 406)]
    assert wrong_answers(api, put(image()), cases) == []


@pytest.mark.parametrize("url", ["/dicomweb/studies", SERIES + "/metadata"])
def test_data_sets(api, url):
    cases = [
        (url, "", JSON),
        (url, "application/json", "application/json"),
        (url, f"{JSON}; q=0, application/*", "application/json"),
        (url, f"{JSON}; q=0.5, {multipart_of(XML)}", [XML]),
        (url, multipart_of(JSON), [JSON]),
        (url + "?accept=application/dicom+xml", "*/*", [XML]),
        (url, XML, 406),
        (url, "text/html", 406),
        (INSTANCE + "/metadata", XML, XML),
    ]
    assert wrong_answers(api, put(image()), cases) == []


def test_pictures(api):
    rendered, link = INSTANCE + "/rendered", "/dicomweb/wado?requestType=WADO&studyUID={0}&seriesUID={1}&objectUID={2}"
    cases = [
        (rendered, "image/*, image/jpeg; q=0", "image/png"),
        (rendered, "image/*; q=0.9, image/jpeg; q=0.1", "image/png"),
        (rendered, "image/gif, image/png", "image/gif"),
        (rendered, "image/webp", 406),
        (rendered, multipart_of("image/png"), ["image/png"] * 2),
        (INSTANCE + "/thumbnail", multipart_of("image/png"), ["image/png"]),
        (SERIES + "/rendered", "video/mp4", 406),
        (link, "image/png", "image/png"),
        (link, DICOM, DICOM),
        (link, "text/html", 406),
        (link + "&contentType=image/png,application/dicom", "*/*", "image/png"),
    ]
    assert wrong_answers(api, scan(), cases) == []


def test_documents_reports_and_video(api):
    pdf, document, rendered = "application/pdf", INSTANCE + "/bulk/00420011", INSTANCE + "/rendered"
    cases = [
        (document, "*/*", pdf),
        (document, OCTETS, OCTETS),
        (document, multipart_of(OCTETS), [OCTETS]),
        (document, "image/jpeg", 406),
        (STUDY, multipart_of(pdf), [pdf]),
        (rendered, f"{pdf}; q=0.5, image/png", "image/png"),
    ]
    assert wrong_answers(api, put(pdf_document(["red"])[0]), cases) == []
    video = image(frames=9, syntax=uid.MPEG4HP41, PixelData=encapsulate([b"\x47 a transport stream"]))
    cases = [(rendered, "video/mp4", 406), (rendered, "video/mpeg", "video/mpeg"), (rendered, "video/*", "video/mp2t")]
    assert wrong_answers(api, put(video), cases) == []
    report, text = image(SOPClassUID=uid.BasicTextSRStorage, PixelData=None), "text/plain; charset=utf-8"
    cases = [(rendered, "image/png, text/*; q=0.1", text), (rendered, multipart_of("text/plain"), [text])]
    assert wrong_answers(api, put(report), [*cases, (STUDY, multipart_of(OCTETS), 406)]) == []


def test_frames_that_cannot_be_decoded_come_as_stored_if_that_is_accepted_too(api):
    scrambled = put(image(syntax=uid.JPEG2000Lossless, PixelData=encapsulate([b"scrambled!"])))
    asked = f"{multipart_of(OCTETS)}, {multipart_of('image/jp2')}; q=0.5"
    assert parts_of(api.get(url_of(scrambled, "/frames/1"), headers={"Accept": asked}))[0][1] == b"scrambled!"


@pytest.mark.parametrize(
    ("url", "media_type", "locations"),
    [
        (STUDY, DICOM, [""]),
        (STUDY, OCTETS, ["/bulk/7FE00010"]),
        (STUDY, "image/jls", ["/frames/1", "/frames/2"]),
        (INSTANCE + "/frames/2,1", OCTETS, ["/frames/2", "/frames/1"]),
        (SERIES + "/metadata", XML, ["/metadata"]),
        (SERIES + "/rendered", "image/png", ["/frames/1/rendered", "/frames/2/rendered"]),
        (INSTANCE + "/thumbnail", "image/jpeg", ["/thumbnail"]),
    ],
)
def test_each_part_names_a_url_that_gives_it_again(api, url, media_type, locations):
    instance, asked = scan(), {"Accept": multipart_of(media_type)}
    parts = parts_of(api.get(url.format(*uids_of(instance)), headers=asked))
    expected = [f"http://testserver{url_of(instance, rest)}" for rest in locations]
    assert [headers["Content-Location"] for headers, _ in parts] == expected
    assert parts_of(api.get(expected[-1], headers=asked))[0][1] == parts[-1][1]


def test_a_study_renders_by_series_number_and_instance_number(api):
    def grey(shade):
        return bytes([shade]) * 64

    later = image(SeriesNumber=10, PixelData=grey(50))
    first = sibling(later, SeriesInstanceUID="2.25.2", SeriesNumber=2, InstanceNumber=None, PixelData=grey(40))
    numbered = [(10, 30), (2, 20), (1, 10)]
    put(
        later,
        first,
        *(sibling(first, SeriesNumber=2, InstanceNumber=n, PixelData=grey(shade)) for n, shade in numbered),
    )
    study = STUDY.format(later.StudyInstanceUID)
    pictures = [body for _, body in parts_of(api.get(f"{study}/rendered?accept=image/png"))]
    pictures.append(api.get(f"{study}/thumbnail").content)
    assert [Image.open(io.BytesIO(data)).getpixel((0, 0)) for data in pictures] == [10, 20, 30, 40, 50, 10]


@pytest.mark.parametrize("url", ["/dicomweb/studies", SERIES + "/metadata"])
def test_data_sets_are_packed_if_the_client_asks(api, url):
    url = url.format(*uids_of(put(image())))
    plain = json.loads(api.get(url).getvalue())
    for asked, coding, unpack in (
        ("gzip, deflate, br", "gzip", gzip.decompress),
        ("gzip;q=0, *", "deflate", zlib.decompress),
    ):
        answer = api.get(url, headers={"Accept-Encoding": asked})
        body = answer.getvalue()
        assert answer["Content-Encoding"] == coding and "Accept-Encoding" in answer["Vary"]
        assert json.loads(unpack(body)) == plain and int(answer.get("Content-Length", len(body))) == len(body)
    for asked in ("gzip;q=0", "br", "identity", "", "identity, gzip;q=0.5"):
        assert "Content-Encoding" not in api.get(url, headers={"Accept-Encoding": asked})


def test_packing_spares_ranges_pixels_and_the_cache(api):
    instance, original = pdf_document(["red"])
    packed = {"Accept-Encoding": "gzip"}
    answer = api.get(url_of(put(instance), "/rendered"), headers=packed | {"Range": "bytes=2-5"})
    assert (answer.status_code, answer["Content-Length"], answer.getvalue()) == (206, "4", original[2:6])
    assert "Content-Encoding" not in api.get(url_of(instance), headers=packed)
    only_packed = api.get(url_of(instance), headers={"Accept": DICOM, "Accept-Encoding": "gzip, identity;q=0"})
    assert dcmread(io.BytesIO(gzip.decompress(only_packed.getvalue()))).SOPInstanceUID == instance.SOPInstanceUID
    tag = api.get(url_of(instance, "/metadata"), headers=packed)["ETag"]
    again = api.get(url_of(instance, "/metadata"), headers=packed | {"If-None-Match": tag})
    assert tag.startswith("W/") and (again.status_code, again["ETag"]) == (304, tag)
