import re
from datetime import timedelta
from uuid import uuid4

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from forum.archive.errors import BadField
from forum.archive.models import Instance
from forum.clinical import entries, reviews
from forum.clinical.models import DocumentNote, Treatment, VisitNote
from forum.measurements import typed
from forum.measurements.models import TypedValue
from tests.support.objects import image
from tests.support.stored import TESTER, patient_of, put, register, row_of
from tests.support.written import file_report, pressure, review, visit_note, write_everything


def form(**fields):
    return {"ticket": uuid4(), "date": "2026-01-05"} | fields


def test_an_acuity_is_read_in_each_notation():
    for texts, stored in [
        (["0.5", "0,5", " .5 ", "20/40", "6 / 12", "０．５"], (0.5, "decimal")),
        (["logMAR 1", "1,0 LogMAR"], (0.1, "decimal")),
        (["cf", "FC"], (0, "CF")),
        (["NPL"], (0, "NLP")),
    ]:
        for text in texts:
            assert typed.normalised("visual_acuity", *typed.parse("visual_acuity", text)) == stored
    for text in ("6/0", "0", "20", "good", "-0.1", "1e0"):
        with pytest.raises(BadField):
            typed.normalised("visual_acuity", *typed.parse("visual_acuity", text))


def test_values_are_typed_for_both_eyes_and_saved_once_or_not_at_all(administrator):
    zoe = register()
    url = f"/patients/{zoe.pk}/values/add/"
    sent = form(visual_acuity_R="6/12", intraocular_pressure_L="180", corneal_thickness_R="545")
    page = administrator.post(url, sent)
    assert list(page.context["form"].errors) == ["intraocular_pressure_L"] and 'value="6/12"' in page.text
    assert "Type at least one value" in administrator.post(url, form()).text
    assert list(administrator.post(url, sent | {"date": "2999-01-01"}).context["form"].errors) == ["date"]
    assert not TypedValue.objects.exists()

    for _ in range(2):
        assert administrator.post(url, sent | {"intraocular_pressure_L": "18,5"}).status_code == 302
    assert sorted(TypedValue.objects.values_list("eye", "value", "unit")) == [
        ("L", 18.5, "mmHg"),
        ("R", 0.5, "decimal"),
        ("R", 0.545, "mm"),
    ]
    assert "545 µm" in administrator.get(f"/patients/{zoe.pk}/").text

    thickness = TypedValue.objects.get(unit="mm")
    url = f"/patients/{zoe.pk}/notes/typedvalue/{thickness.pk}/"
    assert 'value="545"' in administrator.get(url).text
    administrator.post(url, form(eye="L", value="554", version=0))
    thickness.refresh_from_db()
    assert (thickness.eye, thickness.value, thickness.changed_by) == ("L", 0.554, "admin")


def test_drops_are_started_ended_and_removed(administrator):
    zoe = register()
    drops = form(kind="drops", name="Timolol")
    assert "eye" in administrator.post(f"/patients/{zoe.pk}/treatments/add/", drops).context["form"].errors
    administrator.post(f"/patients/{zoe.pk}/treatments/add/", drops | {"eye": "B"})
    assert administrator.get(f"/patients/{zoe.pk}/").text.count("drops from 5 Jan 2026") == 2
    url = f"/patients/{zoe.pk}/notes/treatment/{Treatment.objects.get().pk}/"
    administrator.post(url, drops | {"eye": "B", "end_date": "2026-01-06", "version": 0})
    assert "No treatment goes on at present" in administrator.get(f"/patients/{zoe.pk}/").text
    administrator.post(url, {"remove": "yes", "version": 1})
    history = administrator.get(f"/patients/{zoe.pk}/notes/").text
    assert "Removed" in history and "2 earlier versions" in history and not Treatment.of(zoe).exists()


def test_a_colleagues_change_is_shown_before_it_can_be_overwritten(administrator):
    zoe = register()
    note = visit_note(zoe)
    entries.change(note, {"text": "The colleague's."}, zoe, TESTER)
    url, mine = f"/patients/{zoe.pk}/notes/visitnote/{note.pk}/", form(day="2026-01-05", text="Mine.")
    page = administrator.post(url, mine | {"version": 0}).text
    assert all(text in page for text in ("has just changed this", "Mine.", "The colleague&#x27;s."))
    administrator.post(url, mine | {"version": re.search(r'name="version" value="(\d+)', page)[1]})
    assert VisitNote.objects.get().text == "Mine."


def test_a_note_that_is_sent_again_with_more_text_is_not_dropped(administrator):
    url, sent = f"/patients/{register().pk}/panel/note/", form(about="visit 2026-01-05", text="First.")
    for text in ("First.", "First.", "First. And allergic to iodine."):
        administrator.post(url, sent | {"text": text})
    assert sorted(VisitNote.objects.values_list("text", flat=True)) == ["First.", "First. And allergic to iodine."]


def test_an_entry_is_reached_only_through_its_own_patient(administrator):
    document = put(image())
    note, otto = visit_note(patient_of(document)), register(patient_id="P2", name="Other^Otto")
    assert administrator.post(f"/patients/{otto.pk}/notes/visitnote/{note.pk}/", {"remove": "yes"}).status_code == 404
    sent = form(about=f"document {row_of(document).pk}", text="Late.")
    page = administrator.post(f"/patients/{otto.pk}/panel/note/", sent).text
    assert "no longer this patient" in page and "Late." in page and not DocumentNote.objects.exists()


def test_what_people_write_stays_text(administrator):
    document = put(image())
    zoe = patient_of(document)
    visit_note(zoe, '"><b>')
    entries.add(DocumentNote(instance=row_of(document), text="<b>"), zoe, TESTER)
    injection = Treatment(kind="injection", eye="R", name='"><b>', comment="<b>", date=timezone.localdate())
    entries.add(injection, zoe, TESTER)
    entries.change(pressure(zoe), {"method": "<b>"}, zoe, TESTER)
    for path in ("", "notes/", f"panel/?d={row_of(document).pk}", "treatments/add/", "values/add/"):
        page = administrator.get(f"/patients/{zoe.pk}/{path}").text
        assert "&lt;b&gt;" in page and "<b>" not in page, path


def waiting_ids(client, query=""):
    return [row["patient"].patient_id for row in client.get(f"/review/{query}").context["rows"]]


def test_todays_results_wait_until_they_are_reviewed(administrator):
    today = timezone.localdate()
    late, reviewed = put(image(PatientID="LATE")), put(image(PatientID="REVIEWED"))
    old, by_the_clock = put(image(PatientID="OLD")), put(image(PatientID="CLOCK", StudyDate=f"{today:%Y%m%d}"))
    for document in (old, by_the_clock):
        Instance.objects.filter(pk=row_of(document).pk).update(received_at=timezone.now() - timedelta(days=2))
    review(patient_of(reviewed))
    file_report([reviewed])
    assert waiting_ids(administrator) == ["LATE", "CLOCK"]
    earlier_day = timezone.localdate(row_of(old).received_at)
    assert administrator.get("/review/").context["earlier"] == [(earlier_day, 2)]
    assert waiting_ids(administrator, f"?day={earlier_day}") == ["OLD", "CLOCK"]

    # A result that arrives after the page was drawn is not marked unseen.
    url, seen = f"/patients/{patient_of(late).pk}/reviewed/", reviews.status_of(patient_of(late), "20260105").digest
    put(image(PatientID="LATE"))
    assert "have just changed" in administrator.post(url, {"visit": f"20260105 {seen}"}, follow=True).text
    administrator.post(url, {"visit": f"20260105 {reviews.status_of(patient_of(late), '20260105').digest}"})
    put(image(PatientID="REVIEWED"))
    assert waiting_ids(administrator) == ["CLOCK", "REVIEWED"]
    administrator.post(url, {"undo": "20260105"})
    assert waiting_ids(administrator) == ["CLOCK", "LATE", "REVIEWED"]


def test_the_lists_take_as_many_queries_for_many_as_for_few(administrator):
    first = put(image())
    counts = []
    for more in (1, 6):
        for number in range(more):
            put(image(PatientID=f"M{more}{number}"))
            write_everything(put(image()))
        for url in ("/review/", *(f"/patients/{patient_of(first).pk}/{path}" for path in ("notes/", "panel/"))):
            administrator.get(url)
            with CaptureQueriesContext(connection) as queries:
                administrator.get(url)
            counts.append(len(queries))
    assert counts[:3] == counts[3:]
