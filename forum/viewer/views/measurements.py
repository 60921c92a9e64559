"""Measurements in the record: an instance's own, the latest values, and the summary with its trends."""

from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.template.loader import render_to_string

from forum.access.roles import Ability, page
from forum.archive import indexing, outgoing
from forum.archive.models import Instance
from forum.archive.shortcuts import patient_for
from forum.measurements.display import formatting, plots, tables, trends
from forum.measurements.models import Measurement
from forum.measurements.readers import optics, registry
from forum.measurements.readers.items import Item
from forum.measurements.readers.perimetry import Field

MAX_CALCULATIONS = 40


def sheet_of(instance: Instance) -> dict[str, Any]:
    """Empty if it holds no measurements."""
    if instance.sop_class_uid not in registry.READERS:
        return {}
    header = outgoing.corrected(indexing.read_header(instance.header.data), False, instance.corrected_eye)
    if instance.sop_class_uid == registry.FIELD_CLASS:
        return {"field": plots.of(Field(Item.of(header)))}
    if instance.sop_class_uid == registry.IOL_CLASS:
        found = [formatting.lens_table(one) for one in optics.calculations(Item.of(header))[:MAX_CALCULATIONS]]
        return {"lenses": [[one for one in found if one["eye"] == eye] for eye in "RL"]} if found else {}
    return {"rows": rows} if (rows := tables.of_instance(registry.read(instance.sop_class_uid, header))) else {}


def tile_of(instance: Instance) -> str:
    """An SVG with a field's grey scale, or the first value for each eye."""
    sheet, lines = sheet_of(instance), list[tuple[str, str]]()
    for row in sheet.get("rows", ())[:1]:
        lines = [(eye, cell.texts[0].split(" · 6/")[0].split(" (")[0]) for eye, cell in row.cells.items()]
    for listed in filter(None, sheet.get("lenses", ())):
        lines.append((listed[0]["eye"], listed[0]["method"].partition(",")[0][:18]))
    named = [({"R": "OD", "L": "OS", "B": "OU"}.get(eye, "Eye not stated"), text) for eye, text in lines[:2]]
    return render_to_string("measurements/tile.svg", sheet | {"lines": named}) if sheet else ""


@page(Ability.VIEW)
def latest(request: HttpRequest, key: int) -> HttpResponse:
    patient = patient_for(request, key, "Record")
    return render(
        request, "measurements/_latest.html", {"patient": patient, "rows": tables.latest(Measurement.of(patient))}
    )


@page(Ability.VIEW)
def summary(request: HttpRequest, key: int) -> HttpResponse:
    patient = patient_for(request, key, "Measurements")
    found = list(Measurement.of(patient))
    own = Instance.objects.filter(series__study__patient=patient).order_by("-acquired_at", "-pk")
    fields = own.filter(sop_class_uid=registry.FIELD_CLASS)
    newest = [fields.filter(Instance.of_eye(eye)).first() for eye in "RL"]
    lenses = list(own.filter(sop_class_uid=registry.IOL_CLASS)[:6])
    context = {
        "patient": patient,
        "rows": tables.latest(found),
        "charts": trends.charts(found),
        "fields": [(one, one and sheet_of(one)) for one in newest] if any(newest) else [],
        "lenses": [(one, sheet_of(one)) for one in lenses if one.acquired_at[:8] == lenses[0].acquired_at[:8]],
    }
    return render(request, "measurements/summary.html", context)
