"""Tests query keys as instruments and viewers write them, through C-FIND, the worklist and QIDO."""

import json

import pytest
from pydicom import Dataset

from forum.archive.identity import reassignment
from forum.archive.models import Instance
from forum.archive.querying import header_scan
from tests.support.objects import PHOTOGRAPH, RAW_DATA, dataset, image, sibling
from tests.support.peers import model
from tests.support.stored import TESTER, patient_of, put, register, row_of
from worklist import orders


def search(api, query):
    response = api.get(f"/dicomweb/{query}")
    assert response.status_code == 200, response.getvalue()
    return [Dataset.from_json(one) for one in json.loads(response.getvalue())]


def ids(found):
    return sorted(one.PatientID for one in found)


@pytest.mark.parametrize(
    ("date", "time", "expected"),
    [
        *(("", key, ["early", "late", "timeless"]) for key in ("000000-235959", "000000-240000", "00-24", "0000-9999")),
        *(("20260105", key, ["early", "late", "timeless"]) for key in ("000000.000-235999.999", "00:00-24:00", "-")),
        ("20260105", "080000-180000", ["early", "timeless"]),
        ("20260105-20260106", "1800-0600", ["late", "timeless"]),
        ("20260104-20260105", "1800-0600", ["timeless"]),
        ("20260106-", "000000-235959", []),
        ("", "1015", ["early"]),
        *(("", key, ["early", "timeless"]) for key in ("8:00-18:00", "80000-180000", "8-18")),
        ("202601", "", ["early", "late", "timeless"]),
        *((key, "", ["early", "late", "timeless"]) for key in ("00000000-99999999", "20260101-20260132", "202601*")),
        *((key, "", ["early", "late", "timeless"]) for key in ("2026-01-05-2026-01-05", "2025-2026", "20260105-*")),
        ("2024-202512", "", []),
    ],
)
def test_dates_and_times(device, api, date, time, expected):
    times = {"early": "101500", "late": "235959.5", "timeless": ""}
    put(*(image(PatientID=name, StudyTime=value) for name, value in times.items()))
    put(image(PatientID="undated", StudyDate="", StudyTime="") if date else image(PatientID="early", StudyTime="1015"))
    assert sorted(set(ids(device.find("STUDY", PatientID="", StudyDate=date, StudyTime=time)))) == expected
    assert sorted(set(ids(search(api, f"studies?StudyDate={date}&StudyTime={time}")))) == expected


@pytest.mark.parametrize("key", ["StudyTime=2500", "StudyTime=25-26", "StudyDate=20260231", "StudyDate=2026-01"])
def test_a_key_that_means_nothing_is_refused(api, key):
    assert api.get(f"/dicomweb/studies?{key}").status_code == 400


def test_an_image_with_a_date_alone_is_in_any_span_of_that_day(device):
    put(image(StudyTime=""))
    spans = ["20260105080000-20260105180000", "20260105080000-", "20260106080000-", "-20260104235959"]
    assert [len(device.find("IMAGE", AcquisitionDateTime=span)) for span in spans] == [1, 1, 0, 0]


@pytest.mark.parametrize("date", ["", "20300105", "20300105-20300106"])
def test_an_order_with_a_date_alone_is_listed_at_any_hour(device, emr, date):
    order = ["ORC|NW|N1|||||^^^20300105", "OBR|1|||OCT^Macula"]
    assert emr.send("ORM^O01", "PID|1||P2||Other^Otto", *order) == "AA"
    orders.place(register(), {"date": "20300105", "time": "070000"}, TESTER)
    step = {"ScheduledProcedureStepStartDate": date, "ScheduledProcedureStepStartTime": "080000-180000"}
    assert ids(device.worklist(step, PatientID="")) == ["P2"]


def request(number):
    return dataset(RequestedProcedureID=f"R{number}", RequestedProcedureDescription=f"Größe {number}")


@pytest.mark.parametrize("level", ["STUDY", "SERIES", "IMAGE"])
@pytest.mark.parametrize("layout", ["in one instance", "in two instances", "in two series"])
def test_a_sequence_key_returns_the_items_that_match(device, api, level, layout):
    first = image(RequestAttributesSequence=[request(1), request(2)][: 2 if layout == "in one instance" else 1])
    put(first, image(PatientID="P2", RequestAttributesSequence=[request(1)]))
    if layout != "in one instance":
        series = {"SeriesInstanceUID": "2.25.8"} if layout == "in two series" else {}
        put(sibling(first, SpecificCharacterSet="ISO_IR 100", RequestAttributesSequence=[request(2)], **series))
    key = dataset(RequestedProcedureID="R2", RequestedProcedureDescription="")
    by_dimse = device.find(level, PatientID="", RequestAttributesSequence=[key])
    resource = {"STUDY": "studies", "SERIES": "series", "IMAGE": "instances"}[level]
    for found in (by_dimse, search(api, f"{resource}?RequestAttributesSequence.RequestedProcedureID=R2")):
        assert set(ids(found)) == {"P1"}
        assert all(list(one.RequestAttributesSequence) == [request(2)] for one in found)


def test_a_request_whose_instance_has_gone_is_answered_from_the_index(device):
    first = image(RequestAttributesSequence=[request(1)])
    gone = sibling(first, RequestAttributesSequence=[request(2)])
    put(first, gone)
    Instance.objects.filter(uid=gone.SOPInstanceUID).delete()
    (found,) = device.find("SERIES", RequestAttributesSequence=[dataset(RequestedProcedureID="R2")])
    assert [item.RequestedProcedureID for item in found.RequestAttributesSequence] == ["R2"]


def test_a_reference_key_returns_the_reference_that_matches(device):
    references = [
        dataset(ReferencedSOPInstanceUID=uid, ReferencedSOPClassUID=PHOTOGRAPH) for uid in ("2.25.5", "2.25.6")
    ]
    put(sibling(put(image()), ReferencedImageSequence=references))
    key = dataset(ReferencedSOPInstanceUID="2.25.6", ReferencedSOPClassUID="")
    for level in ("STUDY", "IMAGE"):
        (found,) = device.find(level, ReferencedImageSequence=[key])
        assert list(found.ReferencedImageSequence) == references[1:]


@pytest.fixture
def two_studies(archive):
    """Store a study each for P1 and P2. P1's has a second series with attributes that no column holds."""
    first = image(InstitutionName="North")
    wanted = sibling(
        first,
        SeriesInstanceUID="2.25.8",
        SOPClassUID=RAW_DATA,
        InstitutionName="Zürich [East]",
        Manufacturer="Maker",
        OperatorsName=["Tech^Tom", "Nurse^Nia"],
        BodyPartExamined="EYE",
        SoftwareVersions=["1.0", "2.5"],
        ContentDate="20260103",
        PatientWeight="70.50",
        Rows=16,
        ProcedureCodeSequence=[dataset(CodeValue="A", CodeMeaning="One"), dataset(CodeValue="B", CodeMeaning="Two")],
        RequestAttributesSequence=[dataset(RequestedProcedureID="R1", AccessionNumber="A7")],
    )
    wanted.private_block(0x0405, "MAKER", create=True).add_new(1, "LO", "Macula")
    put(first, wanted, image(PatientID="P2", InstitutionName="North"))


@pytest.mark.parametrize(
    ("key", "wrong"),
    [
        ("InstitutionName=Zürich [East]", "Zürich"),
        ("InstitutionName=Z?r*", "z*"),
        ("00080070=Maker", "Other"),
        (f"SOPClassesInStudy={RAW_DATA},2.25.1", "2.25.1"),
        ("OperatorsName=nurse*", "Tom"),
        ("BodyPartExamined=eye,HEAD", "HEAD"),
        ("SoftwareVersions=2.5", "2"),
        ("ContentDate=20260101-20260103", "20260104-"),
        ("PatientWeight=70.5", "70"),
        ("Rows=16", "1"),
        ("ProcedureCodeSequence.CodeValue=B", "C"),
        ("00400275.00080050=A7", "A8"),
        ("04051001=Mac*", "Disc"),
        ("04050020=MAKER&04052001=Macula", "Disc"),
        ("NumberOfStudyRelatedSeries=2", "3"),
    ],
)
def test_qido_matches_on_any_attribute(api, two_studies, key, wrong):
    for resource in ("studies", "series", "instances"):
        assert set(ids(search(api, f"{resource}?{key}"))) == {"P1"}
        assert search(api, f"{resource}?{key.rpartition('=')[0]}={wrong}") == []
    assert "Warning" not in api.get(f"/dicomweb/studies?{key}")


def test_a_match_is_answered_from_the_instance_that_fits(api, device, two_studies):
    (study,) = search(api, "studies?Manufacturer=Maker&ProcedureCodeSequence.CodeValue=B&includefield=00080062")
    assert (study.Manufacturer, [item.CodeMeaning for item in study.ProcedureCodeSequence]) == ("Maker", ["Two"])
    assert study.SOPClassesInStudy == [RAW_DATA, PHOTOGRAPH]
    assert search(api, f"studies?Manufacturer=Maker&SOPClassUID={PHOTOGRAPH}") == []
    (study,) = device.find("STUDY", SOPClassUID=RAW_DATA, Manufacturer="", SOPClassesInStudy=RAW_DATA)
    assert (study.Manufacturer, study.SOPClassesInStudy) == ("Maker", [RAW_DATA, PHOTOGRAPH])


def test_a_key_that_nothing_can_match_is_named_in_a_warning(api, two_studies):
    response = api.get("/dicomweb/studies?TimezoneOffsetFromUTC=%2B0100&PixelData=x")
    assert len(json.loads(response.getvalue())) == 2
    assert "TimezoneOffsetFromUTC cannot be matched" in response["Warning"] and "PixelData" in response["Warning"]
    assert api.get("/dicomweb/studies?Rows=many").status_code == 400


def test_a_former_owners_attributes_find_nothing(api, archive):
    instance = put(image(PatientAddress="1 Old Lane"))
    assert len(search(api, "studies?PatientAddress=*Lane")) == 1
    other = reassignment.Destination(register(patient_id="P2", name="Other^Otto"))
    reassignment.reassign(patient_of(instance), [row_of(instance).pk], other, TESTER)
    assert search(api, "studies?PatientAddress=*Lane") == []


def test_a_search_in_headers_is_paged_and_has_a_limit(api, monkeypatch):
    put(*(image(PatientID=f"P{n}", StudyDate=f"2026010{n}", StationName="AB"[n % 2]) for n in range(1, 8)))
    pages = [ids(search(api, f"studies?StationName=B&limit=2&offset={offset}")) for offset in (0, 2, 4)]
    assert pages == [["P5", "P7"], ["P1", "P3"], []]
    monkeypatch.setattr(header_scan, "MAX_HEADERS", 3)
    refusal = api.get("/dicomweb/studies?StationName=C")
    assert refusal.status_code == 400 and b"Add a patient or a range of dates" in refusal.getvalue()
    assert ids(search(api, "studies?StationName=B&StudyDate=-20260102")) == ["P1"]


def test_all_means_all_attributes_of_the_level(api):
    put(image(PatientWeight="70", InstitutionName="North", StationName="CAM", ImageComments="Blurred"))
    extra = ["PatientWeight", "InstitutionName", "StationName", "ImageComments"]
    for resource, count in (("studies", 2), ("series", 3), ("instances", 4)):
        (found,) = search(api, f"{resource}?includefield=ALL")
        assert [keyword for keyword in extra if keyword in found] == extra[:count]
    assert search(api, "studies?includefield=all,ImageComments")[0].ImageComments == "Blurred"


def test_a_limit_of_zero_returns_nothing_and_says_that_there_is_more(api):
    put(image())
    response = api.get("/dicomweb/studies?limit=0")
    assert response.json() == [] and "additional results" in response["Warning"]


def test_a_key_in_an_item_that_cannot_be_matched_is_flagged_and_narrows_nothing(device):
    put(image(RequestAttributesSequence=[request(1)]))
    keys = dataset(QueryRetrieveLevel="SERIES", RequestAttributesSequence=[dataset(Rows=7)])
    (found,), statuses = device.query(model("StudyRoot", "Find"), keys)
    assert (statuses, len(found.RequestAttributesSequence)) == ([0xFF01, 0], 1)


def test_c_find_matches_on_any_text_in_a_sequence(device, two_studies):
    for sequence, keyword, value in (
        ("RequestAttributes", "AccessionNumber", "A7"),
        ("ProcedureCode", "CodeValue", "B"),
    ):
        keys = dataset(QueryRetrieveLevel="STUDY", **{f"{sequence}Sequence": [dataset(**{keyword: value})]})
        (found,), statuses = device.query(model("StudyRoot", "Find"), keys)
        assert (statuses, [item[keyword].value for item in found[f"{sequence}Sequence"]]) == ([0xFF00, 0], [value])


def test_a_study_is_found_by_what_only_a_later_instance_of_its_series_says(api):
    put(sibling(put(image()), Manufacturer="Maker"))
    assert [len(search(api, f"{resource}?Manufacturer=Maker")) for resource in ("studies", "series")] == [1, 1]


def test_a_private_creator_by_itself_is_said_to_be_ignored(api, two_studies):
    assert "cannot be matched on" in api.get("/dicomweb/studies?04050010=OTHER")["Warning"]
    assert "Warning" not in api.get("/dicomweb/studies?04050010=MAKER&includefield=04051001")


def test_a_search_can_tell_the_stored_syntax(api):
    instance = put(image())
    (found,) = search(api, "instances?includefield=AvailableTransferSyntaxUID")
    assert found.AvailableTransferSyntaxUID == instance.file_meta.TransferSyntaxUID


def test_a_qualifier_that_an_image_lacks_does_not_hide_it(device):
    put(image())
    issuer = [dataset(LocalNamespaceEntityID="CLINIC")]
    assert len(device.find("STUDY", PatientID="P1", IssuerOfAccessionNumberSequence=issuer)) == 1
