"""Draws a chosen image for a report, as SVG: a frame or a page with its marks, or the plots of a visual field."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from django.template.loader import render_to_string

from forum.archive import contents, outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.clinical.models import Mark
from forum.imaging import geometry, tags, values
from forum.imaging.dataset import DataSet, numbers, unsigned_short
from forum.imaging.errors import Undecodable
from forum.imaging.rendering import View
from forum.measurements.display import tables
from forum.measurements.readers.items import Item
from forum.viewer.reports import embedding, overlays
from forum.viewer.reports.offers import Image
from forum.viewer.views import measurements

# The longer side of a picture. In half a page's width, this is about 400 dots an inch.
_PIXELS = 1400
_QUALITY = 90
_LOCATOR_PIXELS = 400
# A picture that would be this many times as wide as high, or as high as wide, has a scale that cannot be right.
_MOST_OBLONG = 30
_MAX_CAPTION_LENGTH = 120
# The places in `plots.of` of the plots, in two columns: thresholds and grey scale, the deviations, their probabilities.
_PLOT_ORDER = (0, 3, 1, 2, 4, 5)


@dataclass
class Figure:
    """An image with its caption. It has one of `svg`, `field` and `rows`."""

    eye: str
    time: str
    title: str
    part: str
    device: str
    # The lines below it.
    notes: list[str] = field(default_factory=list)
    svg: str = ""
    # The drawing's width, divided by its height.
    ratio: float = 1
    is_page: bool = False
    # A small drawing of where a B-scan lies on the fundus.
    locator: dict[str, Any] | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)
    field: dict[str, Any] | None = None


def of(image: Image, marks: Sequence[Mark]) -> Figure:
    """Return the figure for an image with these marks. Raise `Unavailable` or `Undecodable` if it cannot be drawn."""
    instance = image.instance
    header = outgoing.header(instance)
    figure = Figure(
        eye=instance.eye,
        time=values.display_datetime(instance.acquired_at) or "Undated",
        title=shortened(instance.label, _MAX_CAPTION_LENGTH),
        part=image.part,
        device=shortened(_device(header), _MAX_CAPTION_LENGTH),
    )
    if image.form == "sheet":
        _add_sheet(figure, measurements.sheet_of(instance))
    else:
        _add_picture(figure, image, header, marks)
    return figure


def shortened(text: str, limit: int) -> str:
    """Return a device's text as one line, which ends in an ellipsis if it had to be cut."""
    text = " ".join(text.split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _device(header: DataSet) -> str:
    item = Item.of(header)
    maker, model = item.text("Manufacturer"), item.text("ManufacturerModelName")
    if model.lower().startswith(maker.lower()):
        maker = ""
    return f"{maker} {model}".strip() or "Device not stated"


def _add_picture(figure: Figure, image: Image, header: DataSet, marks: Sequence[Mark]) -> None:
    figure.is_page = image.form == "page"
    # The width and the height in millimetres, if a flat ruler holds on it.
    extent = None
    if figure.is_page:
        picture = contents.rendered(image.instance, image.frame - 1, View(quality=_QUALITY))
        columns, rows = embedding.size_of(picture)
        figure.ratio = columns / rows
    else:
        columns, rows = _size_in(header)
        side = min(max(columns, rows), _PIXELS)
        picture = contents.rendered(image.instance, image.frame - 1, View(size=(side, side), quality=_QUALITY))
        spacing = geometry.spacing(header, image.frame - 1)
        pixel_shape = spacing or _pixel_aspect(header)
        across, down = pixel_shape or (1, 1)
        if not 1 / _MOST_OBLONG < (columns * across) / (rows * down) < _MOST_OBLONG:
            spacing = pixel_shape = None
            across, down = 1, 1
        figure.ratio = (columns * across) / (rows * down)
        if spacing and not geometry.is_wide_field(header):
            extent = (columns * across, rows * down)
        if image.instance.series.modality == "OPT":
            figure.notes.append(_proportions(extent, is_true=bool(pixel_shape)))
    if image.locator:
        figure.locator = _locator(image.locator, geometry.scan_line(header, image.frame - 1, image.locator.uid))
    height = overlays.WIDTH / figure.ratio
    drawings = [overlays.drawn(mark, number, height, extent) for number, mark in enumerate(marks, 1)]
    figure.notes += overlays.legend(marks, drawings)
    figure.svg = _svg(picture, overlays.WIDTH, height, marks=drawings)


def _svg(jpeg: bytes, width: float, height: float, **drawn_over: object) -> str:
    context = {"url": embedding.data_url(jpeg, "jpeg"), "width": width, "height": height}
    return render_to_string("reports/picture.svg", context | drawn_over)


def _size_in(header: DataSet) -> tuple[int, int]:
    return unsigned_short(header, tags.named("Columns")) or 1, unsigned_short(header, tags.named("Rows")) or 1


def _locator(fundus: Instance, line: list[list[float]]) -> dict[str, Any] | None:
    """Return the fundus image with a B-scan's line on it. If it cannot be had, the B-scan is shown without."""
    try:
        picture = contents.rendered(fundus, 0, View(size=(_LOCATOR_PIXELS, _LOCATOR_PIXELS), quality=_QUALITY))
    except (Unavailable, Undecodable):
        return None
    columns, rows = _size_in(outgoing.header(fundus))
    scale = overlays.WIDTH / columns
    points = " ".join(f"{x * scale:.1f},{y * scale:.1f}" for x, y in line)
    svg = _svg(picture, overlays.WIDTH, rows * scale, scan_line=points)
    return {"svg": svg, "ratio": columns / rows, "title": "Where the B-scan lies"}


def _pixel_aspect(header: DataSet) -> list[float] | None:
    """Return the relative width and height of a pixel, if the header states them."""
    stated = numbers(header, tags.named("PixelAspectRatio"))
    return [stated[1], stated[0]] if len(stated) == 2 and min(stated) > 0 else None


def _proportions(extent: tuple[float, float] | None, is_true: bool) -> str:
    if extent:
        return f"In true proportions: {extent[0]:.1f} × {extent[1]:.1f} mm."
    return "In the device's proportions." if is_true else "Not in true proportions: the device gave no usable scale."


def _add_sheet(figure: Figure, sheet: dict[str, Any]) -> None:
    if "field" in sheet:
        figure.field = _visual_field(sheet["field"])
        if figure.eye in ("R", "L"):
            figure.notes.append(f"As the patient sees: temporal is to the {'right' if figure.eye == 'R' else 'left'}.")
    elif "lenses" in sheet:
        figure.rows = [table_row(row) for row in _lens_rows(sheet["lenses"])]
        figure.notes.append("These are the instrument's own calculations.")
    else:
        figure.rows = [table_row(row) for row in sheet["rows"]]
    if figure.rows and not figure.eye:
        eyes = {eye for row in figure.rows for eye in row["cells"]}
        figure.eye = "B" if eyes >= {"R", "L"} else ""


def _visual_field(plotted: dict[str, Any]) -> dict[str, Any]:
    plots = []
    for place in _PLOT_ORDER:
        plot = plotted["plots"][place]
        has_points = plot.get("numbers") or plot.get("shades") or plot.get("symbols")
        svg = render_to_string("reports/plot.svg", {"plotted": plotted, "plot": plot}) if has_points else ""
        plots.append({"title": plot["title"], "svg": svg})
    legend = [
        {"percent": f"{percent:g}", "svg": render_to_string("reports/symbol.svg", {"level": level})}
        for level, percent in enumerate(plotted["levels"], 1)
    ]
    facts = [("", shortened(plotted["field"].method, _MAX_CAPTION_LENGTH), False)]
    if plotted["field"].is_unreliable:
        facts.append(("", "Unreliable", True))
    facts += [(label, shortened(text, _MAX_CAPTION_LENGTH), is_bad) for label, text, is_bad in plotted["facts"]]
    return {"facts": facts, "plots": plots, "legend": legend}


def _lens_rows(tables_by_eye: list[list[dict[str, Any]]]) -> list[tables.Row]:
    """Return lens calculations as rows. The eyes share a row where they have the same formula and lens."""
    rows: list[tables.Row] = []
    for lens in (lens for of_eye in tables_by_eye for lens in of_eye):
        texts = [*(f"{fact.label} {fact.text}" for fact in lens["facts"]), *lens["comments"]]
        for power, predicted, is_chosen in lens["powers"]:
            texts.append(f"IOL {power} D: predicted {predicted} D" + (", chosen on the device" if is_chosen else ""))
        row = next((row for row in rows if row.method == lens["method"] and lens["eye"] not in row.cells), None)
        if not row:
            row = tables.Row("Lens calculation", lens["method"])
            rows.append(row)
        row.cells[lens["eye"]] = tables.Cell(texts)
    return rows


def table_row(row: tables.Row) -> dict[str, Any]:
    """Return a row of values as the report's layout reads it."""
    cells = {}
    for eye, cell in row.cells.items():
        doubts = ["Unreliable"] if cell.is_unreliable else []
        cells[eye] = {"texts": cell.texts, "day": values.display_date(cell.at[:8]), "doubts": doubts}
    return {"label": row.label, "method": row.method, "cells": cells}
