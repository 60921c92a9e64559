from forum.viewer import panes
from tests.support.objects import dataset, image, pdf_document, sibling
from tests.support.stored import patient_of, put, row_of

ROOT = "1.2.840.10008.5.1.4.1.1."


def coded(value, meaning="", **more):
    return [dataset(CodeValue=value, CodingSchemeDesignator="SCT", CodeMeaning=meaning, **more)]


def cube(name="", frames=12, **values):
    return {"frames": frames, "SeriesDescription": name, **values}


def photo(name="", **values):
    return {"SeriesDescription": name, **values}


def captured(number="7.4", modality="OP", **values):
    return {"SOPClassUID": ROOT + number, "Modality": modality, **values}


def typed(light, **values):
    return {"ImageType": ["ORIGINAL", "PRIMARY", "", light], **values}


def field(pattern):
    return {"SOPClassUID": ROOT + "80.1", "Modality": "OPV", "PerformedProtocolCodeSequence": coded(pattern)}


def in_frames(**groups):
    return {"SharedFunctionalGroupsSequence": [dataset(**groups)]}


MACULAR = cube("Macular Cube 512x128")
CORNEA = coded("28726007")
ALIKE = [
    (MACULAR, cube("Macular Cube 200x200", frames=20)),
    (MACULAR, cube()),
    (MACULAR, cube("3D Macula", AnatomicRegionSequence=coded("T-AA610", "Retina"))),
    (cube("Optic Disc Cube"), cube(AnatomicRegionSequence=coded("81016008"))),
    (cube("Anterior Segment Cube"), cube(AnatomicRegionSequence=CORNEA)),
    (photo("Colour fundus"), captured()),
    (photo("Colour fundus", HorizontalFieldOfView=45.0), captured("7", "OT", SeriesDescription="IMG_0042.jpg")),
    (captured("7"), captured("7.3", SeriesDescription="Fundus camera")),
    (typed("COLOR", SeriesDescription="FA"), photo("Wide angle fundus")),
    (typed("FA"), photo(ContrastBolusAgentSequence=coded("350086004"))),
    (field("111800"), field("111802")),
    (cube("Volume", StudyDescription="Open angle glaucoma"), cube("Volume", StudyDescription="Follow-up")),
    (photo("Fundus"), photo("Fundus, field angle 45", ProtocolName="Color external fixation")),
    (photo("Colour fundus"), captured(modality="XC", StationName="Fundus camera")),
]
UNLIKE = [
    (MACULAR, cube("Anterior Segment Cube 512x128")),
    (MACULAR, cube("Optic Disc Cube 200x200")),
    (MACULAR, cube("HD 5 Line Raster", frames=5)),
    (MACULAR, cube("Macula", ScanPatternTypeCodeSequence=coded("128282"))),
    (MACULAR, cube("Macular Angiography 6x6")),
    (cube("Cube"), cube("Cube", ProtocolName="ONH_cube")),
    (cube("Cube"), cube("Cube", AnatomicRegionSequence=CORNEA)),
    (cube(), cube(**in_frames(FrameAnatomySequence=[dataset(AnatomicRegionSequence=CORNEA)]))),
    (cube(), cube(PerformedProtocolCodeSequence=coded("X1", "Pachymetry"))),
    (cube(), cube(StudyDescription="OCT anterior segment")),
    (cube(PixelSpacing=[0.002, 0.012]), cube(PixelSpacing=[0.002, 0.03])),
    (photo(), typed("FA")),
    (photo(), photo("Fluorescein angiography")),
    (photo(), photo(ContrastBolusStartTime="101500")),
    (photo(), photo("FAF")),
    (photo(), photo("Volume IR")),
    (photo(), typed("REDFREE")),
    (photo(), photo(AcquisitionDeviceTypeCodeSequence=coded("397247004"))),
    (photo("Disc"), photo("Macula")),
    (photo(HorizontalFieldOfView=45.0), photo(HorizontalFieldOfView=200.0)),
    (typed("FA"), typed("ICG")),
    (photo(), captured("7", **typed("FA"))),
    (photo(), captured(modality="OPT")),
    (photo(), captured(modality="XC")),
    (photo(), captured("7", "OT", SeriesDescription="referral.png")),
    (field("111800"), field("111801")),
    (field("111800"), field("X1") | {"VisualFieldHorizontalExtent": 20.0}),
    *((MACULAR, cube(name)) for name in ("AnteriorSegmentCube512x128", "ONHCube", "ASOCT", "Nerve Fiber")),
    (MACULAR, cube(AcquisitionProtocolName="Anterior Segment Cube")),
    (MACULAR, cube(ImageComments="Cornea")),
    (MACULAR, cube(RequestAttributesSequence=[dataset(ScheduledProcedureStepDescription="OCT anterior segment")])),
    (cube("Volume", StudyDescription="Corneal ulcer"), cube("Anterior Segment Cube")),
    (cube(frames=128), cube(frames=5)),
    (cube("Macula", PixelSpacing=[0.002, 0.01]), cube("Macula", PixelSpacing=[0.002, 0.04])),
    (photo("Colour fundus"), captured(StationName="Slit lamp")),
    (photo(HorizontalFieldOfView=200.0), captured()),
    *((photo(), photo(name)) for name in ("IVFA", "Fundusautofluoreszenz", "RF")),
    (photo(), photo(ContrastBolusAgent="Fluorescite 10%")),
    (photo(), photo(ImageComments="FA 0:35")),
    (photo(), photo(LightPathFilterTypeStackCodeSequence=coded("445465004"))),
    (photo("Angiography", ContrastBolusAgent="NaFl"), photo("Angiography", ContrastBolusAgent="Verdye")),
]


def partners(one, other, patient_id):
    """Return whether `other` is the previous visit, the next visit and the other eye of a document like `one`."""
    own = put(image(PatientID=patient_id, ImageLaterality="R", StudyDate="20250105", **one))
    for eye, day in (("R", "20240105"), ("R", "20260105"), ("L", "20250105")):
        put(image(PatientID=patient_id, ImageLaterality=eye, StudyDate=day, **other))
    return {bool(find(patient_of(own), row_of(own))) for find in (panes.previous, panes.following, panes.other_eye)}


def test_only_like_is_paired_with_like(archive):
    wrong = []
    for number, (one, other) in enumerate(ALIKE + UNLIKE):
        found = partners(one, other, f"A{number}") | partners(other, one, f"B{number}")
        if found != {number < len(ALIKE)}:
            wrong.append((one, other))
    assert wrong == []


def previous_of(instance):
    found = panes.previous(patient_of(instance), row_of(instance))
    return found and found.uid


def test_the_previous_visit_is_the_last_one_with_a_like_exam(archive):
    def scan(day, name, eye="R"):
        return put(image(ImageLaterality=eye, StudyDate=day, **cube(name)))

    scan("20220105", "Macular Cube 512x128")
    wanted = scan("20230105", "Macular Cube 512x128")
    scan("20230105", "Macular Cube 200x200")
    scan("20240105", "Anterior Segment Cube")
    scan("20240105", "Macular Cube 512x128", eye="L")
    assert previous_of(scan("20250105", "Macular Cube 512x128")) == wanted.SOPInstanceUID


def test_an_unknown_eye_is_never_paired(archive):
    for make in (image, lambda **values: pdf_document(["red"], **values)[0]):
        put(make(StudyDate="20240105"), make(StudyDate="20240105", ImageLaterality="R"), make(ImageLaterality="L"))
        own = put(make())
        assert previous_of(own) is None and panes.other_eye(patient_of(own), row_of(own)) is None


def test_a_pdf_is_paired_by_its_title(archive):
    def report(day, title):
        return put(pdf_document(["red"], ImageLaterality="B", StudyDate=day, DocumentTitle=title)[0])

    wanted = report("20230105", "Exam report 2023")
    report("20240105", "Consent")
    assert previous_of(report("20250105", "Exam report 2025")) == wanted.SOPInstanceUID


def angiogram(injected, *taken):
    shared = {"ImageLaterality": "R", "ContrastBolusStartTime": injected}
    first = image(AcquisitionDateTime=taken[0], **shared)
    frames = [first, *(sibling(first, AcquisitionDateTime=moment, **shared) for moment in taken[1:])]
    put(*frames)
    return frames


def test_an_angiogram_is_paired_by_its_phase_and_midnight_starts_no_visit(archive):
    earlier = angiogram("100000", "20240105100015", "20240105100100", "20240105101000")
    later = angiogram("235930", "20250105235950", "20250106000040")
    assert [previous_of(frame) for frame in later] == [frame.SOPInstanceUID for frame in earlier[:2]]
    assert panes.following(patient_of(later[0]), row_of(later[0])) is None


def test_a_series_without_times_is_paired_by_the_place_in_it(archive):
    def series(day):
        first = image(ImageLaterality="R", StudyDate=day)
        rest = [sibling(first, ImageLaterality="R", StudyDate=day, InstanceNumber=number) for number in (10, 2)]
        put(first, *rest)
        return [first, *rest]

    earlier, later = series("20240105"), series("20250105")
    assert [previous_of(one) for one in later] == [one.SOPInstanceUID for one in earlier]
