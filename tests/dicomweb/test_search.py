import json
from xml.etree import ElementTree

import pytest
from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from dicomweb.models import WebSettings
from forum.access.models import AuditEvent
from forum.access.roles import Role
from tests.support.objects import dataset, image, sibling
from tests.support.stored import put
from tests.support.stow import url_of
from tests.support.web import Api


def ids(found):
    return sorted(one["00100020"]["Value"][0] for one in found)


def test_what_came_by_dimse_is_found_at_every_level(web, device):
    first = image(RequestAttributesSequence=[dataset(RequestedProcedureID="RP7")], InstitutionName="Zürich")
    device.store(first, sibling(first), image(PatientID="P2"))
    (study,) = map(Dataset.from_json, web.search_for_studies(search_filters={"PatientID": "P1"}, fields=["00080080"]))
    assert (study.PatientName, study.NumberOfStudyRelatedInstances) == ("Müller^Zoë", 2)
    assert (study.ModalitiesInStudy, study.InstitutionName) == ("OP", "Zürich")
    assert study.RetrieveURL == f"{web.base_url}/studies/{first.StudyInstanceUID}"
    assert ids(web.search_for_series(search_filters={"00400275.RequestedProcedureID": "RP7"})) == ["P1"]
    found = web.search_for_instances(first.StudyInstanceUID, first.SeriesInstanceUID)
    assert [one["00280010"]["Value"] for one in found] == [[8], [8]]
    assert web.search_for_studies(search_filters={"PatientID": "nobody"}) == []
    assert AuditEvent.objects.filter(door="dicomweb", action="listed").exists()


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("PatientName=muller", []),
        ("PatientName=zoe%20muller&fuzzymatching=true", ["P1"]),
        ("00100010=*ller*&fuzzymatching=true&includefield=00081030,00080060", ["P1"]),
        ("StudyInstanceUID=2.25.1,2.25.2,2.25.3", ["P1", "P2"]),
        ("StudyDate=-20251231&ModalitiesInStudy=OPT,OP", ["P2"]),
    ],
)
def test_keys_as_viewers_write_them(api, query, expected):
    put(image(StudyInstanceUID="2.25.1"))
    put(image(StudyInstanceUID="2.25.2", PatientID="P2", PatientName="Ng^Al", StudyDate="20200101"))
    assert ids(api.get(f"/dicomweb/studies?{query}").json()) == expected


def test_pages_are_stable_and_say_when_more_remain(api):
    put(*(image(PatientID=f"P{n}") for n in range(5)))
    pages = [api.get(f"/dicomweb/studies?limit=2&offset={offset}") for offset in (0, 2, 4)]
    assert ids(one for page in pages for one in page.json()) == [f"P{n}" for n in range(5)]
    assert ["Warning" in page for page in pages] == [True, True, False]


@pytest.mark.parametrize(
    "query",
    ["PatientId2=1", "limit=x", "StudyDate=never", "PatientID=1&PatientID=2", "a.b.=1", "PatientID.PatientID=1"],
)
def test_a_bad_query_is_refused(api, query):
    assert api.get(f"/dicomweb/studies?{query}").status_code == 400


def test_json_is_standard_whatever_the_values_hold(api):
    instance = image(ImageType=["ORIGINAL", "", "X"], ImageComments='a "b"\\\r\nc', HorizontalFieldOfView=float("nan"))
    for tag, vr, value in ((0x00280030, "DS", b"0,5\\abc "), (0x00200012, "IS", b"1e999 "), (0x00081010, "SH", b"A\0")):
        instance[tag] = RawDataElement(Tag(tag), vr, len(value), value, 0, False, True)
    instance.set_original_encoding(False, True, ["UTF8"])
    (found,) = json.loads(api.get(url_of(put(instance), "/metadata")).getvalue(), parse_constant=pytest.fail)
    values = {tag: found[tag].get("Value") for tag in ("00080008", "00204000", "0022000C", "00280030", "00200012")}
    assert list(values.values()) == [["ORIGINAL", None, "X"], ['a "b"\\\r\nc'], [None], [0.5, None], None]
    assert found["00081010"]["Value"] == ["A"]


def test_xml_for_clients_that_ask(api):
    put(image())
    body = api.get(
        "/dicomweb/studies", headers={"Accept": 'multipart/related; type="application/dicom+xml"'}
    ).getvalue()
    root = ElementTree.fromstring(body.split(b"\r\n")[4])
    assert root.find(".//*[@keyword='PatientName']//{*}GivenName").text == "Zoë"


def test_roles_and_origins(client, archive):
    assert client.get("/dicomweb/studies").status_code == 401
    assert Api(Role.RECEPTION).get("/dicomweb/studies").status_code == 403
    WebSettings(origins="https://viewer.example").save()
    for origin, status in (("https://viewer.example", 204), ("https://other.example", 401)):
        answer = client.options("/dicomweb/studies", headers={"Origin": origin})
        assert (answer.status_code, "Access-Control-Allow-Origin" in answer) == (status, status == 204)


def test_links_follow_the_public_url(api, settings):
    settings.PUBLIC_URL = "https://clinic.example/eyes"
    put(image(StudyInstanceUID="2.25.1"))
    (study,) = api.get("/dicomweb/studies").json()
    assert study["00081190"]["Value"] == ["https://clinic.example/eyes/dicomweb/studies/2.25.1"]


def test_a_search_by_an_id_of_two_people_must_say_which(api):
    hers = put(image(AccessionNumber="A1"))
    put(image(PatientName="Other^Otto", PatientBirthDate="19500101"), image(PatientID="P11"))

    def found(query):
        response = api.get(f"/dicomweb/{query}")
        return response.status_code if response.status_code != 200 else len(json.loads(response.getvalue()))

    mixing = ["studies?PatientID=P1", "series?00100020=*P1*&limit=1", "instances?PatientID=P1&StudyDate=20260105"]
    assert list(map(found, mixing)) == [409] * 3
    telling = ["PatientBirthDate=19600214", "PatientName=Other*", "AccessionNumber=A1"]
    telling.append(f"StudyInstanceUID={hers.StudyInstanceUID}")
    assert [found(f"studies?PatientID=P1&{key}") for key in telling] == [1] * 4
    assert found("studies?PatientID=P*") == 3
