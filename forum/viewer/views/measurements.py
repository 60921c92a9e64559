"""Measurements in the record: an instance's own, the latest values, and the summary with its trends."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.template.loader import render_to_string

from forum.access.roles import Ability, page
from forum.archive import indexing, outgoing
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import patient_for
from forum.clinical.models import Treatment
from forum.db.keys import PrimaryKey
from forum.measurements.display import formatting, plots, tables, treatment_lanes, trends
from forum.measurements.models import Measurement, TypedValue
from forum.measurements.readers import optics, registry
from forum.measurements.readers.items import Item
from forum.measurements.readers.perimetry import Field

MAX_CALCULATIONS = 40
_MAX_LENS_DOCUMENTS = 6
# What a tile has room for.
_TILE_LINES = 2
_TILE_CHARACTERS = 18
_EYE_LABELS = {"R": "OD", "L": "OS", "B": "OU"}


def sheet_of(instance: Instance) -> dict[str, Any]:
    """Return a document's measurements for a template, or an empty dict if it holds none.

    They are under `field` for a visual field, under `lenses` for lens calculations, and otherwise under `rows`.
    """
    if instance.sop_class_uid not in registry.READERS:
        return {}
    header = outgoing.corrected(indexing.read_header(instance.header.data), False, instance.corrected_eye)
    if instance.sop_class_uid == registry.FIELD_CLASS:
        return {"field": plots.of(Field(Item.of(header)))}
    if instance.sop_class_uid == registry.IOL_CLASS:
        calculations = optics.calculations(Item.of(header))[:MAX_CALCULATIONS]
        lens_tables = [formatting.lens_table(calculation) for calculation in calculations]
        if not lens_tables:
            return {}
        return {"lenses": [[table for table in lens_tables if table["eye"] == eye] for eye in "RL"]}
    rows = tables.of_instance(registry.read(instance.sop_class_uid, header))
    return {"rows": rows} if rows else {}


def tile_of(instance: Instance) -> str:
    """Return an SVG thumbnail with a field's grey scale or each eye's first value. Without measurements it is empty."""
    sheet = sheet_of(instance)
    if not sheet:
        return ""
    lines = [(_EYE_LABELS.get(eye, "Eye not stated"), text) for eye, text in _first_values(sheet)[:_TILE_LINES]]
    return render_to_string("measurements/tile.svg", sheet | {"lines": lines})


def _first_values(sheet: dict[str, Any]) -> list[tuple[str, str]]:
    """Return each eye with a short text: its value in the sheet's first row, or its first lens formula."""
    first_values = []
    if "rows" in sheet:
        for eye, cell in sheet["rows"][0].cells.items():
            # An acuity is cut before its metric notation, and a keratometry before its radius.
            first_values.append((eye, cell.texts[0].split(" · 6/")[0].split(" (")[0]))
    for tables_of_eye in sheet.get("lenses", ()):
        if tables_of_eye:
            table = tables_of_eye[0]
            formula = table["method"].partition(",")[0]
            first_values.append((table["eye"], formula[:_TILE_CHARACTERS]))
    return first_values


@page(Ability.VIEW)
def latest(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Render the table of a patient's latest values, which the record loads as a fragment."""
    patient = patient_for(request, key, "Record")
    rows = tables.latest(Measurement.of(patient))
    context = {"patient": patient, "rows": rows, "values_in_doubt": _values_in_doubt(patient)}
    return render(request, "measurements/_latest.html", context)


def _values_in_doubt(patient: Patient) -> set[UUID]:
    """Return the keys of the typed values that may be another patient's."""
    return set(TypedValue.of(patient).filter(is_in_doubt=True).values_list("pk", flat=True))


@page(Ability.VIEW)
def summary(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show a patient's trends, latest values and treatments, with the newest visual fields and lens calculations."""
    patient = patient_for(request, key, "Measurements")
    measurements = list(Measurement.of(patient).select_related("typed_value"))
    treatments = list(Treatment.of(patient))
    courses = treatment_lanes.courses(treatments)
    courses_by_eye = [(eye, [course for course in courses if course.eye == eye]) for eye in "RL"]
    newest_first = Instance.objects.filter(series__study__patient=patient).order_by("-acquired_at", "-pk")
    fields = newest_first.filter(sop_class_uid=registry.FIELD_CLASS)
    newest_fields = [fields.filter(Instance.of_eye(eye)).first() for eye in "RL"]
    lenses = list(newest_first.filter(sop_class_uid=registry.IOL_CLASS)[:_MAX_LENS_DOCUMENTS])
    lenses_of_last_day = [lens for lens in lenses if lens.acquired_at[:8] == lenses[0].acquired_at[:8]]
    context = {
        "patient": patient,
        "rows": tables.latest(measurements),
        "charts": trends.charts(measurements, treatments, trends.PERCENT_AREA),
        "values_in_doubt": _values_in_doubt(patient),
        "courses_by_eye": courses_by_eye if courses else [],
        "fields": _with_sheets(newest_fields) if any(newest_fields) else [],
        "lenses": _with_sheets(lenses_of_last_day),
    }
    return render(request, "measurements/summary.html", context)


def _with_sheets(instances: Sequence[Instance | None]) -> list[tuple[Instance | None, dict[str, Any] | None]]:
    """Pair each document with its sheet. None, for an eye without a document, keeps its place."""
    return [(instance, sheet_of(instance) if instance else None) for instance in instances]
