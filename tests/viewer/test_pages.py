import io
import zipfile

from django.db import connection
from django.test.utils import CaptureQueriesContext

from forum.access.models import User
from forum.archive import recycle_bin
from forum.archive.models import Binned
from tests.support.objects import dataset, file_bytes, image, pdf_document, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of


def test_a_long_record_takes_as_few_queries_as_a_short_one_and_loses_nothing(administrator):
    url, counts = f"/patients/{patient_of(put(image())).pk}/", []
    for more in (5, 60):
        put(*(image(StudyDate=f"202001{n % 3 + 10}") for n in range(more)))
        administrator.get(url)
        with CaptureQueriesContext(connection) as queries:
            page = administrator.get(url)
        counts.append(len(queries))
    assert counts[0] == counts[1]
    shown = page.text.count('class="tile"')
    while following := page.context["next"]:
        page = administrator.get(url, {"from": following["start"]}, headers={"HX-Request": "true"})
        shown += page.text.count('class="tile"')
    assert shown == 66


def test_a_name_stays_text_on_every_page(administrator):
    marked = {
        "PatientName": "<b>O'Neil^<i>",
        "SeriesDescription": "<b>",
        "StudyDescription": "<b>",
        "PatientComments": "<b>",
    }
    first, twin = put(image(**marked)), put(image(PatientName="<b>Twin"))
    content = [dataset(ValueType="TEXT", TextValue="<b>")]
    report = put(image(PixelData=None, SOPClassUID="1.2.840.10008.5.1.4.1.1.88.11", ContentSequence=content, **marked))
    recycle_bin.delete(patient_of(first), [row_of(put(image(**marked))).pk], TESTER)
    key, other, home = row_of(first).pk, patient_of(twin).pk, f"/patients/{patient_of(first).pk}/"
    below = ["", f"view/?d={key}&d={row_of(report).pk}", f"documents/{key}/tags/", f"documents/{key}/print/", "import/"]
    below += [
        "edit/",
        "merge/",
        f"merge/?other={other}",
        f"reassign/?d={key}",
        f"reassign/?d={key}&other={other}",
        "bin/",
    ]
    for url in ["/", "/?q=b", "/conflicts/", "/bin/", "/launch?patient_id=P1", *(home + rest for rest in below)]:
        page = administrator.get(url)
        assert page.status_code == 200 and "&lt;b&gt;" in page.text and "<b>" not in page.text, url


def test_a_document_shows_only_under_its_own_patient(administrator):
    key, other = row_of(put(image())).pk, register(patient_id="P2").pk
    for rest in (f"view/?d={key}", *(f"documents/{key}/{end}" for end in ("thumbnail", "frames/1", "dicom", "tags/"))):
        assert administrator.get(f"/patients/{other}/{rest}").status_code == 404


def test_downloads(administrator):
    instance, original = pdf_document(["red"], PatientID='a"/b\n')
    url = f"/patients/{patient_of(put(instance)).pk}/documents/{row_of(instance).pk}/"
    assert administrator.get(url + "file").getvalue() == original
    answer = administrator.get(url + "dicom")
    assert original in answer.getvalue() and 'filename="a--b_20260105_DOC_' in answer["Content-Disposition"]


def test_a_dropped_zip_tells_where_each_object_went(administrator):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as packed:
        packed.writestr("own.dcm", file_bytes(image()))
        packed.writestr("other.dcm", file_bytes(image(PatientID="P2", PatientName="Other^Otto")))
        packed.writestr("cut.dcm", file_bytes(image())[:-9])
    url = f"/patients/{register().pk}/import/?batch=1&name=disc.zip"
    results = administrator.post(url, buffer.getvalue(), content_type="application/octet-stream").json()["results"]
    assert [one["text"][:28] for one in results] == [
        "Stored",
        "Stored, under Other, Otto · ",
        "cut.dcm: The data set ends i",
    ]


def test_only_an_administrator_purges_and_reception_sees_no_images(client, archive):
    first = image()
    put(first, second := sibling(first))
    recycle_bin.delete(patient_of(first), [row_of(second).pk], TESTER)
    client.force_login(User.objects.create_user("doctor", role="clinician"))
    assert client.post("/bin/purge/", {"b": Binned.objects.get().pk}).status_code == 403
    client.force_login(User.objects.create_user("desk", role="reception"))
    home = f"/patients/{patient_of(first).pk}/"
    assert "<img" not in client.get(home).text
    assert client.get(f"{home}documents/{row_of(first).pk}/thumbnail").status_code == 403
