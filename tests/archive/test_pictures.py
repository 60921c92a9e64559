import io

import numpy as np
import pytest
from django.core.management import CommandError, call_command
from PIL import Image, ImageOps, ImageSequence
from pydicom import dcmread

from forum.archive import contents, secondary_capture
from forum.archive.ingest import Intake
from forum.archive.models import Instance
from forum.archive.secondary_capture import Details
from forum.imaging.rendering import View
from tests.support.objects import errors_in, pdf_bytes
from tests.support.stored import TESTER, location, register


def imported(data, patient, **details):
    before = list(Instance.objects.values_list("pk", flat=True))
    secondary_capture.store(data, "scan.pdf", Details(patient, **details), Intake(TESTER, "refuse"))
    return list(Instance.objects.exclude(pk__in=before).order_by("pk"))


def saved(kind, mode="RGB", **options):
    picture = Image.merge("RGB", [Image.linear_gradient("L").rotate(turn) for turn in (0, 90, 180)]).resize((65, 49))
    picture.convert(mode).save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def check(data, patient, tool, folder, **details):
    pages = [ImageOps.exif_transpose(page.copy()) for page in ImageSequence.Iterator(Image.open(io.BytesIO(data)))]
    instances = imported(data, patient, **details)
    for page, instance in zip(pages, instances, strict=True):
        stored = location(instance.path).read_bytes()
        assert errors_in(tool, stored, folder) == []
        if page.mode.startswith("I"):
            assert np.array_equal(dcmread(io.BytesIO(stored)).pixel_array, np.asarray(page))
            continue
        expected = Image.alpha_composite(Image.new("RGBA", page.size, "white"), page.convert("RGBA")).convert("RGB")
        shown = Image.open(io.BytesIO(contents.rendered(instance, 0, View("image/png")))).convert("RGB")
        has_profile = "icc_profile" in page.info
        allowed = 25 if has_profile else 1 if data[:2] == b"\xff\xd8" else 0
        assert np.abs(np.asarray(shown, int) - np.asarray(expected, int)).mean() <= allowed
    return dcmread(location(instances[0].path))


def test_public_pictures_become_valid_objects_that_look_the_same(archive, samples, tool, tmp_path):
    patient = register()
    for path, eye in zip(sorted(samples.glob("pictures/*")), ["R", "L", "B", ""] * 9, strict=False):
        check(path.read_bytes(), patient, tool, tmp_path, eye=eye, image_type="FA" * bool(eye), field_of_view=45.0)


@pytest.mark.parametrize(
    ("data", "is_wrapped", "lossy"),
    [
        (saved("JPEG"), True, "01"),
        (saved("JPEG", subsampling=0), True, "01"),
        (saved("JPEG", keep_rgb=True), True, "01"),
        (saved("JPEG", "L"), True, "01"),
        (saved("JPEG", progressive=True), False, "01"),
        (saved("TIFF"), False, None),
        (saved("GIF", "P"), False, None),
    ],
    ids=range(7),
)
def test_no_loss_is_added(archive, tool, tmp_path, data, is_wrapped, lossy):
    stored = check(data, register(), tool, tmp_path)
    assert (data in stored.PixelData, stored.get("LossyImageCompression")) == (is_wrapped, lossy)


def test_a_pdf_of_odd_length_comes_back_the_same(archive, tool, tmp_path):
    (instance,) = imported(data := pdf_bytes(["red"]), register(), eye="B")
    assert errors_in(tool, location(instance.path).read_bytes(), tmp_path) == []
    with contents.stream(instance) as stream:
        assert (b"".join(stream.chunks()), instance.document_title) == (data, "scan.pdf")


def test_the_command_names_damaged_files_and_is_safe_to_run_again(archive, tmp_path):
    patient = register()
    for name, data in (("a.JPG", saved("JPEG")), ("b.png", saved("PNG")[:150]), ("c.pdf", b"%PDF-1.4 nothing")):
        (tmp_path / name).write_bytes(data)
    for _ in range(2):
        with pytest.raises(CommandError, match="2 of 3"):
            call_command("import", tmp_path, "--patient-id", "P1", "--eye", "l", stdout=(output := io.StringIO()))
    assert "b.png: It is damaged" in output.getvalue() and "1 already there" in output.getvalue()
    assert [(one.eye, one.series.study.patient) for one in Instance.objects.all()] == [("L", patient)]
    with pytest.raises(CommandError, match="No patient"):
        call_command("import", tmp_path, "--patient-id", "P2")
