import io
import os
from pathlib import Path

import numpy as np
import pydicom.data
import pytest
from PIL import Image

from forum.imaging import part10, rendering
from forum.imaging.dataset import BytesSource
from forum.imaging.errors import Undecodable
from forum.imaging.frames import Frames
from forum.imaging.isolation import isolated
from tests.support.objects import dataset, file_bytes, image

PACKAGED = """CT_small MR_small MR_small_bigendian MR_small_RLE MR_small_jpeg_ls_lossless SC_rgb_rle_16bit_2frame
SC_ybr_full_422_uncompressed SC_rgb_small_odd SC_rgb_jpeg_dcmtk SC_rgb_dcmtk_+eb+cr ExplVR_BigEnd image_dfl
examples_palette examples_ybr_color liver_1frame"""


def shown(data, folder):
    with part10.read(BytesSource(data), folder) as file:
        frames, source = (
            Frames(file.dataset, file.meta.syntax),
            file.dataset.get(0x7FE00010, file.dataset.get(0x7FE00008))[1].source,
        )
        look, view = rendering.looks_of(file.dataset)[0], rendering.View("image/png")
        picture = rendering.render(frames.read(source, 0), frames.layout, frames.syntax, look, view)
    return np.asarray(Image.open(io.BytesIO(picture)), int)


def test_public_images_look_as_dcmtk_shows_them(samples, tool, tmp_path):
    packaged = [Path(pydicom.data.__file__).parent / "test_files" / f"{name}.dcm" for name in PACKAGED.split()]
    compared = 0
    for path in [*samples.glob("*/*.dcm"), *packaged]:
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if "Rows" not in header:
            continue
        ours = shown(path.read_bytes(), tmp_path)
        assert ours.shape[:2] == (header.Rows, header.Columns) and ours.min() < ours.max(), path.name
        voi = ["+Wi", 1] if "WindowCenter" in header else ["+Wl", 1] if "VOILUTSequence" in header else []
        voi = voi or ["+Wm"] * (header.get("BitsStored", 8) != 8)
        program = "dcml2pnm" if "JPEG-LS" in header.file_meta.TransferSyntaxUID.name else "dcmj2pnm"
        if tool(program, "-O", "+on", *voi, path, tmp_path / "theirs.png", check=False).returncode == 0:
            difference = np.abs(ours - np.asarray(Image.open(tmp_path / "theirs.png"), int))
            assert difference.mean() < 1.5, path.name
            compared += 1
    assert compared >= 25


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({}, [0, 1, 2, 255]),
        ({"PhotometricInterpretation": "MONOCHROME1"}, [255, 254, 253, 0]),
        ({"RescaleSlope": 10, "RescaleIntercept": -10, "WindowCenter": 0.5, "WindowWidth": 21}, [0, 128, 255, 255]),
        ({"ModalityLUTSequence": [dataset(LUTDescriptor=[2, 1, 16], LUTData=b"\x09\0\x07\0")]}, [9, 9, 7, 7]),
    ],
)
def test_grey_values_worked_out_by_hand(values, expected, tmp_path):
    assert shown(file_bytes(image(1, 4, PixelData=bytes([0, 1, 2, 255]), **values)), tmp_path).tolist() == [expected]


def test_a_crashing_decoder_harms_no_later_call():
    with pytest.raises(Undecodable, match="crashed"):
        isolated(os.abort)
    assert isolated(len, b"abc") == 3
