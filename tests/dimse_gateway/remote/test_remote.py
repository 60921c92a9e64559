import io

import pytest
from django.core.management import CommandError, call_command
from playwright.sync_api import expect

from dimse_gateway.remote import retrieving
from dimse_gateway.remote.models import Retrieval, SavedSearch
from dimse_gateway.scu import Found
from forum.archive import recycle_bin
from forum.archive.models import Instance
from tests.support.objects import image, sibling
from tests.support.processes import wait_until
from tests.support.stored import TESTER, patient_of, put, row_of, run_jobs


def pull(*options):
    call_command("pull", "--from", "ORTHANC", *options, stdout=(output := io.StringIO()))
    return output.getvalue()


def test_search_drill_down_and_retrieve(pages, orthanc):
    first = put(image(PatientName="<b>Müller^Zoë"))
    orthanc().put(first, sibling(first, InstanceNumber=2), image(PatientID="P2", PatientName="Other^Otto"))
    page = pages.open("/exchange/archives/")
    page.get_by_label("Name", exact=True).fill("<b>mü, z")
    page.get_by_role("button", name="Search").click()
    expect(page.locator("summary.line")).to_contain_text(["1 here"])
    page.get_by_text("<b>Müller, Zoë").click()
    page.get_by_text("Series 1").click()
    expect(page.locator("div.line", has_text="Image 1")).to_contain_text("Here")
    page.locator("div.line", has_text="Image 2").get_by_role("button", name="Retrieve").click()
    expect(page.locator("#retrievals")).to_contain_text("Waiting")
    run_jobs()
    expect(page.locator("#retrievals")).to_contain_text("Done")
    assert Instance.objects.count() == 2


@pytest.mark.parametrize("says_so", [True, False])
def test_a_pull_gets_all_from_an_archive_that_caps_its_answers(orthanc, monkeypatch, says_so):
    days = ["20200101"] * 4 + ["20210505", "20210506", "", ""]
    orthanc(LimitFindResults=3).put(*(image(PatientID=f"{n % 2}{n}", StudyDate=day) for n, day in enumerate(days)))
    if not says_so:
        monkeypatch.setattr("dimse_gateway.scu.Found", lambda matches, *_: Found(matches, False, 0))
    output = pull()
    assert "8 studies, 2 of them undated" in output and "8 of its 8 instances are here" in output
    assert Instance.objects.count() == 8


def test_a_pull_resumes_and_names_what_is_missing(orthanc, monkeypatch):
    whole, half = image(StudyDate="20200101"), put(image(StudyDate="20200102"))
    refused = sibling(half, StudyInstanceUID="2.25.7", StudyDate="20200103")
    orthanc().put(whole, half, sibling(half, StudyDate="20200102"), refused, image(StudyDate="20190101"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(retrieving, "_lacking", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        pull("--since", "2020-01-01")
    with pytest.raises(CommandError, match="1 instances are missing"):
        pull("--since", "2020-01-01")
    assert Instance.objects.count() == 3


def test_a_saved_search_retrieves_what_is_new_but_not_what_was_deleted(orthanc, administrator):
    remote, first = orthanc(), image()
    remote.put(first, image(PatientID="P2"))
    administrator.post(
        f"/exchange/archives/saved/?node={remote.node.pk}&PatientID=P1", {"title": "Z", "every_minutes": 60}
    )

    def run_search():
        administrator.post(f"/exchange/archives/saved/{SavedSearch.objects.get().pk}/")
        wait_until(lambda: run_jobs() or not Retrieval.objects.filter(state="waiting").exists())

    run_search()
    recycle_bin.delete(patient_of(first), [row_of(first).pk], TESTER)
    remote.put(later := sibling(first))
    run_search()
    assert Instance.objects.get().uid == later.SOPInstanceUID
    assert "1 found, 1 to retrieve" in administrator.get("/exchange/archives/").text


def test_a_pull_finds_studies_without_an_id_and_is_not_fooled_by_a_shared_uid(orthanc):
    ours = put(image(PatientID="HANS"))
    nameless = [image(PatientID="", PatientName=f"{letter}^X") for letter in "ABC"]
    orthanc(LimitFindResults=2).put(image(SOPInstanceUID=ours.SOPInstanceUID), image(PatientID="2"), *nameless)
    with pytest.raises(CommandError, match="1 instances are missing"):
        pull()
    assert Instance.objects.count() == 5
