import pytest
from pydicom.uid import ExplicitVRBigEndian, ImplicitVRLittleEndian

from forum.nodes.models import NetworkSettings, Node
from tests.support import wire
from tests.support.objects import TOMOGRAPHY, dataset, image, sibling
from tests.support.peers import model
from tests.support.stored import file_of, put
from tests.support.wire import RawPeer


def reference(uid="", **code):
    return [dataset(ReferencedSOPInstanceUID=uid, PurposeOfReferenceCodeSequence=[dataset(**code)])]


def request(**values):
    return [dataset(**values)]


SEQUENCES = ["ReferencedImage", "ReferencedInstance", "SourceInstance", "ReferencedRefractiveMeasurements"]
WANTED = {
    "PatientName": "Wemmer^Peter",
    "PatientID": "AB1",
    "IssuerOfPatientID": "North",
    "OtherPatientIDs": ["X1", "X2"],
    "PatientBirthDate": "19500601",
    "PatientSex": "M",
    "EthnicGroup": "E",
    "PatientComments": "50% [sic]_",
    "StudyInstanceUID": "2.25.1",
    "StudyID": "S1",
    "AccessionNumber": "A77",
    "StudyDate": "20250310",
    "StudyTime": "083000",
    "ReferringPhysicianName": "Doc^Dora",
    "StudyDescription": "Glaucoma",
    "AdmittingDiagnosesDescription": "POAG",
    "Modality": "OPT",
    "SeriesInstanceUID": "2.25.2",
    "SeriesNumber": 7,
    "SeriesDate": "20250311",
    "SeriesTime": "090000",
    "SeriesDescription": "Disc",
    "Laterality": "L",
    "PerformingPhysicianName": "Tech^Tom",
    "ManufacturerModelName": "Scanner",
    "PerformedProcedureStepStartDate": "20250312",
    "PerformedProcedureStepStartTime": "100000",
    "RequestAttributesSequence": request(RequestedProcedureID="RP", ScheduledProcedureStepID="SP"),
    "SOPInstanceUID": "2.25.3",
    "SOPClassUID": TOMOGRAPHY,
    "InstanceNumber": 4,
    "ImageType": ["AAA", "XXX", "YYY", "DDD"],
    "InstanceCreationDate": "20250313",
    "InstanceCreationTime": "110000",
    "AcquisitionDateTime": "20250314120000",
    "MeasurementLaterality": "B",
    "DocumentTitle": "Report",
    "CreatorVersionUID": "2.25.4",
} | {f"{name}Sequence": reference("2.25.5", CodeValue="C", CodingSchemeDesignator="DCM") for name in SEQUENCES}
MATCHING = [
    *({keyword: value} for keyword, value in WANTED.items()),
    *({"PatientName": key} for key in ("wem*", "WEMMER^P?ter", "Wemmer", "^Peter", "*^*=Wem*", "Pet***^ignored")),
    *({"ImageType": key} for key in ("XXX", "XXX\\YYY", "X*\\YY*")),
    *({"PatientBirthDate": key} for key in ("-19551231", "19500101-19500601")),
    {"PatientID": "AB*"},
    {"OtherPatientIDs": "X2"},
    {"PatientComments": "50% [s*_"},
    {"ReferringPhysicianName": "doc*"},
    {"ModalitiesInStudy": "OPT\\XC"},
    {"PatientAge": "074Y"},
    {"ImageLaterality": "L"},
    {"StudyInstanceUID": "2.25.1\\2.25.99"},
    {"StudyTime": "08-09"},
    {"StudyDate": "20250309-20250311", "StudyTime": "2000-0700"},
    {"AcquisitionDateTime": "20250314-20250314120000"},
    {"ReferencedImageSequence": reference(CodeValue="C")},
]
NOT_MATCHING = [
    *({"ImageType": key} for key in ("YYY\\XXX", "AA\\YYY", "XX")),
    *({"PatientName": key} for key in ("Pet*", "Wem", "Wemmer^Paul", "W*r^X*")),
    *({"PatientID": key} for key in ("ab1", "AB_", "A%")),
    {"StudyDate": "20250310-20250311", "StudyTime": "0900-2300"},
    {"PatientID": "AB1", "Modality": "OP"},
    {"ReferencedImageSequence": reference("2.25.5", CodeValue="D")},
    {"RequestAttributesSequence": request(RequestedProcedureID="SP")},
]


def test_every_key_matches_in_its_own_way(gateway, device):
    put(image(**WANTED), image())
    find = model("StudyRoot", "Find")
    with device.associated((find,)) as association:
        for keys in MATCHING + NOT_MATCHING:
            for level in ("STUDY", "IMAGE"):
                identifier = dataset(**{"QueryRetrieveLevel": level, "StudyInstanceUID": ""} | keys)
                *pending, (final, _) = association.send_c_find(identifier, find)
                found = [(status.Status, match.StudyInstanceUID) for status, match in pending]
                assert (final.Status, found) == (0, [(0xFF00, "2.25.1")] if keys in MATCHING else []), keys


def test_two_stars_search_every_part_of_every_name(device):
    names = ["Wemmer^Peter", "Bauer^Wemam", "xxx^yyy=a^b^wemu", "Awem^Bwem"]
    put(*(image(PatientName=name, PatientID=name) for name in names))
    assert {str(match.PatientName) for match in device.find("STUDY", PatientName="Wem***")} == set(names[:3])


@pytest.mark.parametrize(
    ("root", "level", "count"),
    [
        *(
            ("PatientRoot", level, count)
            for level, count in (("PATIENT", 1), ("STUDY", 2), ("SERIES", 3), ("IMAGE", 4))
        ),
        *(("StudyRoot", level, count) for level, count in (("STUDY", 3), ("SERIES", 4), ("IMAGE", 5))),
        ("PatientStudyOnly", "PATIENT", 2),
    ],
)
def test_conflicted_patients_are_hidden_from_patient_root_only(device, root, level, count):
    first = image()
    put(first, sibling(first), sibling(first, SeriesInstanceUID="2.25.8"), image(), image(PatientName="Other^Otto"))
    assert len(device.find(level, root, PatientID="P1")) == count


def test_counts_modalities_and_age_are_returned(device):
    first = image()
    put(first, sibling(first), sibling(first, SeriesInstanceUID="2.25.8", Modality="DOC"), image(StudyDate="20200101"))
    counts = {"PatientRelatedStudies": 2, "PatientRelatedSeries": 3, "PatientRelatedInstances": 4}
    counts |= {"StudyRelatedSeries": 2, "StudyRelatedInstances": 3}
    keys = {f"NumberOf{name}": "" for name in counts}
    newest, _ = device.find("STUDY", ModalitiesInStudy="", PatientAge="", **keys)
    assert [newest[keyword].value for keyword in keys] == list(counts.values())
    assert (newest.ModalitiesInStudy, newest.PatientAge, newest.RetrieveAETitle) == (["DOC", "OP"], "065Y", "CZMA")


@pytest.mark.parametrize("syntax", [ImplicitVRLittleEndian, ExplicitVRBigEndian])
def test_an_octs_query_gets_every_key_back_without_the_file(device, syntax):
    creator = "99CZM_CapeCod_OctSettings"
    instance = image(PatientID="AB1", AnatomicRegionSequence=[dataset(CodeValue="81745001", CodeMeaning="Äuge")])
    instance.private_block(0x0405, "Someone else", create=True).add_new(1, "LO", "wrong")
    block = instance.private_block(0x0405, creator, create=True)
    block.add_new(1, "LO", "right")
    put(instance)
    file_of(instance).unlink()
    keys = dataset(QueryRetrieveLevel="IMAGE", PatientID="AB*", PatientBirthDate="19500101-19701231", Rows=None)
    keys.update(dataset(ModalitiesInStudy="", Modality="", AnatomicRegionSequence=[dataset()], ImageComments=""))
    keys.private_block(0x0405, creator, create=True).add_new(1, "LO", "")
    (match,), statuses = device.query(model("StudyRoot", "Find"), keys, syntax)
    assert statuses == [0xFF00, 0] and set(keys.keys()) <= set(match.keys())
    assert match[0x04051001].value in ("right", b"right ")
    assert (match.Rows, match.ModalitiesInStudy, match.AnatomicRegionSequence[0].CodeMeaning) == (8, "OP", "Äuge")


def test_a_key_that_cannot_be_matched_is_flagged(device):
    put(image())
    keys = dataset(QueryRetrieveLevel="STUDY", InstitutionName="Elsewhere")
    assert device.query(model("StudyRoot", "Find"), keys)[1] == [0xFF01, 0]


@pytest.mark.parametrize("extra", [{}, {"Manufacturer": ""}])
def test_each_response_states_its_character_set(device, extra):
    put(
        image(PatientID="G", PatientName="Διονυσιος", SpecificCharacterSet="ISO_IR 126"),
        image(SpecificCharacterSet="ISO_IR 100"),
    )

    def names():
        found, _ = device.query(
            model("StudyRoot", "Find"), dataset(QueryRetrieveLevel="STUDY", PatientName="", **extra)
        )
        return {(match.SpecificCharacterSet, str(match.PatientName)) for match in found}

    assert names() == {("ISO_IR 192", "Διονυσιος"), ("ISO_IR 192", "Müller^Zoë")}
    Node.objects.update(latin1=True)
    assert names() == {("ISO_IR 100", "?????????"), ("ISO_IR 100", "Müller^Zoë")}


def test_past_the_limit_the_newest_images_come_and_then_c001(device):
    NetworkSettings(max_matches=2).save()
    put(*(image(AcquisitionDateTime=year + "0101") for year in ("2021", "2023", "2020", "2022")))
    found, statuses = device.query(
        model("StudyRoot", "Find"), dataset(QueryRetrieveLevel="IMAGE", AcquisitionDateTime="")
    )
    assert [match.AcquisitionDateTime[:4] for match in found] == ["2023", "2022"] and statuses[-1] == 0xC001


def test_a_query_can_be_cancelled(gateway):
    put(image())
    with RawPeer(gateway.port).associate() as peer:
        peer.send(wire.find_request(dataset(QueryRetrieveLevel="STUDY"), 5) + wire.cancel_request(wire.FIND_CONTEXT, 5))
        assert (peer.response().Status, peer.echo()) == (0xFE00, 0)


@pytest.mark.parametrize(
    "keys", [{}, {"QueryRetrieveLevel": "PATIENT"}, {"QueryRetrieveLevel": "STUDY", "StudyDate": "last week"}]
)
def test_a_wrong_level_or_value_gets_0106(device, keys):
    assert device.query(model("StudyRoot", "Find"), dataset(PatientID="", **keys))[1] == [0x0106]


def test_an_images_laterality_is_its_own(device):
    left = put(sibling(put(image(Laterality="R")), Laterality="L"))
    (found,) = device.find("IMAGE", Laterality="L", SOPInstanceUID="")
    assert (found.SOPInstanceUID, found.Laterality) == (left.SOPInstanceUID, "L")


def test_a_large_private_value_and_an_icon_come_back(device):
    instance, keys = image(300, 200), dataset()
    instance.private_block(0x0405, "MAKER", create=True).add_new(1, "OB", b"ab" * 50_000)
    keys.private_block(0x0405, "MAKER", create=True).add_new(1, "OB", b"")
    put(instance)
    (found,) = device.find("IMAGE", keys=keys, IconImageSequence=[])
    assert found[0x04051001].value == b"ab" * 50_000
    (icon,) = found.IconImageSequence
    assert (icon.Rows, icon.PhotometricInterpretation, len(icon.PixelData)) == (128, "MONOCHROME2", 128 * icon.Columns)
