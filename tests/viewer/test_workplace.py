"""What the server gives the viewer: its panes, filmstrip, marks and print view."""

import re

from django.db import connection
from django.test.utils import CaptureQueriesContext

from forum.access.models import User
from forum.archive.identity import eyes
from forum.clinical.models import Mark
from forum.viewer import panes
from tests.support.objects import PHOTOGRAPH, dataset, image, pdf_document, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of

SPACING = [0.004, 0.012]
ACROSS = {"x1": 0.25, "y1": 0.5, "x2": 0.75, "y2": 0.5}


def home_of(instance):
    return f"/patients/{patient_of(instance).pk}/"


def url_of(instance, rest):
    return f"{home_of(instance)}documents/{row_of(instance).pk}/{rest}"


def add_mark(client, instance, kind, **values):
    usual = {"kind": kind, "frame": 1, "state": panes.state_of(row_of(instance)), **ACROSS}
    return client.post(url_of(instance, "marks/"), usual | values)


def test_each_frame_stays_with_its_document_when_the_right_eye_moves_to_the_left(administrator):
    left, right = put(image(frames=5, ImageLaterality="L")), put(image(frames=5, ImageLaterality="R"))
    left_key, right_key = str(row_of(left).pk), str(row_of(right).pk)
    for frames, expected in ((["2", "4"], "42"), (["99"], "35"), (["x", "1"], "13"), (["0", "-1", "2"], "33")):
        page = administrator.get(home_of(left) + "view/", {"d": [left_key, right_key], "frame": frames}).text
        shown = re.findall(r'name="(?:d|frame|active)" value="(\d+)"', page)
        assert shown == [right_key, expected[0], left_key, expected[1], left_key]


def test_the_filmstrip_stacks_each_eye_of_a_series_and_says_when_nothing_has_changed(administrator):
    first = image(ImageLaterality="L")
    tenth, second = (sibling(first, ImageLaterality="L", InstanceNumber=number) for number in (10, 2))
    right, older = sibling(first, ImageLaterality="R", InstanceNumber=11), image(StudyDate="20200301")
    put(first, tenth, second, right, older, image(PatientID="P2"))
    url = home_of(first) + "view/filmstrip/"
    strip = administrator.get(url).json()
    keys = [row_of(one).pk for one in (older, right, first, second, tenth)]
    assert [(visit["title"], [stack["keys"] for stack in visit["stacks"]]) for visit in strip["visits"]] == [
        ("1 Mar 2020", [keys[:1]]),
        ("5 Jan 2026", [keys[1:2], keys[2:]]),
    ]
    assert administrator.get(url, {"version": strip["version"]}).status_code == 204
    eyes.change(patient_of(first), [row_of(older).pk], "R", TESTER)
    assert administrator.get(url, {"version": strip["version"]}).status_code == 200


def test_the_viewer_takes_as_few_queries_for_a_long_record_as_for_a_short_one(administrator):
    own = put(image(ImageLaterality="R"))
    urls = [f"{home_of(own)}view/?d={row_of(own).pk}", home_of(own) + "view/filmstrip/", url_of(own, "pane/")]
    counts = []
    for more in (2, 25):
        for number in range(more):
            earlier = put(image(ImageLaterality="R", StudyDate=f"{2000 + number}0101"))
            add_mark(administrator, earlier, "key_image")
            add_mark(administrator, own, "arrow")
        for _ in ("to write the audit trail", "to count"):
            with CaptureQueriesContext(connection) as queries:
                assert [administrator.get(url).status_code for url in urls] == [200] * 3
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_a_scan_is_never_shown_beside_the_other_eyes_fundus(archive):
    fundus = put(image(ImageLaterality="R"))
    line = dataset(ReferencedSOPInstanceUID=fundus.SOPInstanceUID, ReferenceCoordinates=[0, 4, 8, 4])
    scan = put(image(frames=2, ImageLaterality="R", OphthalmicFrameLocationSequence=[line]))
    shown = panes.pane_for(row_of(scan)).image
    # The line is vertical, so the other eye's is not its mirror image.
    assert "fundus" in shown and not shown["mirrors"]
    eyes.change(patient_of(scan), [row_of(scan).pk], "L", TESTER)
    assert "fundus" not in panes.pane_for(row_of(scan)).image


def test_an_angiogram_in_one_instance_opens_at_its_first_frame_and_has_a_time_for_each(archive):
    dye = {"SOPClassUID": PHOTOGRAPH, "Modality": "OP", "SeriesDescription": "FA", "FrameTime": 30000}
    timed = put(image(frames=3, ContrastBolusStartTime="101500", AcquisitionDateTime="20260105101510", **dye))
    shown = panes.pane_for(row_of(timed)).image
    assert (shown["first"], shown["seconds"], shown["times"][2]) == (0, [10, 40, 70], "1:10 after injection")
    assert panes.pane_for(row_of(put(image(**dye)))).image["times"] == ["Time since injection not stated"]


def test_a_mark_is_saved_labelled_and_removed(administrator):
    scan = put(image(100, 500, frames=3, PixelSpacing=SPACING))
    answer = add_mark(administrator, scan, "ruler", frame=3)
    assert "Ruler 3.00 mm" in answer.text and "admin, " in answer.text
    named = {"mark": Mark.objects.get().pk, "version": 0}
    answer = administrator.post(url_of(scan, "marks/"), named | {"label": "<b>Cyst"})
    assert "&lt;b&gt;Cyst" in answer.text and "<b>" not in answer.text
    assert administrator.post(url_of(scan, "marks/"), named | {"remove": "true"}).status_code == 409
    assert administrator.post(url_of(scan, "marks/"), named | {"remove": "true", "version": 1}).status_code == 200
    assert not Mark.of(patient_of(scan)) and len(Mark.objects.get().history) == 2

    for _ in range(2):
        add_mark(administrator, scan, "key_image", frame=2)
    (stack,) = administrator.get(home_of(scan) + "view/filmstrip/").json()["visits"][0]["stacks"]
    assert stack["keyImages"] == [{"key": row_of(scan).pk, "frame": 2, "label": ""}]
    assert administrator.get(url_of(scan, "thumbnail?frame=2"))["Content-Type"] == "image/jpeg"


def test_a_mark_that_cannot_be_right_is_refused(administrator):
    scan, wide = put(image(frames=3)), put(image(HorizontalFieldOfView=200.0))
    letter = put(pdf_document(["red", "blue"])[0])
    refused = [
        (scan, "key_image", {"frame": 4}),
        (scan, "key_image", {"frame": 0}),
        (letter, "arrow", {"frame": 3}),
        (scan, "circle", {}),
        (scan, "arrow", {"x1": 1.1}),
        (scan, "arrow", {"x1": "nan"}),
        (scan, "arrow", {"x1": ""}),
        (scan, "arrow", {"x1": 0.75}),
        (scan, "arrow", {"label": "x" * 81}),
        (wide, "ruler", {}),
        (letter, "ruler", {}),
    ]
    for instance, kind, values in refused:
        assert add_mark(administrator, instance, kind, **values).status_code == 400, (kind, values)
    assert add_mark(administrator, scan, "arrow", state="of other pixels").status_code == 409
    elsewhere = f"/patients/{register(patient_id='P2').pk}/documents/{row_of(scan).pk}/"
    assert [administrator.post(elsewhere + rest).status_code for rest in ("marks/", "pane/")] == [404, 404]
    assert not Mark.objects.exists()


def test_a_technician_sees_marks_and_cannot_change_them(administrator):
    photograph = put(image())
    add_mark(administrator, photograph, "arrow", label="Naevus")
    administrator.force_login(User.objects.create_user("tech", role="technician"))
    page = administrator.get(f"{home_of(photograph)}view/?d={row_of(photograph).pk}").text
    assert "Naevus" in page and 'data-command="ruler"' in page
    assert not any(control in page for control in ("data-remove", 'data-command="saveRuler"', 'id="report"'))
    assert add_mark(administrator, photograph, "key_image").status_code == 403
    removal = {"mark": Mark.objects.get().pk, "version": 0, "remove": "true"}
    assert administrator.post(url_of(photograph, "marks/"), removal).status_code == 403


def test_the_print_view_has_true_proportions_or_says_that_it_has_not(administrator):
    scan = put(image(500, 500, frames=3, PixelSpacing=SPACING))
    add_mark(administrator, scan, "ruler", frame=3, label="Cyst")
    page = administrator.get(url_of(scan, "print/?frame=9"))
    (printed,) = page.context["pages"]
    assert (printed.number, printed.size, printed.bar) == (3, (180, 60), ("1 mm", 16.667))
    assert "Ruler · 3.00 mm · Cyst" in page.text and "not to scale" not in page.text
    assert "not to scale" in administrator.get(url_of(put(image(frames=3)), "print/")).text
    tall = put(image(PixelAspectRatio=[2, 1]))
    assert administrator.get(url_of(tall, "print/")).context["pages"][0].size == (102.5, 205)
