"""Tests the schedule's day and week."""

from datetime import datetime, time

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from forum.nodes.models import Node
from tests.support.stored import TESTER, register
from worklist import orders


def place(patient, start, **values):
    return orders.place(patient, orders.moment(datetime.fromisoformat(start)) | values, TESTER)


def filled(response):
    """Return the start of each slot that has entries, with the number of them in each column."""
    counts = {f"{slot.start:%H:%M}": [len(cell) for _, cell in slot.cells] for slot in response.context["slots"]}
    return {start: numbers for start, numbers in counts.items() if any(numbers)}


def test_each_exam_stands_at_its_time_in_its_stations_column(administrator):
    for modality in ("OP", "OPT"):
        Node.objects.create(ae_title=modality, modality=modality)
    patient = register()
    for start, modality in [("00:00", "OP"), ("09:00", "OPT"), ("09:14", "OPT"), ("09:15", "OP"), ("19:59", "OP")]:
        place(patient, f"2090-01-05 {start}", modality=modality)
    response = administrator.get("/schedule/?date=2090-01-05")
    assert filled(response) == {"00:00": [1, 0], "09:00": [0, 2], "09:15": [1, 0], "19:45": [1, 0]}
    assert sorted({slot.start.hour for slot in response.context["slots"]}) == [0, *range(8, 20)]
    assert "Nothing until 08:00" in response.text and "It is now" not in response.text


@pytest.mark.parametrize(("path", "start", "passed"), [("", time(6, 15), 33), ("week/", time(6), 66)])
def test_today_has_a_line_at_the_present_moment(administrator, monkeypatch, path, start, passed):
    now = timezone.localtime().replace(hour=6, minute=20)
    monkeypatch.setattr(timezone, "now", lambda: now)
    orders.place(register(), {}, TESTER)
    response = administrator.get(f"/schedule/{path}")
    marked = [(slot.start, slot.now_at) for slot in response.context["slots"] if slot.now_at is not None]
    assert marked == [(start, passed)] and "It is now 06:20" in response.text


def test_the_week_runs_from_monday_and_shows_each_visit_once(administrator):
    patient = register()
    orders.cancel(place(patient, "2090-01-02 08:00"), TESTER)
    for start in ("01 09:00", "02 09:00", "02 11:00", "08 09:30", "09 09:00"):
        place(patient, f"2090-01-{start}")
    response = administrator.get("/schedule/week/?date=2090-01-05")
    assert filled(response) == {"09:00": [1, 0, 0, 0, 0, 0, 0], "09:30": [0, 0, 0, 0, 0, 0, 1]}
    assert len(response.context["days"][0].visits[0].orders) == 2


@pytest.mark.parametrize("path", ["/schedule/?date=2090-01-05", "/schedule/week/?date=2090-01-05"])
def test_namesakes_are_told_apart_without_more_queries(administrator, path):
    def show():
        with CaptureQueriesContext(connection) as queries:
            text = administrator.get(path).text
        return len(queries), text.count('class="namesake"')

    administrator.get("/")
    place(register(), "2090-01-05 09:00")
    query_count, namesake_count = show()
    assert namesake_count == 0
    for number in range(2, 6):
        place(register(patient_id=f"P{number}"), "2090-01-05 10:00")
    assert show() == (query_count, 5)
