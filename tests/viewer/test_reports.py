"""Making a report. PDFium and dciodvfy read what is filed."""

import html
import io
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import pypdfium2
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from PIL import Image, ImageFilter
from playwright.sync_api import expect
from pydicom import dcmread

from forum.access.models import User
from forum.archive.errors import OutOfSpace
from forum.archive.ingest import Intake
from forum.archive.models import Instance, Patient
from forum.clinical import entries
from forum.clinical.models import Mark, Report
from forum.demo import clinic, measurements
from forum.imaging import builder, syntaxes
from forum.measurements.models import TypedValue
from forum.viewer.models import Letterhead
from tests.support.objects import dataset, errors_in, image, pdf_document
from tests.support.stored import TESTER, damage, patient_of, put, register, row_of, run_jobs

VISIT = clinic._visit(0, clinic.PEOPLE[1], date(2026, 1, 5)) | {
    "PatientID": "P1",
    "PatientName": "Müller^Zoë",
    "PatientBirthDate": "19600214",
    "PatientSex": "F",
}


def url(patient, *documents):
    return f"/patients/{patient.pk}/report/?" + "&".join(f"d={row_of(one).pk}" for one in documents)


def boxes(page, name, state=""):
    """Return the values of the page's checkboxes with this name."""
    return re.findall(rf'name="{name}"\s+value="([^"]+)"\s+{state}', page)


def form_of(client, address, **typed):
    """Return what a browser would send from the page as it opens, with `typed` filled in."""
    page = client.get(address).text
    ticked = {name: boxes(page, name, "checked") for name in ("image", "value")}
    return {"token": boxes(page, "token")[0], "title": "Report", "comment": "", "file": ""} | ticked | typed


def filed(client, address, **typed):
    """File a report from this page, and return its DICOM file."""
    response = client.post(address, form_of(client, address, **typed))
    assert response.status_code == 302, response.context["form"].errors
    viewer, key = response.url.split("view/?d=")
    return client.get(f"{viewer}documents/{key}/dicom").getvalue()


def pressure(patient, value, eye="R", at="20260105"):
    typed = TypedValue(kind="intraocular_pressure", eye=eye, value=value, unit="", method="Goldmann", at=at)
    return entries.add(typed, patient, TESTER)


def pages_of(data):
    """Return the pages of the PDF in a DICOM file."""
    return list(pypdfium2.PdfDocument(dcmread(io.BytesIO(data)).EncapsulatedDocument))


def text_of(*pages):
    return " ".join(word for page in pages for word in page.get_textpage().get_text_range().split())


def test_a_report_is_valid_dicom_that_names_its_sources(administrator, tool, tmp_path):
    photograph = put(image(ImageLaterality="R", ManufacturerModelName="Cam 3"))
    field = measurements.visual_field(VISIT, "L", 0.5, True)
    acuity = measurements.acuity(VISIT, {"R": 0.5, "L": 0.8})
    put(*(builder.file(one, syntaxes.EXPLICIT_LITTLE) for one in (field, acuity)))
    document = put(pdf_document(["red", "blue"])[0])
    run_jobs()
    patient = patient_of(photograph)
    typed = pressure(patient, 17)
    Letterhead(name="Harbour Eye Clinic", address="1 Quay\nZürich", paper="us-letter").save()

    address = url(patient, photograph, dataset(SOPInstanceUID=field["SOPInstanceUID"]), document)
    data = filed(administrator, address, title="Glaucoma review", comment="Stable. #panic() *not bold* <b>")

    assert errors_in(tool, data, tmp_path) == []
    report = dcmread(io.BytesIO(data))
    sources = {photograph.SOPInstanceUID, document.SOPInstanceUID, field["SOPInstanceUID"], acuity["SOPInstanceUID"]}
    assert {item.ReferencedSOPInstanceUID for item in report.SourceInstanceSequence} == sources
    assert (report.DocumentTitle, report.ImageLaterality, report.PatientID) == ("Glaucoma review", "B", "P1")
    assert report.StudyDate == f"{timezone.localdate():%Y%m%d}"
    assert Instance.objects.filter(series__study__uid=report.StudyInstanceUID).count() == 1
    recorded = Report.objects.get(document_uid=report.SOPInstanceUID)
    assert set(recorded.source_eyes) == sources and [entry[1] for entry in recorded.source_entries] == [str(typed.pk)]
    text = text_of(*pages_of(data))
    shown = ["Harbour Eye Clinic", "Stable. #panic() *not bold* <b>", "17 mmHg", "0.50 · 20/40", "Synthetic Cam 3"]
    for words in [*shown, "OD Right eye · 5 Jan 2026", "Pattern deviation, P", "Unreliable"]:
        assert words in text
    pages = pages_of(data)
    assert len(pages) > 1 and pages[0].get_size() == (612, 792)
    for number, page in enumerate(map(text_of, pages), 1):
        assert "Müller, Zoë · Born 14 Feb 1960 · ID P1" in page and f"Page {number} of {len(pages)}" in page
        assert re.search(rf"By \w+ · \d+ \w+ {report.StudyDate[:4]}, \d\d:\d\d", page)


def test_the_right_eye_is_on_the_left_and_a_b_scan_has_its_true_shape_and_marks(administrator):
    def scan(eye, level):
        # It is 6 mm wide and 2 mm deep, and only its third frame is not black.
        pixels = bytes(2 * 100 * 60) + bytes([level]) * (100 * 60)
        return put(image(100, 60, frames=3, ImageLaterality=eye, PixelSpacing=[0.02, 0.1], PixelData=pixels))

    left, right = scan("L", 60), scan("R", 140)
    patient = patient_of(right)
    for frame, label in ((3, "Fovea"), (1, "Elsewhere")):
        ruler = Mark(instance=row_of(right), kind="ruler", frame=frame, points=[[0.5, 0.5], [0.5, 0.7]], label=label)
        entries.add(ruler, patient, TESTER)

    data = filed(administrator, url(patient, left, right) + "&frame=3&frame=3")

    text = text_of(*pages_of(data))
    assert "Fovea: 400 µm" in text and "Elsewhere" not in text and "B-scan 3 of 3" in text
    assert "diagnosis" not in text
    page = pages_of(data)[0].render().to_pil().convert("RGB")
    places = {}
    for level in (140, 60):
        # Shrinking the mask drops the stray pixels of the text that have the same grey.
        mask = page.convert("L").point(lambda grey, level=level: 255 * (abs(grey - level) < 3))
        places[level] = mask.filter(ImageFilter.MinFilter(5)).filter(ImageFilter.MaxFilter(5)).getbbox()
    assert places[140][2] < page.width / 2 < places[60][0]
    x1, y1, x2, y2 = places[60]
    assert (x2 - x1) / (y2 - y1) == pytest.approx(3, abs=0.1)
    assert any(red > 200 and blue < 140 for _, (red, _, blue) in page.crop(places[140]).getcolors(1 << 16))


@pytest.mark.parametrize(("fundus_eye", "is_shown"), [("R", True), ("L", False)])
def test_a_b_scan_is_located_on_the_fundus_of_its_own_eye_which_is_then_a_source(administrator, fundus_eye, is_shown):
    fundus = put(image(ImageLaterality=fundus_eye))
    location = dataset(ReferencedSOPInstanceUID=fundus.SOPInstanceUID, ReferenceCoordinates=[4, 0, 4, 8])
    scan = put(image(frames=3, ImageLaterality="R", OphthalmicFrameLocationSequence=[location]))
    (page,) = pages_of(filed(administrator, url(patient_of(scan), scan)))
    colours = [colour for _, colour in page.render(3).to_pil().convert("RGB").getcolors(1 << 20)]
    assert ((0x5D, 0xFF, 0x8F) in colours) == is_shown
    assert (fundus.SOPInstanceUID in Report.objects.get().source_eyes) == is_shown


def test_a_b_scan_without_a_scale_says_so(administrator):
    scan = put(image(frames=3))
    text = text_of(*pages_of(filed(administrator, url(patient_of(scan), scan))))
    assert "Not in true proportions" in text and "Eye not stated" in text and "B-scan 2 of 3" in text


def test_names_and_comments_print_in_their_own_scripts(administrator):
    patient = register(name="Yamada^Tarō=山田^太郎=やまだ^たろう")
    lines = ["Żółć İğdır Nguyễn Thị Đặng", "Παπαδόπουλος Щербакова", "张伟 陳 홍길동"]
    text = text_of(*pages_of(filed(administrator, url(patient), comment="\r\n".join(lines))))
    for words in [*lines, "Yamada, Tarō (山田, 太郎) (やまだ, たろう)"]:
        assert words in text
    assert "cannot be printed" not in text


def test_a_hebrew_name_runs_from_right_to_left_and_leaves_the_date_alone(administrator):
    patient = register(name="כהן^דוד")
    (page,) = pages_of(filed(administrator, url(patient), comment="محمد"))
    text = page.get_textpage()
    # Of a letter that comes more than once, the last is in the footer.
    letters = text.get_text_range()
    left_edges = [text.get_charbox(letters.rindex(letter))[0] for letter in ("ו", "ן", "ה", "כ", "Born", "14 Feb")]
    assert left_edges == sorted(left_edges) and "U+" not in letters


def test_a_character_that_no_font_has_is_printed_as_its_code_with_a_warning(administrator):
    patient = register(name="𪚥^Wei")
    form = form_of(administrator, url(patient), comment="Seen.")
    del form["file"]
    assert "[U+2A6A5]" in administrator.post(url(patient), form).text
    text = text_of(*pages_of(filed(administrator, url(patient), comment="Seen.")))
    assert "[U+2A6A5], Wei" in text and "cannot be printed" in text


@pytest.mark.parametrize("patient_id", ["P1", ""])
def test_a_report_goes_to_this_very_patient(administrator, patient_id, tool, tmp_path):
    put(image(PatientID=patient_id))
    other = put(image(PatientID=patient_id, PatientName="Other^Otto", PatientBirthDate="19900101", PatientSex="M"))
    patient = patient_of(other)
    assert patient.conflicted
    data = filed(administrator, url(patient), comment="Only a comment.")
    assert patient_of(dcmread(io.BytesIO(data))) == patient and Patient.objects.count() == 2
    assert errors_in(tool, data, tmp_path) == []


def test_a_form_that_is_sent_twice_files_once(administrator):
    one = put(image())
    address = url(patient_of(one), one)
    form = form_of(administrator, address)

    def send(_):
        client = Client()
        client.cookies = administrator.cookies
        try:
            return client.post(address, form).url
        finally:
            connection.close()

    with ThreadPoolExecutor(2) as pool:
        opened = {*pool.map(send, range(2)), administrator.post(address, form).url}
    assert len(opened) == 1 and Report.objects.count() == 1 and Instance.objects.count() == 2
    # Going back to change it makes another report, and does not lose the change.
    assert administrator.post(address, form | {"comment": "Also this."}).url not in opened


def test_a_report_that_could_not_be_stored_can_be_filed_again(administrator, monkeypatch):
    def refuse(*_, **__):
        raise OutOfSpace("The disk is full.")

    address = url(register())
    form = form_of(administrator, address, comment="Typed with care")
    with monkeypatch.context() as patch:
        patch.setattr(Intake, "store", refuse)
        page = administrator.post(address, form).text
    assert "The disk is full." in page and "Typed with care" in page
    Report.objects.update(created_at=timezone.now() - timedelta(minutes=1))
    assert "not in the record" in administrator.post(address, form).text
    assert administrator.post(address, form | {"token": boxes(page, "token")[0]}).status_code == 302


@pytest.mark.parametrize("fault", ["damaged", "no such frame"])
def test_an_image_that_cannot_be_had_is_named_and_what_was_typed_stays(administrator, fault):
    one = put(image(ImageLaterality="L", SeriesDescription="Disc"))
    address = url(patient_of(one), one)
    if fault == "damaged":
        damage(one)
    else:
        address += "&frame=9"
    page = administrator.post(address, form_of(administrator, address, comment="Typed with care")).text
    assert "“Disc, OS, 5 Jan 2026, 10:15” cannot be put in the report" in html.unescape(page)
    assert "Typed with care" in page and boxes(page, "image", "checked") and not Report.objects.exists()


def test_what_is_offered_and_ticked(administrator):
    old, scan = put(image(StudyDate="20200101", frames=5)), put(image(frames=5))
    put(image(StudyDate="20200101"))
    stranger = put(image(PatientID="P2", PatientName="Other^Otto"))
    patient = patient_of(scan)
    entries.add(Mark(instance=row_of(old), kind="key_image", frame=2), patient, TESTER)
    pressure(patient, 30, "L", at="20200101")
    pressure(patient, 17)

    page = administrator.get(url(patient, scan, scan, stranger) + "&frame=1&frame=&d=x").text

    key = row_of(scan).pk
    assert boxes(page, "image", "checked") == [f"{key}:1", f"{key}:3"]
    assert boxes(page, "image")[2:] == [f"{row_of(old).pk}:2"]
    assert (len(boxes(page, "value")), len(boxes(page, "value", "checked"))) == (2, 1)
    assert "1 of the documents that you chose is left out" in page and "no letterhead yet" in page
    form = form_of(administrator, url(patient), image=[f"{row_of(stranger).pk}:1"])
    assert "no longer in this record" in administrator.post(url(patient), form).text
    assert not Report.objects.exists()


def test_a_value_that_has_changed_is_not_filed_unseen(administrator):
    patient = register()
    typed = pressure(patient, 17)
    form = form_of(administrator, url(patient))
    entries.change(typed, {"value": 27}, patient, TESTER)
    page = administrator.post(url(patient), form).text
    assert "has since been replaced" in page and "27 mmHg" in page and boxes(page, "value", "checked")
    assert not Report.objects.exists()


@pytest.mark.parametrize(
    ("typed", "message"),
    [({}, "The report is empty"), ({"comment": "x" * 10_001}, "Shorten it"), ({"comment": "a\x07"}, "control")],
)
def test_what_cannot_be_filed_is_refused(administrator, typed, message):
    address = url(register())
    assert message in administrator.post(address, form_of(administrator, address, **typed)).text


def test_the_page_takes_as_many_queries_for_many_images_as_for_one(administrator):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            administrator.get(address)
        return len(captured)

    first = put(image())
    patient = patient_of(first)
    address = url(patient, first)
    counts = []
    for many in (1, 6):
        for _ in range(many):
            entries.add(Mark(instance=row_of(put(image())), kind="key_image"), patient, TESTER)
            pressure(patient, 17)
        queries()
        counts.append(queries())
    assert counts[0] == counts[1]


def test_only_those_who_may_write_make_reports(client, archive):
    client.force_login(User.objects.create_user("desk", role="reception"))
    assert client.get(url(register())).status_code == 403


def test_the_letterhead_takes_a_logo_and_refuses_what_is_none(administrator):
    def save(**more):
        form = {"name": "Harbour Eye Clinic", "paper": "a4"} | more
        return administrator.post("/admin/viewer/letterhead/1/change/", form)

    Image.new("RGBA", (2000, 500), "teal").save(logo := io.BytesIO(), "PNG")
    assert "Choose another file" in save(new_logo=SimpleUploadedFile("logo.png", b"<svg/>")).text
    assert save(new_logo=SimpleUploadedFile("logo.png", logo.getvalue())).status_code == 302
    save(contact="Call 123")
    data = filed(administrator, url(register()), comment="Seen.")
    (page,) = pages_of(data)
    assert "Call 123" in text_of(page) and page.render().to_pil().getpixel((80, 60))[:3] == (0, 128, 128)
    assert 'alt="The logo"' in administrator.get("/admin/viewer/letterhead/", follow=True).text
    save(remove_logo="on")
    assert not Letterhead.load().logo


def test_the_web_server_does_not_load_the_typesetter(administrator):
    filed(administrator, url(register()), comment="Seen.")
    assert not {"typst", "fontTools"} & sys.modules.keys()


def test_a_doctor_previews_a_report_files_it_and_is_in_the_viewer(pages):
    one = put(image(ImageLaterality="R"))
    pressure(patient_of(one), 17)
    page = pages.open(url(patient_of(one), one))
    preview = page.get_by_role("img", name="Page 1 of 1 of the report")
    expect(preview).to_be_visible(timeout=30_000)
    pages.check_accessibility()
    page.get_by_label("Comment").fill("Line\n" * 60)
    expect(page.get_by_role("img", name="Page 2 of")).to_be_attached(timeout=30_000)
    assert not Report.objects.exists()
    page.get_by_role("button", name="File the report").click()
    # The viewer's own requests must have ended before the database is emptied.
    page.wait_for_url("**/view/?d=*", wait_until="networkidle")
    assert page.url.endswith(f"d={Instance.objects.get(uid=Report.objects.get().document_uid).pk}")
