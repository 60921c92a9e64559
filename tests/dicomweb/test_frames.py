"""Tests that uncompressed pixels are what their metadata or file says, by decoding each as a viewer would."""

import io
import json
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import Dataset, dcmread, uid
from pydicom.encaps import encapsulate
from pydicom.pixels import convert_color_space, pack_bits

from forum.archive.models import Thumbnail
from tests.support.objects import image, new_uid, save
from tests.support.stored import put, row_of
from tests.support.stow import multipart_of, parts_of, url_of

PYDICOM_FILES = Path(pydicom.__file__).parent / "data" / "test_files"
OCTETS = {"Accept": multipart_of("application/octet-stream")}


def gradient(columns=16):
    """Return RGB pixels whose three channels differ. They are smooth, so lossy compression changes them little."""
    down, across = np.mgrid[:16, :columns]
    return np.dstack([200 - 3 * down, 40 + 3 * across, 90 + down + across]).astype(np.uint8)


def colour(syntax, pixel_data, photometric="RGB", planar=0, columns=16, **values):
    described = {"SamplesPerPixel": 3, "PhotometricInterpretation": photometric, "PlanarConfiguration": planar}
    return image(16, columns, syntax=syntax, PixelData=pixel_data, **described, **values)


def jpeg(array, **options):
    Image.fromarray(array).save(buffer := io.BytesIO(), "JPEG", quality=98, **options)
    return encapsulate([buffer.getvalue()])


def rle(array, photometric, planar):
    instance = colour(uid.ExplicitVRLittleEndian, array.tobytes(), photometric.removesuffix("_422"))
    instance.compress(uid.RLELossless, encoding_plugin="pydicom", generate_instance_uid=False)
    instance.PlanarConfiguration, instance.PhotometricInterpretation = planar, photometric
    return instance


def as_a_viewer_sees(api, instance, resource):
    """Return the pixels that the metadata and the bytes of `resource` make together, with colours as RGB."""
    (described,) = api_json(api.get(url_of(instance, "/metadata")))
    native = Dataset.from_json({tag: value for tag, value in described.items() if tag.startswith("0028")})
    native.ensure_file_meta()
    native.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    ((_, data),) = parts_of(api.get(url_of(instance, resource), headers=OCTETS))
    if "frames" in resource:
        native.NumberOfFrames = 1
    assert len(data) - pydicom.pixels.utils.get_expected_length(native) in (0, len(data) % 2 == 0)
    native.PixelData = data
    return native.pixel_array.astype(int)


def api_json(response):
    return json.loads(response.getvalue())


def whole(api, instance):
    found = dcmread(io.BytesIO(api.get(url_of(instance), headers={"Accept": "application/dicom"}).getvalue()))
    assert found.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert found.PhotometricInterpretation not in ("YBR_RCT", "YBR_ICT", "YBR_PARTIAL")
    return found.pixel_array.astype(int)


def rendered(api, instance):
    return np.asarray(Image.open(io.BytesIO(api.get(url_of(instance, "/rendered?accept=image/png")).content)), int)


RGB, ODD = gradient(), gradient(15)
YBR = convert_color_space(RGB, "RGB", "YBR_FULL")
BASELINE, LOSSLESS_JPEG, LS = uid.JPEGBaseline8Bit, uid.JPEGLosslessSV1, uid.JPEGLSLossless


def j2k(**options):
    return encapsulate([imagecodecs.jpeg2k_encode(RGB, codecformat="j2k", **options)])


COLOUR_CASES = {
    "RLE by plane": lambda: rle(RGB, "RGB", 1),
    "RLE by pixel": lambda: rle(RGB, "RGB", 0),
    "RLE in YBR by plane": lambda: rle(YBR, "YBR_FULL", 1),
    "RLE that claims 4:2:2": lambda: rle(YBR, "YBR_FULL_422", 1),
    "JPEG in 4:2:2": lambda: colour(BASELINE, jpeg(RGB, subsampling=1), "YBR_FULL_422"),
    "JPEG in 4:2:0": lambda: colour(BASELINE, jpeg(RGB, subsampling=2), "YBR_FULL_422"),
    "JPEG in 4:4:4": lambda: colour(BASELINE, jpeg(RGB, subsampling=0), "YBR_FULL"),
    "JPEG of odd width": lambda: colour(BASELINE, jpeg(ODD), "YBR_FULL_422", columns=15),
    "JPEG that claims planes": lambda: colour(BASELINE, jpeg(RGB), "YBR_FULL_422", planar=1),
    "JPEG that claims RGB": lambda: colour(BASELINE, jpeg(RGB), "RGB"),
    "JPEG that claims YBR": lambda: colour(BASELINE, jpeg(RGB, keep_rgb=True), "YBR_FULL_422"),
    "JPEG in RGB": lambda: colour(BASELINE, jpeg(RGB, keep_rgb=True), "RGB"),
    "progressive JPEG": lambda: colour("1.2.840.10008.1.2.4.55", jpeg(RGB, progressive=True), "YBR_FULL_422"),
    "progressive JPEG as baseline": lambda: colour(BASELINE, jpeg(RGB, progressive=True), "YBR_FULL_422"),
    "lossless JPEG that claims planes": lambda: colour(
        LOSSLESS_JPEG, encapsulate([imagecodecs.jpeg8_encode(RGB, lossless=True, predictor=1)]), planar=1
    ),
    "JPEG-LS that claims planes": lambda: colour(LS, encapsulate([imagecodecs.jpegls_encode(RGB)]), planar=1),
    "JPEG-LS in YBR": lambda: colour(LS, encapsulate([imagecodecs.jpegls_encode(YBR)]), "YBR_FULL"),
    "JPEG 2000 with RCT": lambda: colour(uid.JPEG2000Lossless, j2k(mct=True), "YBR_RCT"),
    "JPEG 2000 with ICT that claims planes": lambda: colour(
        uid.JPEG2000, j2k(mct=True, reversible=False), "YBR_ICT", 1
    ),
    "native by plane": lambda: colour(uid.ExplicitVRLittleEndian, np.moveaxis(RGB, -1, 0).tobytes(), planar=1),
    "native that claims 4:2:2": lambda: colour(uid.ExplicitVRLittleEndian, YBR.tobytes(), "YBR_FULL_422"),
}


@pytest.mark.parametrize("case", COLOUR_CASES)
def test_colours_are_right_whichever_way_they_are_asked_for(api, case):
    instance = put(COLOUR_CASES[case]())
    seen = [as_a_viewer_sees(api, instance, resource) for resource in ("/frames/1", "/bulk/7FE00010")]
    seen.append(rendered(api, instance))
    if not case.startswith("native"):
        seen.append(whole(api, instance))
    for pixels in seen:
        assert np.abs(pixels - gradient(instance.Columns)).max() <= 7


def test_an_8_bit_stream_fills_the_16_bits_that_the_header_allocates(api):
    grey = RGB[..., 0].copy()
    for syntax, data in ((BASELINE, jpeg(grey)), (LS, encapsulate([imagecodecs.jpegls_encode(grey)]))):
        instance = put(image(16, 16, syntax=syntax, PixelData=data, BitsAllocated=16))
        assert np.abs(as_a_viewer_sees(api, instance, "/frames/1") - grey).max() <= 2
        assert np.abs(whole(api, instance) - grey).max() <= 2


@pytest.mark.parametrize("is_compressed", [False, True])
def test_frames_of_single_bits_that_end_inside_a_byte(api, is_compressed):
    bits = (np.arange(27).reshape(3, 3, 3) % 4 == 1).astype(np.uint8)
    instance = image(3, 3, 3, PixelData=pack_bits(bits), BitsAllocated=1, BitsStored=1, HighBit=0)
    if is_compressed:
        instance.file_meta.TransferSyntaxUID = uid.JPEG2000Lossless
        instance.PixelData = encapsulate([imagecodecs.jpeg2k_encode(frame, codecformat="j2k") for frame in bits])
        instance["PixelData"].is_undefined_length = True
    put(instance)
    assert [as_a_viewer_sees(api, instance, f"/frames/{n}").tolist() for n in (1, 2, 3)] == bits.tolist()
    assert as_a_viewer_sees(api, instance, "/bulk/7FE00010").tolist() == whole(api, instance).tolist() == bits.tolist()


def test_other_peoples_files(api, samples):
    names = (
        "MR_small_bigendian SC_rgb_rle_16bit_2frame SC_ybr_full_422_uncompressed SC_rgb_small_odd_jpeg ExplVR_BigEnd"
    )
    paths = [PYDICOM_FILES / f"{name}.dcm" for name in names.split()]
    for path in [*paths, *samples.glob("general/US1_J2K*"), samples / "general" / "color-pl.dcm"]:
        instance = dcmread(path)
        instance.SOPInstanceUID, instance.StudyInstanceUID, instance.SeriesInstanceUID = new_uid(), new_uid(), new_uid()
        expected = pydicom.pixels.pixel_array(path, index=0)
        assert np.array_equal(as_a_viewer_sees(api, put(instance), "/frames/1"), expected), path.name


def assert_decoded_as_dcmtk_does(api, device, tool, path):
    tool("dcmdjpeg", path, theirs := path.with_suffix(".native"))
    expected, instance = dcmread(theirs).pixel_array.astype(int), dcmread(path)
    put(path.read_bytes())
    kinds = [(instance.SOPClassUID, [uid.ImplicitVRLittleEndian])]
    (got,) = device.get("IMAGE", SOPInstanceUID=instance.SOPInstanceUID, kinds=kinds).instances
    for pixels in (got.pixel_array, whole(api, instance)):
        assert np.abs(pixels - expected).max() <= 3
    assert np.corrcoef(rendered(api, instance).ravel(), expected.ravel())[0, 1] > 0.99
    assert Image.open(io.BytesIO(api.get(url_of(instance, "/thumbnail")).content)).format == "JPEG"
    return instance, expected


@pytest.mark.parametrize("process", ["+ee", "+es", "+ep"])
@pytest.mark.parametrize("kind", ["12-bit grey", "12-bit colour", "8-bit colour"])
def test_extended_and_progressive_jpeg(api, device, tool, tmp_path, process, kind):
    deep = {"BitsAllocated": 16, "BitsStored": 12, "HighBit": 11}
    source = {
        "12-bit grey": image(16, 16, PixelData=(RGB[..., 0].astype("<u2") * 16).tobytes(), **deep),
        "12-bit colour": colour(uid.ExplicitVRLittleEndian, (RGB.astype("<u2") * 16).tobytes(), **deep),
        "8-bit colour": colour(uid.ExplicitVRLittleEndian, RGB.tobytes()),
    }[kind]
    source["PixelData"].VR = "OW"
    tool("dcmcjpeg", process, save(source, tmp_path), tmp_path / "packed.dcm")
    assert_decoded_as_dcmtk_does(api, device, tool, tmp_path / "packed.dcm")


def test_a_public_12_bit_jpeg_whose_thumbnail_once_failed(api, device, tool, tmp_path):
    (path := tmp_path / "packed.dcm").write_bytes((PYDICOM_FILES / "JPGExtended.dcm").read_bytes())
    instance, expected = assert_decoded_as_dcmtk_does(api, device, tool, path)
    assert np.abs(as_a_viewer_sees(api, instance, "/frames/1") - expected).max() <= 1
    Thumbnail.objects.filter(pk=row_of(instance).pk).update(data=b"")
    assert api.get(url_of(instance, "/thumbnail")).status_code == 200


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [(uid.JPEG2000Lossless, imagecodecs.jpeg2k_encode), (uid.JPEGLSLossless, imagecodecs.jpegls_encode)],
)
@pytest.mark.parametrize(
    ("values", "status"),
    [
        (np.ones((8, 16), np.uint8), 406),
        (np.full((16, 8), 300, np.uint16), 406),
        (np.full((16, 8), 30, np.uint16), 200),
    ],
    ids=["turned", "too deep", "deep with small values"],
)
def test_a_stream_that_contradicts_its_header_is_not_served_as_garbage(api, syntax, encode, values, status):
    instance = put(image(16, 8, syntax=syntax, PixelData=encapsulate([bytes(encode(values))])))
    answer = api.get(url_of(instance, "/frames/1"), headers={"Accept": "application/octet-stream"})
    assert answer.status_code == status and (status == 406 or answer.getvalue() == bytes([30]) * 128)
