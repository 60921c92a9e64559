"""Tests the eye and the thumbnail of each file on a patient's import page."""

import io
import zipfile

from playwright.sync_api import expect

from forum.archive.models import Instance
from tests.support.objects import file_bytes, image, pdf_bytes
from tests.support.stations import picture
from tests.support.stored import register


def drop(page, named):
    count = page.locator(".file").count()
    files = [{"name": name, "mimeType": "", "buffer": data} for name, data in named.items()]
    page.locator("[type=file]").set_input_files(files)
    expect(page.locator(".file")).to_have_count(count + len(files))


def eye(page, file_name, label):
    return page.get_by_role("group", name=f"Eye of {file_name}").get_by_role("radio", name=label)


def import_all(page, count):
    page.get_by_role("button", name="Import").click()
    expect(page.locator(".outcome .success")).to_have_count(count, timeout=30_000)
    return [instance.eye for instance in Instance.objects.order_by("pk")]


def test_each_picture_has_a_thumbnail_and_its_own_eye(pages):
    page = pages.open(f"/patients/{register().pk}/import/")
    named = {"a.jpg": picture(), "b.tif": picture("TIFF"), "c.pdf": pdf_bytes(["red"]), "d.dcm": picture("PNG")}
    drop(page, named)
    for name in named:
        expect(page.get_by_alt_text(f"Preview of {name}")).to_be_visible(timeout=30_000)
    assert not Instance.objects.exists()
    page.get_by_label("Eye", exact=True).select_option("R")
    eye(page, "b.tif", "Left").check()
    eye(page, "c.pdf", "Both").check()
    expect(page.get_by_label("Eye", exact=True)).to_have_value("mixed")
    assert import_all(page, 4) == ["R", "L", "B", "R"]
    expect(eye(page, "a.jpg", "Right")).to_be_disabled()


def test_an_eye_does_not_carry_over_to_later_files(pages):
    page = pages.open(f"/patients/{register().pk}/import/")
    drop(page, {"a.jpg": picture()})
    page.get_by_label("Eye", exact=True).select_option("L")
    drop(page, {"b.jpg": picture()})
    assert import_all(page, 2) == ["L", ""]
    drop(page, {"c.jpg": picture()})
    assert import_all(page, 3) == ["L", "", ""]


def test_dicom_files_and_zips_are_offered_no_eye(pages):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("inside.jpg", picture())
    page = pages.open(f"/patients/{register().pk}/import/")
    drop(page, {"misnamed.jpg": file_bytes(image(ImageLaterality="R")), "some.zip": packed.getvalue()})
    expect(page.get_by_role("radio")).to_have_count(0)
    expect(page.get_by_label("Eye", exact=True)).to_be_hidden()
    drop(page, {"a.jpg": picture()})
    page.get_by_label("Eye", exact=True).select_option("L")
    assert import_all(page, 3) == ["R", "", "L"]


def test_eyes_survive_an_error_in_the_form(pages):
    page = pages.open(f"/patients/{register().pk}/import/")
    drop(page, {"a.jpg": picture()})
    eye(page, "a.jpg", "Left").check()
    page.get_by_label("Date and time").fill("1800-01-01T10:00")
    page.get_by_role("button", name="Import").click()
    expect(page.locator(".outcome")).to_contain_text("too long ago")
    expect(eye(page, "a.jpg", "Left")).to_be_enabled()
    page.get_by_label("Date and time").fill("")
    assert import_all(page, 1) == ["L"]


def test_the_page_without_a_patient_takes_dicom_files(pages):
    page = pages.open("/import/")
    drop(page, {"one.dcm": file_bytes(image(ImageLaterality="R"))})
    assert import_all(page, 1) == ["R"]


def test_a_damaged_file_has_no_thumbnail(administrator):
    url = f"/patients/{register().pk}/import/?thumbnail=1"
    for data in (b"", b"words", b"%PDF-1.4 cut", picture("TIFF")[:40]):
        assert administrator.post(url, data, content_type="application/octet-stream").status_code == 204
